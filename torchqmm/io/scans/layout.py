"""What a bare array leaves unsaid: the order of its axes, and whether its integers have a sign."""

import math
from typing import Literal

import numpy as np

from ...naming import named
from .source import ALL, Frames, Source

Order = Literal["auto", "views-bins", "bins-views"]


def views_first(source: Source, order: Order, span: tuple[float, ...] | None = None) -> Frames:
    """The frames with the views on their first axis. `span` is the stated range of the angles."""
    frames = source.frames
    first, rows, bins = frames.shape
    if order == "auto" and source.ordered:
        return frames
    count = None if source.degrees is None else len(source.degrees)
    if span is not None and len(span) == 3 and span[2]:
        steps = round((span[1] - span[0]) / span[2])  # The range may include its end, or not.
        count = steps if steps in (first, bins) or steps == rows > 1 else steps + 1
    if rows > 1 and count == rows != first:
        source.notes.append("the array is (rows, views, bins)")
        return Frames(
            (rows, first, bins),
            lambda k, r, c: frames.load(np.arange(first)[r], ALL, c)[:, k].swapaxes(0, 1),
        )
    if order == "auto" and (count == first) != (count == bins):
        order = "views-bins" if count == first else "bins-views"
    elif order == "auto" and rows == 1:
        # Every view sees the same mass, whereas the bins do not.
        values = frames.read()[:, 0].astype(np.float64)
        values = np.where(np.isfinite(values), values, np.median(values[np.isfinite(values)]))
        spreads = [np.subtract(*np.percentile(values.mean(axis), [90, 10])) for axis in (1, 0)]
        order = "views-bins" if spreads[0] <= spreads[1] else "bins-views"
        source.notes.append(f"the sinogram looks like {order}; {named('order')} overrides that")
    if order != "bins-views":
        return frames
    return Frames(
        (bins, rows, first),
        lambda k, r, c: frames.load(np.arange(first)[c], r, ALL)[..., k].swapaxes(0, 2),
    )


def without_wrapping(frames: Frames, notes: list[str]) -> Frames:
    """Restore unsigned counts that were stored as signed, and so jump at half their range."""
    stored = frames.some(1).read(slice(1), slice(1)).dtype.str[1:]
    if stored not in ("i1", "i2"):
        return frames

    def unsigned(values: np.ndarray) -> np.ndarray:
        return values.astype(stored, copy=False).view(f"u{stored[1]}")

    sample = frames.some(max(4, (1 << 22) // math.prod(frames.shape[1:]))).read()
    signed, other = (np.abs(np.diff(v.astype(np.int32))).sum() for v in (sample, unsigned(sample)))
    if other < signed or sample.max() < 0:
        notes.append(f"read as unsigned what was stored as {np.dtype(stored)}")
        return frames.mapped(unsigned)
    return frames
