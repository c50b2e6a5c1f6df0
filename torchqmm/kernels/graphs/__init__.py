"""Shortest paths, and passes over pairs of points."""
