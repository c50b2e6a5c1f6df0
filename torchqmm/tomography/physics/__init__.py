"""Models of a scanner's physics: its spectrum, scatter and blur."""
