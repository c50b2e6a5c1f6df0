"""Volumes as other programs take them: one format in each file, and their table in `formats`."""
