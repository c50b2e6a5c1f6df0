"""A data term and a local regularizer, as a block sees them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...kernels.algebra.steps import Limits
from ...objectives.sum_point import SumPoint
from ...objectives.terms import Objective
from ...operators.shapes import Shape
from ...spans import as_slice, widened
from ..bounds import Bounds, Box
from ..footprint import stored_outputs
from .products import Source, Windows


@dataclass
class Problem:
    """
    Attributes:
        fit: The data term of those lines, as a function of their residual.
        regularizer: For a slab of that shape. Its operators must say how far they reach.
        bounds: Those of these slices.
    """

    operator: Windows
    data: Source
    fit: Callable[[range], Objective]
    regularizer: Callable[[Shape], Objective]
    bounds: Callable[[range], Bounds | None]

    @cached_property
    def whole(self) -> Objective:
        return self.regularizer(self.operator.in_shape)

    @cached_property
    def halo(self) -> int:
        """The slices at each side that a block's gradient depends on."""
        return max([1, *(2 * (term.operator.slice_reach or 0) for term in self.whole.terms)])

    @cached_property
    def bands(self) -> int:
        """How many volumes the regularizer's operators give, unless they are fused."""
        return math.ceil(stored_outputs(self.whole) / math.prod(self.operator.in_shape))

    def around(self, own: range, more: int = 0) -> tuple[range, slice]:
        """The block with its halo, and where in that it lies."""
        wide = widened(own, self.halo + more, self.operator.in_shape[0])
        return wide, as_slice(own, wide.start)

    def point(self, x: Tensor, stage: int | None) -> SumPoint:
        """The regularizer at a slab, which has a batch dimension."""
        return self.regularizer(tuple(x.shape[1:])).point_at(x, stage)[0]

    def limits(self, span: range, like: Tensor) -> Limits:
        return Box(self.bounds(span) or (None, None), tuple(like.shape), like).limits

    def overlap(self, own: range, wide: range) -> slice | None:
        """What the block, with its halo, has in common with the next.

        A sum over the volume is that over each widened block, less that over each overlap: the
        false ends of a block and of its overlap are the same, and cancel.
        """
        if own.stop == self.operator.in_shape[0]:
            return None
        return slice(max(0, own.stop - self.halo) - wide.start, None)


def is_local(regularizer: Objective) -> bool:
    return all(term.operator.slice_reach is not None for term in regularizer.terms)


def along(point: SumPoint, direction: Tensor) -> Tensor:
    """At zero and at one along it: the values, the slopes and the curvatures, as `(3, 2)`."""
    images = point.images(direction)
    trial = point.moved(point.x + direction, images, torch.ones_like(point.value))
    ends = [
        torch.cat([end.value, end.slope(images), end.inner([images], images)[0]])
        for end in (point, trial)
    ]
    return torch.stack(ends, 1)
