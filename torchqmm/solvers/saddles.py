"""Tell a minimum from a saddle, a maximum or an endless slope, where the gradient is small too.

A start with a symmetry, such as zero in phase retrieval, leads straight to one of the first two.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.algebra.vectors import ratio, spread
from ..objectives.nonlinear_point import NonlinearPoint
from ..objectives.surrogate import Probe, unknowns_of
from ..tensors import random_like
from .bounds import Box
from .pcg import pcg, restricted

Hessian = Callable[[Tensor], Probe]
_SMALL = 128  # So many unknowns are searched exhaustively,
_FEW = 10  # and more with so many products.
_LENGTHS = [sign * 4.0**-k for k in range(8) for sign in (1, -1)]  # As shares of the size of x.


def way_down(
    point: NonlinearPoint, box: Box | None, diagonal: Tensor, items: Tensor, least: Tensor
) -> Tensor:
    """A step that lowers f by more than `least`, for those of the items that have one, or zero."""
    x, step, hessian = point.x, torch.zeros_like(point.x), point.hessian()
    free = torch.ones_like(x) if box is None else box.free(x, point.gradient)
    least = least + 10 * point.rounding
    directions = [_flat_direction(point, hessian, free, diagonal)]
    if not point.properties.only_residuals:
        directions.append(_proportional_direction(point, hessian, free, least))
    for direction, length in itertools.product(directions, _LENGTHS):
        if (wanted := items & direction.flatten(1).any(1)).any():
            there = x + length * direction if box is None else box.clamp(x + length * direction)
            lower = wanted & (point.at(there).value < point.value - least)
            step, items = torch.where(spread(lower, x), there - x, step), items & ~lower
    return step


def step_to_zero(point: NonlinearPoint, box: Box | None, items: Tensor, path: Tensor) -> Tensor:
    """−x for those of the items that tend to zero after a `path` of that length, and else zero.

    They would shrink for ever, since neither their size nor their rounding sets a scale.
    """
    x, zero = point.x, torch.zeros_like(point.x)
    items = items & (point.dot(x, x) <= torch.finfo(x.dtype).eps * path**2)
    if not items.any():
        return zero
    there = point.at(zero if box is None else box.clamp(zero))
    items = items & (there.value <= point.value) & ~there.gradient.flatten(1).any(1)
    return torch.where(spread(items, x), there.x - x, 0)


def _proportional_direction(
    point: NonlinearPoint, hessian: Hessian, free: Tensor, least: Tensor
) -> Tensor:
    """Downhill by each entry's own size, if that promises more than `least`, and else zero.

    Where f falls without end, x has grown so large that any other step seems to gain nothing.
    """
    direction = -point.gradient.sign() * point.x.abs() * free
    promising = ~(point.dot(point.gradient, direction) ** 2 <= 2 * least * hessian(direction)[0])
    return direction * spread(promising, direction)


def _flat_direction(
    point: NonlinearPoint, hessian: Hessian, free: Tensor, diagonal: Tensor
) -> Tensor:
    """A direction as long as x with no positive curvature, if conjugate gradients meet one."""
    x = point.x
    found, eps = torch.zeros_like(x), torch.finfo(x.dtype).eps

    def watched(d: Tensor) -> Probe:
        energy, product = hessian(d)
        flat = (energy <= eps * point.dot(d, d * diagonal)) & ~found.flatten(1).any(1)
        found.copy_(torch.where(spread(flat, d), d, found))
        return energy.where(~flat, 0), product

    right = random_like(x[0]) * diagonal.sqrt() * free
    count = 2 * unknowns_of(x) if unknowns_of(x) <= _SMALL else _FEW
    pcg(restricted(watched, free), right, lambda r: r / diagonal, point.dot, lambda *_: None, count)
    size, squares = point.dot(x, x * diagonal), point.dot(found, found * diagonal)
    size = size.where(size > 0, diagonal.flatten(1).sum(1))
    return found * spread(ratio(size, squares).sqrt().to(x.dtype), x)
