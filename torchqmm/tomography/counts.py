"""Back from line integrals to the counts, for scans with too few photons for the logarithm.

Weights are the counts up to a factor, and with the corrected line integrals they give the blank.
One photon's weight is then the square of the noise at weight one.
"""

import torch
from torch import Tensor

from ..objectives.data_terms.transmission import Transmission
from ..operators.base import LinearOperator
from ..storage.vectors import SlabVector, Vector, run
from .sinograms import fill_gaps

# At so many photons, weighted least squares lowers a line integral by 0.01.
FEW, _SHARE = 50, 0.05
_SCRATCH = 18  # Copies of a slab that finding its blank may hold.
_NEVER_ZERO = 15  # Beside so many, a gap is a fault, and not a bin that got none.


def are_few(weights: Tensor, noise: float) -> bool:
    """Whether a fair share of the rays have few photons."""
    lit = weights > 0
    return bool((lit & (weights < FEW * noise**2)).sum() > _SHARE * lit.sum())


def blank_of(sinogram: Vector, weights: Vector, noise: float, views: int) -> Vector:
    """What each ray's weight would be with no object. It is zero where the detector failed.

    `views` is the axis of the views, counted from the end.
    """
    if isinstance(sinogram, SlabVector):  # A slab of detector rows has every view of its pixels.
        by_rows = sinogram.along(1), weights.along(1)
        return run(_blank, *by_rows, noise, views, scratch=_SCRATCH).along(sinogram.axis)
    return _blank(sinogram, weights, noise, views)


def likelihood(A: LinearOperator, counts: Tensor, blank: Tensor) -> Transmission:
    """Where there are many photons, it is the weighted sum of squares, plus a constant."""
    return Transmission(A, counts, blank, weight=2.0)


def _blank(sinogram: Tensor, weights: Tensor, noise: float, views: int) -> Tensor:
    sinogram, weights = torch.broadcast_tensors(sinogram, weights)
    lit = weights > 0
    blank = torch.where(lit, weights * sinogram.exp(), 0)
    works = lit.any(views, keepdim=True) & lit.any(-1, keepdim=True)
    known = lit | (works & (fill_gaps(weights, weights) < _NEVER_ZERO * noise**2))
    return fill_gaps(blank, weights) * known
