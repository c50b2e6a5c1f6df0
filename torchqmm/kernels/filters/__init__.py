"""Local and Fourier filters on images and volumes."""
