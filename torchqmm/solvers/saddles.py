"""Tell a minimum from a saddle or a summit, where the gradient vanishes too.

A start with a symmetry, such as zero in phase retrieval, leads straight to one of those.
"""

import torch
from torch import Tensor

from ..kernels.algebra.vectors import ratio, spread
from ..objectives.nonlinear_point import NonlinearPoint
from ..objectives.surrogate import Probe, unknowns_of
from ..tensors import random_like
from .bounds import Box
from .pcg import pcg, restricted

_SMALL, _FEW = (
    128,
    10,
)  # So many unknowns are searched exhaustively, and more with so many products.
_LENGTHS = [4.0**-k for k in range(8)]  # As shares of the size of x.


def way_down(
    point: NonlinearPoint, box: Box | None, diagonal: Tensor, items: Tensor, least: Tensor
) -> Tensor:
    """A step that lowers f by more than `least`, for those of the items that have one, or zero."""
    x, step = point.x, torch.zeros_like(point.x)
    direction = _flat_direction(point, box, diagonal) * spread(items, x)
    size, squares = point.dot(x, x * diagonal), point.dot(direction, direction * diagonal)
    size = size.where(size > 0, diagonal.flatten(1).sum(1))
    direction = direction * spread(ratio(size, squares).sqrt().to(x.dtype), x)
    wanted, enough = squares > 0, point.value - least - 10 * point.rounding
    for length in (sign * length for length in _LENGTHS for sign in (1, -1)):
        if not wanted.any():
            break
        there = x + length * direction if box is None else box.clamp(x + length * direction)
        lower = wanted & (point.at(there).value < enough)
        step, wanted = torch.where(spread(lower, x), there - x, step), wanted & ~lower
    return step


def _flat_direction(point: NonlinearPoint, box: Box | None, diagonal: Tensor) -> Tensor:
    """A direction with no positive curvature, if conjugate gradients meet one, and else zero."""
    x, hessian = point.x, point.hessian()
    free = torch.ones_like(x) if box is None else box.free(x, point.gradient)
    found, eps = torch.zeros_like(x), torch.finfo(x.dtype).eps

    def watched(d: Tensor) -> Probe:
        energy, product = hessian(d)
        flat = (energy <= eps * point.dot(d, d * diagonal)) & ~found.flatten(1).any(1)
        found.copy_(torch.where(spread(flat, d), d, found))
        return energy.where(~flat, 0), product

    right = random_like(x[0]) * diagonal.sqrt() * free
    count = 2 * unknowns_of(x) if unknowns_of(x) <= _SMALL else _FEW
    pcg(restricted(watched, free), right, lambda r: r / diagonal, point.dot, lambda *_: None, count)
    return found
