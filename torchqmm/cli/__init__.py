"""The `torchqmm` command. Configs stop here: the library takes plain arguments."""
