"""Files: scans and pictures in, results out."""
