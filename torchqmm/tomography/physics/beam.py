"""A tube's spectrum, and how matter hardens it.

Attenuation is a mix of Compton scattering and photoelectric absorption, as in Alvarez and Macovski
(1976), "Energy-selective reconstructions in X-ray computerized tomography". So a ray is known by
two numbers. Its *path* is the line integral that it would have if the beam stayed as it is in the
open, and its *absorption* is the photoelectric share of that.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_LINES, _LOWEST = 14, 0.06  # The spectrum has so many energies, from this share of the peak's on.
_COMPTON, _PHOTOELECTRIC = -0.25, -3.0  # Each falls with this power of the energy.
_NEWTON_STEPS = 5
_PIECE = 1 << 15  # So many rays, at every energy, fit a CPU's cache.


class Beam(NamedTuple):
    """Kramers' spectrum behind a filter, as a detector of energy sees it.

    Attributes:
        cutoff: The energy at which the filter passes 1/e, as a share of the peak's.
    """

    cutoff: float

    def lines(self) -> Tensor:
        """For each energy: its share of the signal, and its two attenuations over their means."""
        lowest = max(_LOWEST, 0.45 * self.cutoff)
        steps = (torch.arange(_LINES, dtype=torch.float64, device="cpu") + 0.5) / _LINES
        energies = lowest ** (1 - steps)
        # The lines are evenly spaced in the logarithm, so each is as wide as its energy.
        shares = (1 - energies) * energies * (-((self.cutoff / energies) ** 3)).exp()
        shares /= shares.sum()
        parts = energies**_COMPTON, energies**_PHOTOELECTRIC
        return torch.stack([shares, *(part / (part @ shares) for part in parts)])

    def measured(self, paths: Tensor, absorption: Tensor) -> tuple[Tensor, Tensor]:
        """The line integrals that those paths give, and their derivatives by the paths."""
        shares, compton, photoelectric = self.lines().to(paths)[..., None]
        relative = compton.lerp(photoelectric, absorption.expand_as(paths).reshape(1, -1))
        return _attenuated(shares, relative, paths)

    def paths(self, measured: Tensor, absorption: Tensor | float) -> tuple[Tensor, Tensor]:
        """The inverse of `measured`, and the same derivatives.

        The curve is concave, so Newton's method approaches from below and cannot overshoot. Noise
        below zero is left as it is.
        """
        shares, compton, photoelectric = self.lines().to(measured)[..., None]
        wanted = measured.clamp(min=0).flatten()
        mixes = torch.as_tensor(absorption).to(measured).expand_as(measured).flatten()
        paths, slopes = wanted.clone(), torch.ones_like(wanted)
        size = _PIECE if measured.is_cpu else 64 * _PIECE
        for goal, mix, path, slope in zip(
            *(each.split(size) for each in (wanted, mixes, paths, slopes)), strict=True
        ):
            relative = compton.lerp(photoelectric, mix[None])
            for _ in range(_NEWTON_STEPS):
                reached, slope[:] = _attenuated(shares, relative, path)
                path += (goal - reached) / slope
        return paths.view(measured.shape) + measured.clamp(max=0), slopes.view(measured.shape)


def _attenuated(shares: Tensor, relative: Tensor, paths: Tensor) -> tuple[Tensor, Tensor]:
    """`relative` is each energy's attenuation over the open beam's mean: `(energies, rays)`."""
    # The last energy passes most easily. Measured against it, no sum underflows.
    passed = (relative[-1] - relative).mul_(paths.flatten()).clamp_(min=-40).exp_().mul_(shares)
    total = passed.sum(0)
    integrals = relative[-1] * paths.flatten() - total.log()
    return integrals.view_as(paths), (passed.mul_(relative).sum(0) / total).view_as(paths)
