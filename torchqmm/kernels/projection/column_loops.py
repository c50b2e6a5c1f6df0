"""The CPU's loops of the separable projector: a column of voxels against a few of the detector's.

They take a detector as `(views, bins, rows)` and a tile as `(columns, slices)`, so that both run
along z in whole vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from ..runtime import lanes
from ..runtime.jit import jit, leaf
from . import footprints, overlaps
from .footprints import GROUP, TILE, Aim, Layout
from .overlaps import Cells


class Buffers(NamedTuple):
    """What sizes the loops' buffers.

    Attributes:
        taps: The most bins that a footprint meets.
        guard: So many zeros flank whatever is resampled along z.
    """

    taps: int
    guard: int


@jit
def project(
    start: int,
    stop: int,
    matrices: np.ndarray,
    volume: np.ndarray,
    detector: np.ndarray,
    layout: Layout,
    buffers: Buffers,
    width: tuple[int, ...],
) -> None:
    """Add the volume to the views from `start` to `stop`."""
    (slices, rows, columns), n, (taps, guard) = volume.shape, len(width), buffers
    tile = _aligned(TILE * TILE, 2 * guard + -(-slices // n) * n, volume)
    line, aim = _aligned(1, detector.shape[2], volume), footprints.empty_aim(taps, volume)
    places = overlaps.scratch(detector.shape[2], volume)
    for top in range(0, rows, TILE):
        for left in range(0, columns, TILE):
            shape = slices, min(TILE, rows - top), min(TILE, columns - left)
            for z in range(slices):
                for y in range(shape[1]):
                    for x in range(shape[2]):
                        tile[y * TILE + x, guard + z] = volume[z, top + y, left + x]
            for view in range(start, stop):
                footprints.aim(matrices[view], top, left, layout, aim)
                panel = detector[view]
                _project_columns(tile, shape, aim, panel, layout, guard, line, places, width)


@jit
def backproject(
    start: int,
    stop: int,
    matrices: np.ndarray,
    volume: np.ndarray,
    detector: np.ndarray,
    layout: Layout,
    buffers: Buffers,
    width: tuple[int, ...],
) -> None:
    """Add the views to the tiles from `start` to `stop`."""
    (slices, rows, columns), n, (taps, guard) = volume.shape, len(width), buffers
    tile, aim = (
        _aligned(TILE * TILE, -(-slices // n) * n, volume),
        footprints.empty_aim(taps, volume),
    )
    line = _aligned(1, 2 * guard + detector.shape[2], volume)
    places = overlaps.scratch(tile.shape[1], volume)
    for number in range(start, stop):
        top, left = number // -(-columns // TILE) * TILE, number % -(-columns // TILE) * TILE
        shape = slices, min(TILE, rows - top), min(TILE, columns - left)
        tile[:] = 0
        for view in range(len(matrices)):
            footprints.aim(matrices[view], top, left, layout, aim)
            panel = detector[view]
            _backproject_columns(tile, shape, aim, panel, layout, guard, line, places, width)
        for z in range(slices):
            for y in range(shape[1]):
                for x in range(shape[2]):
                    volume[z, top + y, left + x] += tile[y * TILE + x, z]


@leaf
def _project_columns(
    tile: np.ndarray,
    shape: tuple[int, int, int],
    aim: Aim,
    panel: np.ndarray,
    layout: Layout,
    guard: int,
    line: np.ndarray,
    places: tuple[np.ndarray, np.ndarray],
    width: tuple[int, ...],
) -> None:
    """Resample each column of a tile to the rows, and add that `line` to the bins that it meets."""
    u, (slices, height, breadth), n, pitch = np.uint64, shape, len(width), panel.shape[1]
    for c in range(height * TILE):
        step, size, foot = aim.step[u(c)], aim.size[u(c)], aim.foot[u(c)]
        count = aim.bins[u(c)]
        if not (c % TILE < breadth and count and overlaps.is_guarded(size, guard, n)):
            continue
        begin, end = overlaps.covering(foot, foot + step * slices, layout.n_rows, n)
        cells, at = Cells(-foot * size, size, begin, end), c * tile.shape[1] + guard
        overlaps.resample(tile, at, cells, line, 0, False, layout.squared, places, width)
        for k in range(0, count, GROUP):
            first, (a, b, d) = (aim.first[u(c)] + k) * pitch, _shares(aim, c, k)
            for r in range(begin, end, n):
                value = lanes.load(line, r, width)
                _add(panel, first + r, a * value, width)
                _add(panel, first + pitch + r, b * value, width)
                if k + 2 < count:
                    _add(panel, first + 2 * pitch + r, d * value, width)


@leaf
def _backproject_columns(
    tile: np.ndarray,
    shape: tuple[int, int, int],
    aim: Aim,
    panel: np.ndarray,
    layout: Layout,
    guard: int,
    line: np.ndarray,
    places: tuple[np.ndarray, np.ndarray],
    width: tuple[int, ...],
) -> None:
    """The transpose of `_project_columns`."""
    u, (slices, height, breadth), n, pitch = np.uint64, shape, len(width), panel.shape[1]
    for c in range(height * TILE):
        step, size, foot = aim.step[u(c)], aim.size[u(c)], aim.foot[u(c)]
        count = aim.bins[u(c)]
        if not (c % TILE < breadth and count and overlaps.is_guarded(step, guard, n)):
            continue
        begin, end = overlaps.covering(foot, foot + step * slices, layout.n_rows, n)
        if begin == end:
            continue
        scale = lanes.zeros(line, width) + (size * size if layout.squared else size)
        for k in range(0, count, GROUP):
            first, (a, b, d) = (aim.first[u(c)] + k) * pitch, _shares(aim, c, k)
            for r in range(begin, end, n):
                value = a * scale * lanes.load(panel, first + r, width)
                value = value + b * scale * lanes.load(panel, first + pitch + r, width)
                if k + 2 < count:
                    value = value + d * scale * lanes.load(panel, first + 2 * pitch + r, width)
                if k:
                    value = value + lanes.load(line, guard + r, width)
                lanes.store(line, guard + r, value)
        begin, end = overlaps.covering(-foot * size, (layout.n_rows - foot) * size, slices, n)
        cells, at = Cells(foot, step, begin, end), c * tile.shape[1]
        overlaps.resample(line, guard, cells, tile, at, True, layout.squared, places, width)


@leaf
def _shares(aim: Aim, column: int, tap: int) -> tuple[float, float, float]:
    c, u = np.uint64(column), np.uint64
    return aim.shares[u(tap), c], aim.shares[u(tap + 1), c], aim.shares[u(tap + 2), c]


@leaf
def _add(table: np.ndarray, start: int, vector: Any, width: tuple[int, ...]) -> None:
    lanes.store(table, start, lanes.load(table, start, width) + vector)


@jit
def _aligned(rows: int, length: int, like: np.ndarray) -> np.ndarray:
    """An array of zeros that starts at a cache line."""
    block = np.zeros(rows * length + 16, like.dtype)
    skip = -np.int64(block.ctypes.data) % 64 // block.itemsize
    return block[skip : skip + rows * length].reshape(rows, length)
