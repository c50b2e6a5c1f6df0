"""Turn a function of plain torch into one GPU kernel, so that a pass is written only once."""
