"""Graphs' files."""
