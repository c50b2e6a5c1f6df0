"""What each scan reader returns: a description of the file, with its frames still on disk."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...progress import tracked
from ...raw import read_into

MOST_PIXELS_A_SIDE, MOST_FRAMES = 2**16, 10**6
ALL = slice(None)


class Frames(NamedTuple):
    """A stack of detector images that are read only when they are asked for.

    Attributes:
        load: `load(indices, rows, columns)` reads that window of the frames with those indices.
        by_rows: Whether a few rows of each frame can be read for their share of the cost.
    """

    shape: tuple[int, int, int]
    load: Callable[[np.ndarray, slice, slice], np.ndarray]
    by_rows: bool = False

    @classmethod
    def of(cls, array: np.ndarray) -> "Frames":
        """The frames of a stack in memory, or of a sinogram, whose frames have one row."""
        if array.ndim not in (2, 3) or array.dtype.kind not in "uif":
            raise ValueError(
                "a scan is a real array of (views, bins) or (views, rows, bins), "
                f"not {array.dtype} of shape {array.shape}"
            )
        stack = array[:, None] if array.ndim == 2 else array
        count, rows, columns = stack.shape
        return cls((count, rows, columns), lambda k, r, c: stack[k, r, c], True)

    @classmethod
    def stored(cls, path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> "Frames":
        """The frames of a stack or a sinogram that lies uncompressed in a file."""
        shape = cls.of(np.broadcast_to(np.zeros((), dtype), shape)).shape
        if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
            raise ValueError(f"it is too short for its {shape[0]} frames: it is truncated")

        def load(frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
            out = np.empty((len(frames), len(wanted := range(shape[1])[rows]), shape[2]), dtype)
            read_into(out, path, offset, shape[1], frames.tolist(), wanted)
            return out[..., columns]

        return cls(shape, load, True)

    @classmethod
    def joined(cls, parts: Sequence["Frames"], names: Sequence[str]) -> "Frames":
        for name, part in zip(names, parts, strict=True):
            if part.shape[1:] != parts[0].shape[1:]:
                raise ValueError(
                    f"{name} is {part.shape[1:]}, but {names[0]} is {parts[0].shape[1:]}"
                )
        starts = np.cumsum([0, *(part.shape[0] for part in parts)])

        def load(frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
            owners = np.searchsorted(starts, frames, "right") - 1
            runs = np.split(np.arange(len(frames)), np.flatnonzero(np.diff(owners)) + 1)
            pieces = [(owners[run[0]], frames[run]) for run in runs]
            return np.concatenate(
                [
                    parts[k].load(own - starts[k], rows, columns)
                    for k, own in tracked("reading", pieces)
                ]
            )

        return cls((int(starts[-1]), *parts[0].shape[1:]), load)

    def read(self, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        return self.load(np.arange(self.shape[0]), rows, columns)

    def some(self, most: int) -> "Frames":
        """At most so many of the frames, evenly spread."""
        return self.take(np.linspace(0, self.shape[0] - 1, min(most, self.shape[0])).astype(int))

    def take(self, chosen: np.ndarray) -> "Frames":
        return Frames(
            (len(chosen), *self.shape[1:]), lambda k, r, c: self.load(chosen[k], r, c), self.by_rows
        )

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Frames":
        return self._replace(load=lambda k, r, c: change(self.load(k, r, c)))

    def transposed(self) -> "Frames":
        """The same frames, with the rows and columns of each swapped."""
        count, rows, columns = self.shape
        return Frames((count, columns, rows), lambda k, r, c: self.load(k, c, r).transpose(0, 2, 1))


@dataclass
class Source:
    """A scan as its file describes it.

    Attributes:
        ordered: Whether the format says which axis runs over the views.
        upright: Whether it says that the rotation axis is vertical in the frames.
        flat_times: For each flat, how many views were taken before it.
        named_angles: Whether `degrees` come from the names of files.
        channels: The frames of each, if there are several; `frames` is then their mean.
        known: The fields of `Scan` that the file gives.
        gap: The first picture after which their numbering skips.
        unread: Files beside the frames that may describe them, but that no reader knows.
    """

    frames: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    degrees: np.ndarray | None = None
    ordered: bool = True
    upright: bool = False
    flat_times: np.ndarray | None = None
    named_angles: bool = False
    channels: list[Frames] = field(default_factory=list)
    known: dict[str, Any] = field(default_factory=dict)
    gap: str | None = None
    unread: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def set_white_level(self, level: float) -> None:
        """Use a constant flat field, for frames that the scanner has already divided by its own."""
        if self.flats is None and level > 0:
            self.flats = Frames.of(np.broadcast_to(np.float32(level), (1, *self.frames.shape[1:])))
            self.notes.append(f"the white level is {level:g}")


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse a header that no detector could have written, before anything is allocated."""
    if min(shape) < 1 or max(shape) > MOST_FRAMES or max(shape[1:], default=0) > MOST_PIXELS_A_SIDE:
        raise ValueError(
            f"it claims a shape of {shape}; the limits are {MOST_FRAMES:,} frames and "
            f"{MOST_PIXELS_A_SIDE:,} pixels a side, and none may be empty"
        )
