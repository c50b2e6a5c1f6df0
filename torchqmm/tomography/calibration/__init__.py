"""Steps that find how a scan was taken, one a file."""
