"""Vectors that do not fit the device, and the passes that take them through it in slabs."""
