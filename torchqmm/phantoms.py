"""Test objects, and the noise of a scan."""

from .tomography.phantoms import add_photon_noise, random_ellipses, shepp_logan

__all__ = ["add_photon_noise", "random_ellipses", "shepp_logan"]
