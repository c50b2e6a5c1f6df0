"""Steps that change a scan's values, one a file. Their thresholds are empirical."""
