"""Data terms that work bin by bin on the prediction A x. Each is one file; see `base.DataTerm`."""
