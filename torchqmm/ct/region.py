"""Part of the image, at full resolution: what lies around it is estimated, and subtracted."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..naming import named
from ..operators.shapes import Shape
from ..spans import as_slice, widened
from ..tomography.preparation import Prepared, with_facts
from ..tomography.projector import Projector
from .starts import estimate

_MARGIN = 16  # Voxels that are solved and dropped at each side, where the estimate's noise shows.


class Region(NamedTuple):
    """Along each axis of the image: the voxels that are wanted, and those that are solved."""

    kept: tuple[range, ...]
    solved: tuple[range, ...]

    @classmethod
    def of(cls, wanted: Sequence[slice], shape: Shape) -> Self:
        if not 2 <= len(wanted) <= len(shape):
            axes = "rows and columns" + ", or of slices, rows and columns" * (len(shape) > 2)
            raise ValueError(f"{named('region')} takes ranges of {axes}; it has {len(wanted)}")
        kept = tuple(map(within, [*[slice(None)] * (len(shape) - len(wanted)), *wanted], shape))
        return cls(kept, tuple(widened(k, _MARGIN, n) for k, n in zip(kept, shape, strict=True)))

    @property
    def inner(self) -> tuple[slice, ...]:
        """Where the wanted voxels lie among the solved."""
        return tuple(as_slice(k, s.start) for k, s in zip(self.kept, self.solved, strict=True))

    def narrowed(self, block: Prepared) -> Prepared:
        A, inside = block.operator, tuple(map(as_slice, self.solved))
        if (around := estimate(block, "ramp")) is None or not isinstance(A, Projector):
            raise ValueError(f"{named('region')} needs a circular orbit, as FBP does: drop it")
        start, part = around[inside].clone(), A._cropped(self.solved)
        around[inside] = 0
        weights = block.weights * meets(part(torch.ones_like(start)), part)
        sinogram = block.sinogram - A(around)
        narrowed = dataclasses.replace(block, operator=part, sinogram=sinogram, weights=weights)
        return with_facts(narrowed, start=start)


def meets(chords: Tensor, projector: Projector) -> Tensor:
    """Which rays cross the region. The others say nothing of it."""
    return chords > min(projector.pixel_size) / 2


def within(wanted: slice, count: int) -> range:
    span = range(count)[wanted] if isinstance(wanted, slice) else range(0)
    if not span or span.step != 1 or (wanted.stop or 0) > count:
        shown = (
            f"{wanted.start}:{wanted.stop}".replace("None", "")
            if isinstance(wanted, slice)
            else wanted
        )
        raise ValueError(f"{named('region')} takes consecutive voxels from 0:{count}, not {shown}")
    return span
