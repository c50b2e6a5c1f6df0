"""Resample a line of unit cells to cells of another size, each getting what it overlaps.

That takes a column of voxels to detector rows, and back. It is most of the separable projector's
work, so it has three forms, which differ in how a vector of cells finds its sources.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..runtime import lanes
from ..runtime.jit import jit, leaf
from ..runtime.lanes import EIGHT

_MOST_SHIFTS = 10  # Beyond so many shifted vectors, gathering is faster.
_SHUFFLED_FROM = 5 if lanes.SHUFFLES else math.inf  # From so many on, shuffling is faster.


class Cells(NamedTuple):
    """The first edge of cell number zero, the cells' size, and the range of those wanted."""

    edge: float
    size: float
    begin: int
    end: int


@jit
def scratch(count: int, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `resample` needs for up to so many cells: two numbers for each vector of them."""
    return np.zeros(count + len(EIGHT), np.int32), np.zeros(count + len(EIGHT), like.dtype)


@leaf
def resample(
    source: np.ndarray,
    origin: int,
    cells: Cells,
    target: np.ndarray,
    at: int,
    adding: bool,
    squared: bool,
    places: tuple[np.ndarray, np.ndarray],
    width: tuple[int, ...],
) -> None:
    """Give each of the `cells` the sum of the source's unit cells, each times its overlap.

    The cells number zero are at the flat indices `origin` and `at`. `places` is a `scratch`.
    """
    n, size = len(width), cells.size
    shifts = math.ceil(1 + max(size, 1.0) + (n - 1) * abs(size - 1))
    can_shuffle = size * (n - 1) < 2 * n - 3.01 and size <= 2 and not squared
    if shifts >= _SHUFFLED_FROM and can_shuffle:
        _by_shuffles(source, origin, cells, target, at, adding, width)
    elif shifts > _MOST_SHIFTS:
        _by_gathering(source, origin, cells, target, at, adding, squared, width)
    # With the usual counts as constants, the compiler unrolls the loop over them.
    elif shifts <= 3 and not squared:
        _by_shifts(source, origin, cells, target, at, adding, False, 3, places, width)
    elif shifts == 4 and not squared:
        _by_shifts(source, origin, cells, target, at, adding, False, 4, places, width)
    else:
        _by_shifts(source, origin, cells, target, at, adding, squared, shifts, places, width)


@leaf
def _by_shifts(
    source: np.ndarray,
    origin: int,
    cells: Cells,
    target: np.ndarray,
    at: int,
    adding: bool,
    squared: bool,
    shifts: int,
    places: tuple[np.ndarray, np.ndarray],
    width: tuple[int, ...],
) -> None:
    """Cells of about unit size drift slowly against their sources. So a vector of them is a
    weighted sum of a few vectors of the source, each shifted by one from the last."""
    (edge, size, begin, end), n, (starts, fractions) = cells, len(width), places
    count, lag = (end - begin + n - 1) // n, min(0.0, (n - 1) * (size - 1))
    edges = (edge + size * begin + lag) + (n * size) * lanes.count(np.float64(0), EIGHT)
    for vector in range(0, count, len(EIGHT)):
        exact = edges + vector * n * size
        lanes.store(starts, vector, lanes.cast(starts, lanes.floor(exact)))
        lanes.store(fractions, vector, lanes.cast(fractions, exact - lanes.floor(exact)))

    zero = lanes.zeros(source, width)
    reach, sizes = (1 + lag) - (size - 1) * lanes.count(source, width), zero + size
    for vector in range(count):
        start, place = origin + starts[np.uint64(vector)], at + begin + vector * n
        # From each cell's edge to its first source's end.
        ahead = reach - fractions[np.uint64(vector)]
        total, before = lanes.load(target, place, width) if adding else zero, zero
        for shift in range(shifts):
            covered = ahead + shift if shift else ahead
            covered = lanes.maximum(covered, 0) if shift < shifts - 2 else covered
            covered = lanes.minimum(covered, sizes) if shift < shifts - 1 else sizes
            share, before = covered - before if shift else covered, covered
            share = share * share if squared else share
            total = total + share * lanes.load(source, start + shift, width)
        lanes.store(target, place, total)


@leaf
def _by_shuffles(
    source: np.ndarray,
    origin: int,
    cells: Cells,
    target: np.ndarray,
    at: int,
    adding: bool,
    width: tuple[int, ...],
) -> None:
    """Each cell has up to three sources, and those of a vector lie within two registers."""
    sizes = lanes.zeros(source, width) + cells.size
    for cell in range(cells.begin, cells.end, len(width)):
        start, places, inside = _located(source, origin, cells, cell, width)
        share = lanes.minimum(1 - inside, sizes)
        last = lanes.maximum(inside + (sizes - 2), 0)
        total = share * lanes.gather_near(source, start, places, 0)
        total = total + (sizes - share - last) * lanes.gather_near(source, start, places, 1)
        if cells.size > 1:
            total = total + last * lanes.gather_near(source, start, places, 2)
        lanes.store(
            target, at + cell, total + lanes.load(target, at + cell, width) if adding else total
        )


@leaf
def _by_gathering(
    source: np.ndarray,
    origin: int,
    cells: Cells,
    target: np.ndarray,
    at: int,
    adding: bool,
    squared: bool,
    width: tuple[int, ...],
) -> None:
    """Cells of any size, whose sources are read one by one."""
    size, zero = cells.size, lanes.zeros(source, width)
    for cell in range(cells.begin, cells.end, len(width)):
        start, places, inside = _located(source, origin, cells, cell, width)
        share = lanes.minimum(1 - inside, size)
        total = lanes.load(target, at + cell, width) if adding else zero
        for tap in range(math.ceil(size) + 1):
            weight = share * share if squared else share
            total = total + weight * lanes.gather(source, start + tap, places)
            share = lanes.minimum(lanes.maximum(inside + (size - 1 - tap), 0), 1)
        lanes.store(target, at + cell, total)


@leaf
def _located(
    source: np.ndarray, origin: int, cells: Cells, cell: int, width: tuple[int, ...]
) -> tuple[int, Any, Any]:
    """For the vector of cells from that one on: the flat index of its first source, each cell's
    edge as counted from there, and how far that edge lies inside its source."""
    edge = cells.edge + cells.size * cell
    places = (edge - np.floor(edge)) + cells.size * lanes.count(source, width)
    return origin + int(np.floor(edge)), places, places - lanes.floor(places)


@leaf
def covering(low: float, high: float, count: int, width: int) -> tuple[int, int]:
    """The range of `count` cells that meet this span, from the start of a vector of `width`.

    It is empty if the span misses them, for `resample` would then read far outside its source.
    """
    if not (low < count and high > 0):
        return 0, 0
    return int(max(low, 0.0)) & -width, math.ceil(min(high, count))


@leaf
def is_guarded(size: float, guard: int, width: int) -> bool:
    """Whether `guard` zeros hold all that a vector of cells of this size reads beyond the ends."""
    return size > 0 and (size + 2) * width <= guard
