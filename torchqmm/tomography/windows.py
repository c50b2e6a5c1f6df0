"""Slabs of a volume, and the part of the projections that each one touches."""

import itertools

import numpy as np

from ..spans import as_slice
from .projector import Projector

_MARGIN = 3  # Rows: a tilted detector is interpolated.


class Windows:
    """For a projector whose rays cross slices. Its output is cut into lines: detector rows for a
    circle, and views for a helix, whichever a slice touches fewer of.

    Attributes:
        axis: Of the output, along which the lines are counted.
    """

    def __init__(self, projector: Projector, axis: int | None = None) -> None:
        self.projector, self.traits = projector, projector.traits
        self.in_shape, self.out_shape = projector.in_shape, projector.out_shape
        spans = _touched(projector)
        shares = np.diff(spans).clip(0).mean((0, 2)) / self.out_shape[:2]
        self.axis = int(shares[1] <= shares[0]) if axis is None else axis
        self._first, self._end = spans[:, self.axis].T

    def lines_of(self, slices: range) -> range:
        some = as_slice(slices)
        return range(self._first[some].min(), self._end[some].max())

    def slices_of(self, lines: range) -> range:
        met = np.flatnonzero((self._first < lines.stop) & (self._end > lines.start))
        return range(met[0], met[-1] + 1) if len(met) else range(0)

    def window(self, slices: range, lines: range) -> Projector:
        if self.axis:
            return self.projector._cropped([slices], rows=lines)
        return self.projector._cropped([slices], as_slice(lines))


def _touched(projector: Projector) -> np.ndarray:
    """For each slice, the first view and the one after the last, and likewise the rows."""
    (slices, height, width), (views, rows, _) = projector.in_shape, projector.out_shape
    matrices = projector._rays.matrices()[:, ::2]
    corners = np.array([*itertools.product((-1, 1), (-1, height), (-1, width), (1,))]).T
    spans = np.tile([[views, 0], [rows, 0]], (slices, 1, 1))
    for z, span in enumerate(spans):
        depth, row = (matrices @ (corners + np.array([[z], [0], [0], [0]]))).swapaxes(0, 1)
        ahead = (depth > 0).all(1)  # Or else the slice surrounds the source, and may fall anywhere.
        places = row / np.where(depth > 0, depth, 1)
        low = np.where(ahead, np.floor(places.min(1)) - _MARGIN, 0)
        high = np.where(ahead, np.ceil(places.max(1)) + _MARGIN + 1, rows)
        if len(seen := np.flatnonzero((low < rows) & (high > 0))):
            span[0] = seen[0], seen[-1] + 1
            span[1] = max(0, low[seen].min()), min(rows, high[seen].max())
    return spans
