"""What each scan reader returns: a description of the file, with its frames still on disk."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...naming import named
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

    def flipped(self, rows: bool, columns: bool) -> "Frames":
        """The same frames, upside down or with left and right swapped."""

        def load(frames: np.ndarray, *window: slice) -> np.ndarray:
            stored = [*window]
            for axis in np.flatnonzero([rows, columns]):
                wanted = range(self.shape[axis + 1])[::-1][window[axis]][::-1]
                stored[axis] = slice(wanted.start, wanted.stop, wanted.step)
            return self.load(frames, *stored)[:, :: -1 if rows else 1, :: -1 if columns else 1]

        return self._replace(load=load) if rows or columns else self

    def scaled(self, factors: np.ndarray) -> "Frames":
        """Each frame times its factor."""
        each = np.broadcast_to(factors, self.shape[0]).astype(np.float32)[:, None, None]
        return self._replace(load=lambda k, r, c: self.load(k, r, c) * each[k])

    def masked(self, mask: np.ndarray) -> "Frames":
        """The same frames, with NaN in those pixels."""
        nan = np.float32("nan")
        return self._replace(load=lambda k, r, c: np.where(mask[r, c], nan, self.load(k, r, c)))


class Picture(NamedTuple):
    """A file's frames, and what its header says.

    Attributes:
        degrees: The rotation angle, of the file or of each frame.
        known: Fields of `Scan`.
        number: Its place in its series.
    """

    frames: Frames
    degrees: Any = None
    known: Mapping[str, Any] = {}
    number: int | None = None


@dataclass
class Source:
    """A scan as its file describes it.

    Attributes:
        ordered: Whether the format says which axis runs over the views.
        upright: Whether it says that the rotation axis is vertical in the frames.
        flat_times: For each flat, how many views were taken before it.
        named_angles: Whether `degrees` come from the names of files.
        has_white_level: Whether the flats are only a number that the file states.
        channels: The frames of each, if there are several; `frames` is then their mean.
        known: The fields of `Scan` that the file gives.
        lacks: The fields that the user must give if the file does not, each with what the scan is.
        span: The range of the angles, if the format does not say whether its end is included.
        seconds: The exposure that the frames stand for.
        world: The rotation from the frame of `known["vectors"]` to the file's own coordinates.
        reoriented: What has been done to the stored frames, which other flats and darks need too.
        paths: The pictures of the views, if they are a series.
        gap: Says where their numbering skips, if it does.
        doubt_of_angles: A warning that holds unless the user gives the angles.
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
    has_white_level: bool = False
    channels: list[Frames] = field(default_factory=list)
    known: dict[str, Any] = field(default_factory=dict)
    lacks: dict[str, str] = field(default_factory=dict)
    span: tuple[float, ...] | None = None
    seconds: float | None = None
    world: np.ndarray | None = None
    reoriented: list[Callable[[Frames], Frames]] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)
    gap: str | None = None
    doubt_of_angles: str | None = None
    unread: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def set_white_level(self, level: float) -> None:
        """Use a constant flat field, for frames that the scanner has already divided by its own."""
        if self.flats is None and level > 0:
            self.flats = Frames.of(np.broadcast_to(np.float32(level), (1, *self.frames.shape[1:])))
            self.has_white_level = True
            self.notes.append(f"the white level is {level:g}")

    def set_vectors_about_y(self, parts: np.ndarray) -> None:
        """Take `(views, 4, 3)` vectors of a scan about y, turned so that z grows with the row."""
        upwards = max(parts[:, 2:, 1].mean(0)[::-1], key=abs) > 0
        self.world = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]]) * [1, *[1 if upwards else -1] * 2]
        self.known["vectors"] = (parts @ self.world).reshape(-1, 12)

    def transpose(self) -> None:
        """Swap the rows and the bins of all the frames, and what is known of each."""
        self._change(Frames.transposed)
        known = self.known
        if "row_size" in known and "bin_size" in known:
            known["bin_size"], known["row_size"] = known["row_size"], known["bin_size"]
        if "shifts" in known:
            known["shifts"] = known["shifts"][:, ::-1].copy()

    def flip(self, rows: bool = False, bins: bool = False) -> None:
        """Reverse the rows or the bins of all the frames."""
        self._change(lambda frames: frames.flipped(rows, bins))
        if bins and "axis" in self.known:
            self.known["axis"] = self.frames.shape[2] - 1 - self.known["axis"]

    def _change(self, change: Callable[[Frames], Frames]) -> None:
        self.frames, self.channels = change(self.frames), [*map(change, self.channels)]
        self.flats, self.darks = (each and change(each) for each in (self.flats, self.darks))
        self.reoriented.append(change)


def choose(names: Sequence[str], variable: str | None, what: str, warnings: list[str]) -> str:
    """Choose the name that `variable` gives, or the first, with a warning if there are others."""
    if variable is None:
        if len(names) > 1:
            warnings.append(
                f"the file has {len(names)} {what}, and only {names[0]} was read: "
                f"{named('variable', names[1].strip('/'))} reads another"
            )
        return names[0]
    for name in names:
        if f"{name.strip('/')}/".startswith(f"{variable.strip('/')}/"):
            return name
    raise ValueError(f"choose one of {', '.join(names)} with {named('variable')}")


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse a header that no detector could have written, before anything is allocated."""
    if min(shape) < 1 or max(shape) > MOST_FRAMES or max(shape[1:], default=0) > MOST_PIXELS_A_SIDE:
        raise ValueError(
            f"it claims a shape of {shape}; the limits are {MOST_FRAMES:,} frames and "
            f"{MOST_PIXELS_A_SIDE:,} pixels a side, and none may be empty"
        )
