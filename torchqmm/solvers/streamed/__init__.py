"""The default method for a volume that lies on disk, and passes through memory in slabs."""
