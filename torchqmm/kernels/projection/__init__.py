"""The kernels that compute line integrals and backprojections."""
