"""Scanners that write a header beside a series of pictures, one in each file.

Each module has `prefix_of(path)`, which gives the start of the pictures' names if the file is its
header, and `open_scan(path, variable)`.
"""
