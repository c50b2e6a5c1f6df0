"""Linear operators: the base class, their algebra, and one operator a file."""
