"""Find the models of a scanner's physics from the scan itself, with nothing calibrated."""
