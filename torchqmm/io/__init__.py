"""Read scans, pictures and graphs, and write results."""
