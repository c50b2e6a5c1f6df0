"""Steps that find how a scan was taken, one a file.

Their thresholds are empirical. `scripts/reproductions/faulty_scans.py` measures how well they do.
"""
