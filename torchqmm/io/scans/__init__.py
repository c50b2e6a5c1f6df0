"""Scanners' files: one format a file, listed in `formats`."""
