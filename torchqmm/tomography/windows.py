"""Slabs of a volume, and the part of the projections that each one touches."""

import itertools
from functools import cached_property

import numpy as np

from ..operators.base import LinearOperator
from ..spans import as_slice
from ..storage import products
from .projector import Projector

_MARGIN = 3  # So many more rows count as touched, since a tilted detector is interpolated.


class Windows(products.Windows):
    """The windows of a projector whose rays cross slices. Of any other operator, only the products
    with whole tensors can be asked for.

    The lines are detector rows for a circle and views for a helix: whichever a slice touches fewer
    of, unless the `axis` is given.
    """

    def __init__(self, operator: LinearOperator, axis: int | None = None) -> None:
        self.operator, self._axis = operator, axis

    @property
    def axis(self) -> int:
        if self._axis is None:
            shares = np.diff(self._spans).clip(0).mean((0, 2)) / self.operator.out_shape[:2]
            self._axis = int(shares[1] <= shares[0])
        return self._axis

    def lines_of(self, slices: range) -> range:
        first, end = self._spans[as_slice(slices), self.axis].T
        return range(first.min(), end.max())

    def slices_of(self, lines: range) -> range:
        first, end = self._spans[:, self.axis].T
        met = np.flatnonzero((first < lines.stop) & (end > lines.start))
        return range(met[0], met[-1] + 1) if len(met) else range(0)

    def window(self, slices: range, lines: range) -> Projector:
        assert isinstance(self.operator, Projector)
        if self.axis:
            return self.operator.cropped([slices], rows=lines)
        return self.operator.cropped([slices], as_slice(lines))

    @cached_property
    def _spans(self) -> np.ndarray:
        assert isinstance(self.operator, Projector)
        return _touched(self.operator)


def couples_slices(A: LinearOperator) -> bool:
    """Whether its rays cross slices, as those of a cone beam do."""
    return isinstance(A, Projector) and len(A.geometry.detector_shape) == 2


def _touched(projector: Projector) -> np.ndarray:
    """For each slice, the first view and the one after the last, and likewise the rows."""
    (slices, height, width), (views, rows, _) = projector.in_shape, projector.out_shape
    matrices = projector.rays.matrices()[:, ::2]
    corners = np.array([*itertools.product((-1, 1), (-1, height), (-1, width), (1,))]).T
    spans = np.tile([[views, 0], [rows, 0]], (slices, 1, 1))
    margin = _MARGIN + getattr(projector, "row_reach", 0)  # A blur reaches further.
    for z, span in enumerate(spans):
        depth, row = (matrices @ (corners + np.array([[z], [0], [0], [0]]))).swapaxes(0, 1)
        ahead = (depth > 0).all(1)  # Or else the slice surrounds the source, and may fall anywhere.
        places = row / np.where(depth > 0, depth, 1)
        low = np.where(ahead, np.floor(places.min(1)) - margin, 0)
        high = np.where(ahead, np.ceil(places.max(1)) + margin + 1, rows)
        if len(seen := np.flatnonzero((low < rows) & (high > 0))):
            span[0] = seen[0], seen[-1] + 1
            span[1] = max(0, low[seen].min()), min(rows, high[seen].max())
    return spans
