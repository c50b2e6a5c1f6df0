"""Each voxel's standard deviation, from a few solves of repeated scans."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..progress import reporting, tracked
from ..storage.vectors import Vector, commit, filled, lazily, run
from ..tomography.strength import Strength
from .corrected import Corrected
from .repeats import Repeats

# So many scans are drawn: the most for a block of up to so many voxels, whose run is mostly other
# work, and otherwise the fewest.
_MOST, _SMALL, FEWEST_DRAWS = 8, 1 << 16, 4
_SHORT = 1.1  # A first draw whose noise was more than so many times too small is not counted.
_LARGEST_GAIN = 3.0
_ALIKE = 0.7  # Voxels are alike if the logarithms of the image's roughness there differ by this.

Reconstruct = Callable[[Corrected], tuple[Vector, Vector]]
"""Gives the image of a block, and the line integrals that were fitted to its data."""


@torch.no_grad()
def noise_map(
    block: Corrected, x: Vector, prediction: Vector, strength: Strength | None, solve: Reconstruct
) -> Vector:
    """The spread that the image x would have over repeated scans."""
    repeats = Repeats(block, prediction, strength)
    wanted = _MOST if math.prod(x.shape) <= _SMALL else FEWEST_DRAWS
    sums, squares, count = filled(x, 0.0), filled(x, 0.0), 0
    for seed in tracked("repeating the scan", range(wanted + 1)):
        if count == wanted:
            break
        with reporting(False):
            image, fitted = solve(drawn := repeats.draw(seed))
            if seed == 0:
                repeats.gain = min(max(1.0, repeats.shortfall(drawn, fitted)), _LARGEST_GAIN)
        if seed or repeats.gain < _SHORT:
            (sums, squares), count = run(_added, image, x, sums, squares, scratch=3), count + 1
        del image, fitted, drawn
    variance = lazily(_variance, squares, sums, count)
    usual = float(run(_mean_deviations, commit(variance), join=torch.cat).mean())
    return commit(lazily(_pooled, variance, x, usual, halo=2, scratch=7))


def _added(image: Tensor, x: Tensor, sums: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    change = image - x
    return sums + change, squares.addcmul(change, change)


def _variance(squares: Tensor, sums: Tensor, count: int) -> Tensor:
    return squares.addcmul(sums, sums, value=-1 / count).clamp_(min=0).div_(count - 1)


def _mean_deviations(variance: Tensor) -> Tensor:
    """That of each slice."""
    return variance.sqrt().mean((-2, -1)).reshape(-1)


def _pooled(variance: Tensor, x: Tensor, usual: float) -> Tensor:
    """The root of the variance, once that is averaged over neighbours where x is as rough.

    A few draws leave each voxel's own variance uncertain. Plain smoothing would spread an edge's,
    which is far higher, into the flat parts beside it.
    """
    axes = [axis for axis in range(x.ndim) if x.shape[axis] > 1]
    roughness = torch.full_like(x, usual**2 + 1e-38)
    for axis in axes:
        squared = x.diff(dim=axis).square_()
        for first in (0, 1):
            roughness.narrow(axis, first, squared.shape[axis]).add_(squared)
    roughness.log_().div_(2 * _ALIKE)
    for axis in axes:
        alike, length = roughness.diff(dim=axis).square_().neg_().exp_(), x.shape[axis] - 1
        total, mass = variance.clone(), torch.ones_like(x)
        for here, there in ((0, 1), (1, 0)):
            total.narrow(axis, here, length).addcmul_(alike, variance.narrow(axis, there, length))
            mass.narrow(axis, here, length).add_(alike)
        variance = total.div_(mass)
    return variance.sqrt()
