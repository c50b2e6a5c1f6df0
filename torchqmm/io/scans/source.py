"""What each scan reader returns: a description of the file, with its frames still on disk."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

MOST_PIXELS_A_SIDE, MOST_FRAMES = 2**16, 10**6


class Frames(NamedTuple):
    """`load(rows, columns)` reads that window of every frame."""

    shape: tuple[int, int, int]
    load: Callable[[slice, slice], np.ndarray]

    @classmethod
    def of(cls, array: np.ndarray) -> "Frames":
        """Of a stack, or of a sinogram as frames of one row."""
        if array.ndim not in (2, 3) or array.dtype.kind not in "uif":
            raise ValueError(
                "a scan is a real array of (views, bins) or (views, rows, bins), "
                f"not {array.dtype} of shape {array.shape}"
            )
        stack = array[:, None] if array.ndim == 2 else array
        return cls((stack.shape[0], stack.shape[1], stack.shape[2]), lambda r, c: stack[:, r, c])

    def transposed(self) -> "Frames":
        """With the rows and columns of each frame swapped."""
        count, rows, columns = self.shape
        return Frames((count, columns, rows), lambda r, c: self.load(c, r).transpose(0, 2, 1))


@dataclass
class Source:
    frames: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    degrees: np.ndarray | None = None
    ordered: bool = True  # Whether the format says which axis runs over the views.
    known: dict[str, Any] = field(default_factory=dict)  # Fields of `Scan`.
    notes: list[str] = field(default_factory=list)


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse a header that no detector could have written, before anything is allocated."""
    if 0 in shape or max(shape) > MOST_FRAMES or max(shape[1:], default=0) > MOST_PIXELS_A_SIDE:
        raise ValueError(
            f"it claims a shape of {shape}; the limits are {MOST_FRAMES:,} frames and "
            f"{MOST_PIXELS_A_SIDE:,} pixels a side, and none may be empty"
        )
