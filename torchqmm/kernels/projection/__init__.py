"""Line integrals and backprojection."""
