"""Models of a scanner's physics, and how they are fitted to a scan with nothing calibrated."""
