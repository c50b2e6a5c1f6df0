"""The loops of the separable projector: a voxel column against a few of an upright detector's.

A voxel's footprint is a box across the bins times a box along the rows, each of area one, over a
power of its depth. The first is found once for a whole column. `entries` defines it in torch.

The loops take a detector as `(views, bins, rows)` and a tile as `(columns, slices)`, so that both
run along z in whole vectors. A planar geometry has no z, and puts its batch on that axis.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime import lanes
from ..runtime.jit import jit, leaf

TILE = 16  # A tile has so many columns of voxels a side.
GROUP = 3  # Bins are taken in threes, and the detector has so many spare ones.


class Layout(NamedTuple):
    n_bins: int
    n_rows: int  # A planar geometry has none.
    power: int  # A footprint is divided by this power of its depth.
    squared: bool


def entries(
    matrix: Tensor, shape: tuple[int, ...], layout: Layout, taps: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """One view's flat indices into `(bins, rows)` and its weights, both `(taps, *shape)`."""
    z, y, x = torch.meshgrid([torch.arange(n).to(matrix) for n in shape], indexing="ij")
    w, u, v = (row[0] * z + row[1] * y + row[2] * x + row[3] for row in matrix)
    u, v = u / w, v / w
    width = torch.maximum(*((matrix[1, k] - u * matrix[0, k]).abs() for k in (1, 2))) / w

    def overlaps(centre: Tensor, size: Tensor, count: int, most: int) -> tuple[Tensor, Tensor]:
        low, high = centre + 0.5 - size / 2, (centre + 0.5 + size / 2).clamp(max=count)
        cells = low.floor().clamp(0, count - 1) + torch.arange(most).to(low).view(-1, 1, 1, 1)
        shares = (high.minimum(cells + 1) - low.maximum(cells)).clamp(min=0) / size
        return cells.clamp(max=count - 1).nan_to_num(0).long(), shares

    index, weights = overlaps(u, width, layout.n_bins, taps[0])
    if layout.n_rows:
        rows, shares = overlaps(v, matrix[2, 0] / w, layout.n_rows, taps[1])
        index = (index[:, None] * layout.n_rows + rows).flatten(0, 1)
        weights = (weights[:, None] * shares).flatten(0, 1)
    weights = torch.where(w > 0, weights / w**layout.power, 0)
    return index, weights**2 if layout.squared else weights


