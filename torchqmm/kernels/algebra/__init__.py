"""Dense vectors and sparse matrices."""
