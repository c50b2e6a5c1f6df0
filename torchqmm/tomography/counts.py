"""Back from line integrals to the counts, for scans with too few photons for the logarithm.

Weights are the counts up to a factor, and with the corrected line integrals they give the blank.
One photon's weight is then the square of the noise at weight one.
"""

import torch
from torch import Tensor

from ..objectives.data_terms.transmission import Transmission
from ..operators.base import LinearOperator
from .sinograms import fill_gaps

# At so many photons, weighted least squares lowers a line integral by 0.01.
FEW, _SHARE = 50, 0.05
_NEVER_ZERO = 15  # Beside so many, a gap is a fault, and not a bin that got none.


def are_few(weights: Tensor, noise: float) -> bool:
    """Whether they are in a fair share of the rays."""
    lit = weights > 0
    return bool((lit & (weights < FEW * noise**2)).sum() > _SHARE * lit.sum())


def likelihood(A: LinearOperator, sinogram: Tensor, weights: Tensor, noise: float) -> Transmission:
    """Where there are many photons, it is the weighted sum of squares, plus a constant."""
    sinogram, weights = torch.broadcast_tensors(sinogram, weights)
    lit, views = weights > 0, -len(A.out_shape)
    blank = torch.where(lit, weights * sinogram.exp(), 0)
    works = lit.any(views, keepdim=True) & lit.any(-1, keepdim=True)
    known = lit | (works & (fill_gaps(weights, weights) < _NEVER_ZERO * noise**2))
    return Transmission(A, weights, fill_gaps(blank, weights) * known, weight=2.0)