@leaf
def _aim(m: np.ndarray, top: int, left: int, layout: Layout, table: np.ndarray) -> None:
    """Tabulate, for each column of a tile, its footprint's ends and height, and its rows."""
    for c in range(TILE * TILE):
        y, x = float(top + c // TILE), float(left + c % TILE)
        inverse = 1 / (m[0, 1] * y + m[0, 2] * x + m[0, 3])
        u = (m[1, 1] * y + m[1, 2] * x + m[1, 3]) * inverse
        width = max(abs(m[1, 1] - u * m[0, 1]), abs(m[1, 2] - u * m[0, 2])) * inverse
        low, high = max(u + 0.5 - width / 2, 0.0), min(u + 0.5 + width / 2, float(layout.n_bins))
        gain = inverse * (inverse if layout.power == 2 else 1.0) / width
        step = m[2, 0] * inverse  # Rows to a voxel.
        table[0, c], table[1, c] = low, high if inverse > 0 else low
        table[2, c], table[3, c], table[4, c] = gain, step, 1 / step
        table[5, c] = (m[2, 1] * y + m[2, 2] * x + m[2, 3]) * inverse + 0.5 - step / 2


@leaf
def _shares(
    low: float, high: float, first: int, gain: float, squared: bool
) -> tuple[float, float, float]:
    a = (min(high, first + 1.0) - max(low, float(first))) * gain
    b = min(max(high - (first + 1.0), 0.0), 1.0) * gain
    c = min(max(high - (first + 2.0), 0.0), 1.0) * gain
    return (a * a, b * b, c * c) if squared else (a, b, c)


@leaf
def _resample(
    source: np.ndarray,
    origin: int,
    cells: tuple[float, float, int, int],
    target: np.ndarray,
    at: int,
    adding: bool,
    squared: bool,
    width: tuple[int, ...],
) -> None:
    """Give each of the `cells` the sum of the source's unit cells, each times its overlap.

    `cells` is the first edge of number zero, their size, and the range of those wanted. The cells
    number zero are at the flat indices `origin` and `at`.
    """
    (edge, size, begin, end), n, zero = cells, len(width), lanes.zeros(source, width)
    ramp, sizes = size * lanes.count(source, width), zero + size
    near = size * (n - 1) < 2 * n - 3.01 and size <= 2 and not squared
    for cell in range(begin, end if near else 0, n):
        first = np.floor(edge + size * cell)
        start, places = origin + int(first), (edge + size * cell - first) + ramp
        inside = places - lanes.whole(places)
        share = lanes.minimum(1 - inside, sizes)
        last = lanes.maximum(inside + (sizes - 2), 0)
        total = share * lanes.gather_near(source, start, places, 0)
        total = total + (sizes - share - last) * lanes.gather_near(source, start, places, 1)
        if size > 1:
            total = total + last * lanes.gather_near(source, start, places, 2)
        lanes.store(
            target, at + cell, total + lanes.load(target, at + cell, width) if adding else total
        )
    for cell in range(begin, 0 if near else end, n):
        first = np.floor(edge + size * cell)
        start, places = origin + int(first), (edge + size * cell - first) + ramp
        inside = places - lanes.whole(places)
        share = lanes.minimum(1 - inside, sizes)
        total = lanes.load(target, at + cell, width) if adding else zero
        for tap in range(math.ceil(size) + 1):
            weight = share * share if squared else share
            total = total + weight * lanes.gather(source, start + tap, places)
            share = lanes.minimum(lanes.maximum(inside + (size - 1 - tap), 0), 1)
        lanes.store(target, at + cell, total)


@jit
def _aligned(rows: int, length: int, like: np.ndarray) -> np.ndarray:
    """An array of zeros that starts at a cache line."""
    block = np.zeros(rows * length + 16, like.dtype)
    skip = -np.int64(block.ctypes.data) % 64 // block.itemsize
    return block[skip : skip + rows * length].reshape(rows, length)


@leaf
def _vectors(low: float, high: float, count: int, width: int) -> tuple[int, int]:
    """The range of `count` cells that meet this span, from the start of a vector of `width`.

    It is empty if the span misses them, for `_resample` would then read far outside its source.
    """
    if not (low < count and high > 0):
        return 0, 0
    return int(max(low, 0.0)) // width * width, math.ceil(min(high, count))


@leaf
def _is_guarded(size: float, guard: int, width: int) -> bool:
    """Whether `guard` zeros hold all that a vector of cells of this size reads beyond the ends."""
    return size > 0 and (size + 2) * width <= guard


@jit
def project(
    start: int,
    stop: int,
    matrices: np.ndarray,
    volume: np.ndarray,
    detector: np.ndarray,
    layout: Layout,
    guard: int,
    width: tuple[int, ...],
) -> None:
    """Add the volume to the views from `start` to `stop`. `guard` zeros flank each column."""
    (slices, rows, columns), n, pitch = volume.shape, len(width), detector.shape[2]
    length = 2 * guard + -(-slices // n) * n
    tile, table = _aligned(TILE * TILE, length, volume), np.empty((6, TILE * TILE))
    line = _aligned(1, pitch, volume)
    for top in range(0, rows, TILE):
        for left in range(0, columns, TILE):
            height, breadth = min(TILE, rows - top), min(TILE, columns - left)
            for z in range(slices):
                for y in range(height):
                    for x in range(breadth):
                        tile[y * TILE + x, guard + z] = volume[z, top + y, left + x]
            for view in range(start, stop):
                _aim(matrices[view], top, left, layout, table)
                for c in range(height * TILE):
                    low, high, gain = table[0, c], table[1, c], table[2, c]
                    if not (low < high and c % TILE < breadth):
                        continue
                    at, begin, end = c * length + guard, 0, slices
                    if layout.n_rows:
                        step, size, foot = table[3, c], table[4, c], table[5, c]
                        if not _is_guarded(size, guard, n):
                            continue
                        begin, end = _vectors(foot, foot + step * slices, layout.n_rows, n)
                        cells = -foot * size, size, begin, end
                        _resample(tile, at, cells, line, 0, False, layout.squared, width)
                    for k in range(int(low), math.ceil(high), GROUP):
                        a, b, d = _shares(low, high, k, gain, layout.squared)
                        first = (view * detector.shape[1] + k) * pitch
                        for r in range(begin, end, n):
                            value = (
                                lanes.load(line, r, width)
                                if layout.n_rows
                                else lanes.load(tile, at + r, width)
                            )
                            _add(detector, first + r, a * value, width)
                            _add(detector, first + pitch + r, b * value, width)
                            if d > 0:
                                _add(detector, first + 2 * pitch + r, d * value, width)


@jit
def backproject(
    start: int,
    stop: int,
    matrices: np.ndarray,
    volume: np.ndarray,
    detector: np.ndarray,
    layout: Layout,
    guard: int,
    width: tuple[int, ...],
) -> None:
    """Add the views to the tiles from `start` to `stop`. `guard` zeros flank the rows."""
    (slices, rows, columns), n, pitch = volume.shape, len(width), detector.shape[2]
    length = -(-slices // n) * n
    tile, table = _aligned(TILE * TILE, length, volume), np.empty((6, TILE * TILE))
    line = _aligned(1, 2 * guard + pitch, volume)
    for number in range(start, stop):
        top, left = number // -(-columns // TILE) * TILE, number % -(-columns // TILE) * TILE
        height, breadth = min(TILE, rows - top), min(TILE, columns - left)
        tile[:] = 0
        for view in range(len(matrices)):
            _aim(matrices[view], top, left, layout, table)
            for c in range(height * TILE):
                low, high, gain = table[0, c], table[1, c], table[2, c]
                if not (low < high and c % TILE < breadth):
                    continue
                step, size, foot = table[3, c], table[4, c], table[5, c]
                begin, end = 0, slices
                if layout.n_rows:
                    if not _is_guarded(step, guard, n):
                        continue
                    begin, end = _vectors(foot, foot + step * slices, layout.n_rows, n)
                    gain *= size
                for k in range(int(low), math.ceil(high), GROUP):
                    a, b, d = _shares(low, high, k, gain, layout.squared)
                    first = (view * detector.shape[1] + k) * pitch
                    for r in range(begin, end, n):
                        value = a * lanes.load(detector, first + r, width)
                        value = value + b * lanes.load(detector, first + pitch + r, width)
                        if d > 0:
                            value = value + d * lanes.load(detector, first + 2 * pitch + r, width)
                        if not layout.n_rows:
                            _add(tile, c * length + r, value, width)
                        elif k > low:
                            _add(line, guard + r, value, width)
                        else:
                            lanes.store(line, guard + r, value)
                if layout.n_rows and begin < end:
                    begin, end = _vectors(-foot * size, (layout.n_rows - foot) * size, slices, n)
                    cells = foot, step, begin, end
                    _resample(line, guard, cells, tile, c * length, True, layout.squared, width)
        for z in range(slices):
            for y in range(height):
                for x in range(breadth):
                    volume[z, top + y, left + x] += tile[y * TILE + x, z]


@leaf
def _add(table: np.ndarray, start: int, vector: Any, width: tuple[int, ...]) -> None:
    lanes.store(table, start, lanes.load(table, start, width) + vector)
