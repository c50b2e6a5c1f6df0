"""Steps that find how a scan was taken, one a file.

Their thresholds are empirical. `scripts/gate` measures how well they do.
"""
