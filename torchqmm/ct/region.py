"""Which part of the image is wanted, and which is solved for that."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from ..naming import named
from ..operators.shapes import Shape
from ..spans import as_slice, widened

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
