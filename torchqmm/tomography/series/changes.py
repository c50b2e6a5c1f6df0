"""Tell from a first look at a series where the sample keeps still, moves, fades or jumps."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...operators.sparse import SparseMatrix
from .motion import averaged, changes_along, differences_along, velocities

_HALVED = 0.06  # A change of this share of total variation's contrast halves a voxel's stillness.
_PASSES = 4  # Changes are averaged over their neighbours so many times, to take the noise out.
_UNEXPLAINED = 1 / 3  # Motion is followed where it leaves under this share of the squared change.
_ENTRIES = 0.8  # The operator that follows it may have so many entries for each voxel.


@dataclass
class Changes:
    """How each voxel changes from one frame to the next. The last frame has no rate.

    Attributes:
        x: The series that this was found from.
        stillness: From one where nothing changes, to zero.
        rate: The change, where it is about the same for several frames; and zero elsewhere.
        steadiness: From one where the change is just that rate, to zero.
        along: The differences along the motion, where that explains the change.
    """

    x: Tensor
    stillness: Tensor
    rate: Tensor
    steadiness: Tensor
    along: SparseMatrix | None

    @classmethod
    def of(cls, x: Tensor, contrast: float) -> Self:
        """`contrast` is that of a single voxel which total variation would flatten."""

        def local(values: Tensor, passes: int = _PASSES) -> Tensor:
            return averaged(values, range(1, x.ndim), passes)

        def nearness(change: Tensor) -> Tensor:
            return 1 / (1 + (local(change) / (_HALVED * contrast)) ** 2)

        change, v = x.diff(dim=0), velocities(x, contrast)
        stillness = nearness(change)
        before, after = (local(local(c) ** 2, 2 * _PASSES) for c in (change, changes_along(x, v)))
        gain = (_UNEXPLAINED * before - after) * (local(stillness, 2) < 0.9)
        moves = _most(gain, _ENTRIES / 2**x.ndim)
        along = differences_along(v, moves) if moves.any() else None
        del v, before, after, gain
        rate = _median(change)
        fades = ~moves & (stillness < 0.5) & (nearness(rate) < 0.5)
        fields = stillness * ~moves, rate * fades, nearness(change - rate) * fades
        still, rate, steady = (torch.cat([each, each[-1:]]) for each in fields)
        rate[-1] = 0
        return cls(x, still, rate, steady, along)


def _most(gain: Tensor, share: float) -> Tensor:
    """Where the gain is positive, or the highest if that is more than this share of all."""
    spare = int((gain > 0).sum()) - int(share * gain.numel())
    return gain > (gain[gain > 0].kthvalue(spare).values if spare > 0 else 0)


def _median(values: Tensor) -> Tensor:
    """The median of three neighbours, along each axis in turn."""
    for axis, length in enumerate(values.shape):
        ends = values.narrow(axis, 0, 1), values, values.narrow(axis, -1, 1)
        first, second = (torch.cat(ends, axis).narrow(axis, start, length) for start in (0, 2))
        values = values.clamp(torch.minimum(first, second), torch.maximum(first, second))
    return values
