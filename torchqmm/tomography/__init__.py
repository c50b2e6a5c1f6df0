"""Computed tomography: geometry, the projector and filtered backprojection."""
