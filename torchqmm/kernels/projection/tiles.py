"""The 2D projector on a CPU: a sparse matrix cut into image tiles.

A tile of the image stays in cache while every ray through it is handled, its pixel indices fit
in 16 bits, and the one matrix serves both directions. Symmetric views and batch items are SIMD
lanes that share each entry. Without storage the same loops run on tiles made on the fly.
"""

import itertools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime import lanes
from ..runtime.dispatch import array
from ..runtime.jit import jit
from ..runtime.threads import parts_for, run, run_range
from . import rays2d
from .rays import Rays
from .symmetry import find_symmetry

_TILE = 96  # A tile has so many pixels a side, so that its indices fit in 16 bits.
_PITCH = _TILE + 1  # Odd, so that a column of a tile does not fall into one cache set.
_VECTOR_BYTES = 64  # The lanes of one pixel fill a cache line at most.
_VIEWS_ON_THE_FLY = 16  # Without storage, the entries of so many views are held at a time.


class _Block(NamedTuple):
    """Some tiles, the ray segments in each, and the entries of each segment."""

    boxes: np.ndarray
    first_segment: np.ndarray
    ray_of: np.ndarray
    starts: np.ndarray
    pixels: np.ndarray
    weights: np.ndarray


class TiledProjector:
    """Projects `(batch, rows, columns)` to `(batch, views, bins)` and back, in any precision."""

    def __init__(self, rays: Rays, count_entries: Callable[[Rays], int]) -> None:
        self.symmetry = find_symmetry(rays)
        self.n_views = len(rays.views)
        self.rays = rays._replace(views=np.ascontiguousarray(rays.views[self.symmetry.base]))
        cuts = [np.linspace(0, n, math.ceil(n / _TILE) + 1).astype(np.int64) for n in rays.shape]
        spans = [list(itertools.pairwise(cut)) for cut in cuts]
        self.boxes = np.array([[*rows, *columns] for rows, columns in itertools.product(*spans)])
        self.entries = count_entries(self.rays)
        self._stored: dict[np.dtype, list[_Block]] = {}

    def forward(self, x: Tensor, stored: bool, squared: bool) -> Tensor:
        out = x.new_empty(len(x), self.n_views, self.rays.n_bins)
        for images, sinograms in self._chunks(array(x).reshape(len(x), -1), out.numpy()):
            self._project(images, sinograms, stored, squared)
        return out

    def adjoint(self, y: Tensor, stored: bool, squared: bool) -> Tensor:
        out = y.new_empty(len(y), *self.rays.shape)
        for images, sinograms in self._chunks(out.numpy().reshape(len(y), -1), array(y)):
            self._backproject(images, sinograms, stored, squared)
        return out

    def stored_bytes(self) -> int:
        """The memory that one pass in the narrowest stored precision reads."""
        blocks = self._stored[min(self._stored, key=lambda dtype: dtype.itemsize)]
        return sum(part.nbytes for block in blocks for part in block)

    def _chunks(self, *batches: np.ndarray) -> Iterator[list[np.ndarray]]:
        size = max(1, _VECTOR_BYTES // batches[0].itemsize // len(self.symmetry.maps))
        for start in range(0, len(batches[0]), size):
            yield [batch[start : start + size] for batch in batches]

    def _plan(self, images: np.ndarray, stored: bool) -> tuple[tuple[int, ...], int]:
        """Choose the SIMD lanes, a power of two of them, and the number of threads."""
        if stored and images.dtype not in self._stored:
            self._store(images.dtype)
        width = 1 << (len(images) * len(self.symmetry.maps) - 1).bit_length()
        return (0,) * width, min(parts_for(self.entries * len(images)), len(self.boxes))

    def _project(self, images: np.ndarray, out: np.ndarray, stored: bool, squared: bool) -> None:
        width, parts = self._plan(images, stored)
        _, maps, targets, flipped = self.symmetry
        # Unused lanes must not hold subnormal leftovers, which are slow.
        blank = np.empty if len(images) * len(maps) == len(width) else np.zeros
        sums = _aligned((parts, len(targets) * self.rays.n_bins, len(width)), images.dtype)

        def task(part: int) -> None:
            tile = _aligned((_TILE * _PITCH, len(width)), images.dtype, blank)
            for blocks in self._blocks(part, parts, images.dtype, stored, squared):
                for block in blocks:
                    _gather(*block, images, maps, tile, sums[part], width)

        run(task, parts)
        run_range(_collect, len(targets), out.size, sums, targets, flipped, out)

    def _backproject(self, out: np.ndarray, data: np.ndarray, stored: bool, squared: bool) -> None:
        width, parts = self._plan(out, stored)
        _, maps, targets, flipped = self.symmetry
        rays = _aligned((len(targets) * self.rays.n_bins, len(width)), out.dtype)
        run_range(_spread, len(targets), data.size, rays, targets, flipped, data)
        copies = out[None] if len(maps) == 1 else np.empty((len(maps), *out.shape), out.dtype)

        def task(part: int) -> None:
            tile = _aligned((_TILE * _PITCH, len(width)), out.dtype, np.empty)
            for blocks in self._blocks(part, parts, out.dtype, stored, squared):
                for number, block in enumerate(blocks):
                    _scatter(*block, copies, maps, tile, rays, width, number > 0)

        run(task, parts)
        if len(maps) > 1:
            torch.sum(torch.from_numpy(copies), 0, out=torch.from_numpy(out))

    def _blocks(
        self, part: int, parts: int, dtype: np.dtype, stored: bool, squared: bool
    ) -> Iterator[Iterator[_Block]]:
        """Yield one thread's work: for each set of tiles, the blocks that add up to its matrix."""

        def powered(block: _Block) -> _Block:
            return block._replace(weights=block.weights**2) if squared else block

        if stored:
            for block in self._stored[dtype][part::parts]:
                yield map(powered, [block])
        else:
            for box in self.boxes[part::parts]:
                yield map(powered, self._on_the_fly(box, dtype))

    def _on_the_fly(self, box: np.ndarray, dtype: np.dtype) -> Iterator[_Block]:
        for start in range(0, len(self.rays.views), _VIEWS_ON_THE_FLY):
            some = self.rays._replace(views=self.rays.views[start : start + _VIEWS_ON_THE_FLY])
            block = _build(
                some, box[None], dtype, self.entries * len(some.views) // len(self.rays.views)
            )
            yield block._replace(ray_of=block.ray_of + start * some.n_bins)

    def _store(self, dtype: np.dtype) -> None:
        wide = self._stored.get(np.dtype(np.float64))
        if wide is not None:
            self._stored[dtype] = [b._replace(weights=b.weights.astype(dtype)) for b in wide]
            return
        count = min(len(self.boxes), max(torch.get_num_threads(), os.cpu_count() or 1))
        built: dict[int, _Block] = {}

        def task(part: int) -> None:
            built[part] = _build(self.rays, self.boxes[part::count].copy(), dtype, self.entries)

        run(task, count)
        self._stored[dtype] = [built[part] for part in range(count)]


def _build(rays: Rays, boxes: np.ndarray, dtype: np.dtype, entries: int) -> _Block:
    """The block for `boxes`, given the rough number of entries in the whole image."""
    area = ((boxes[:, 1] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 2])).sum()
    # Pages that are never written cost nothing, so the first guess is generous.
    room = int(2 * entries * area / math.prod(rays.shape)) + 2 * _TILE**2
    while True:
        segments = room // 16
        block = _Block(
            boxes,
            np.zeros(len(boxes) + 1, np.int64),
            np.empty(segments, np.int64),
            np.empty(segments, np.int64),
            np.empty(room, np.uint16),
            np.empty(room, dtype),
        )
        block.starts[0] = count = 0
        for number, box in enumerate(boxes):
            count = block.first_segment[number + 1] = rays2d.fill(
                rays, box, _PITCH, count, *block[2:]
            )
            if count < 0:
                break
        else:
            used = block.starts[count]
            return block._replace(
                ray_of=block.ray_of[:count],
                starts=block.starts[: count + 1],
                pixels=block.pixels[:used],
                weights=block.weights[:used],
            )
        room *= 2


def _aligned(shape: tuple[int, ...], dtype: np.dtype, make: Any = np.zeros) -> np.ndarray:
    """An array whose rows do not straddle cache lines."""
    size = math.prod(shape) * dtype.itemsize
    raw = make(size + _VECTOR_BYTES, np.uint8)
    skip = -raw.__array_interface__["data"][0] % _VECTOR_BYTES
    return raw[skip : skip + size].view(dtype).reshape(shape)


@jit
def _gather(
    boxes: np.ndarray,
    first_segment: np.ndarray,
    ray_of: np.ndarray,
    starts: np.ndarray,
    pixels: np.ndarray,
    weights: np.ndarray,
    images: np.ndarray,
    maps: np.ndarray,
    tile: np.ndarray,
    sums: np.ndarray,
    width: tuple[int, ...],
) -> None:
    u, n = np.uint64, len(width)  # Unsigned indices spare the test for negative ones.
    for t in range(len(boxes)):
        top, bottom, left, right = boxes[t]
        for i in range(top, bottom):
            for g in range(len(maps)):
                origin, stride = maps[g, 0] + i * maps[g, 1] + left * maps[g, 2], maps[g, 2]
                for item in range(len(images)):
                    image, lane = images[item], item * len(maps) + g
                    for j in range(right - left):
                        tile[u((i - top) * _PITCH + j), u(lane)] = image[u(origin + j * stride)]
        for s in range(first_segment[t], first_segment[t + 1]):
            a = lanes.load(sums, ray_of[s] * n, width)
            b = c = d = lanes.zeros(sums, width)
            for e in range(starts[s], starts[s + 1], 4):
                a = a + weights[u(e)] * lanes.load(tile, pixels[u(e)] * n, width)
                b = b + weights[u(e + 1)] * lanes.load(tile, pixels[u(e + 1)] * n, width)
                c = c + weights[u(e + 2)] * lanes.load(tile, pixels[u(e + 2)] * n, width)
                d = d + weights[u(e + 3)] * lanes.load(tile, pixels[u(e + 3)] * n, width)
            lanes.store(sums, ray_of[s] * n, (a + b) + (c + d))


@jit
def _scatter(
    boxes: np.ndarray,
    first_segment: np.ndarray,
    ray_of: np.ndarray,
    starts: np.ndarray,
    pixels: np.ndarray,
    weights: np.ndarray,
    copies: np.ndarray,
    maps: np.ndarray,
    tile: np.ndarray,
    rays: np.ndarray,
    width: tuple[int, ...],
    resume: bool,
) -> None:
    u, n = np.uint64, len(width)
    for t in range(len(boxes)):
        if not resume:
            for pixel in range(len(tile)):
                lanes.store(tile, pixel * n, lanes.zeros(tile, width))
        for s in range(first_segment[t], first_segment[t + 1]):
            ray = lanes.load(rays, ray_of[s] * n, width)
            for first in range(starts[s], starts[s + 1], 4):
                for k in range(4):
                    pixel, weight = pixels[u(first + k)] * n, weights[u(first + k)]
                    lanes.store(tile, pixel, lanes.load(tile, pixel, width) + weight * ray)
        top, bottom, left, right = boxes[t]
        for i in range(top, bottom):
            for g in range(len(maps)):
                origin, stride = maps[g, 0] + i * maps[g, 1] + left * maps[g, 2], maps[g, 2]
                for item in range(copies.shape[1]):
                    image, lane = copies[g, item], item * len(maps) + g
                    for j in range(right - left):
                        image[u(origin + j * stride)] = tile[u((i - top) * _PITCH + j), u(lane)]


@jit
def _collect(
    start: int,
    stop: int,
    sums: np.ndarray,
    targets: np.ndarray,
    flipped: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add up the threads' sums and put each lane into its view."""
    u, copies, bins = np.uint64, targets.shape[1], out.shape[2]
    for base in range(start, stop):
        for g in range(copies):
            if targets[base, g] >= 0:
                origin, stride = (bins - 1, -1) if flipped[base, g] else (0, 1)
                for item in range(len(out)):
                    view, lane = out[item, targets[base, g]], u(item * copies + g)
                    view[:] = 0
                    for part in range(len(sums)):
                        for k in range(bins):
                            view[u(origin + k * stride)] += sums[part, u(base * bins + k), lane]


@jit
def _spread(
    start: int,
    stop: int,
    rays: np.ndarray,
    targets: np.ndarray,
    flipped: np.ndarray,
    data: np.ndarray,
) -> None:
    """Put each view into its lane."""
    u, copies, bins = np.uint64, targets.shape[1], data.shape[2]
    for base in range(start, stop):
        for g in range(copies):
            if targets[base, g] >= 0:
                origin, stride = (bins - 1, -1) if flipped[base, g] else (0, 1)
                for item in range(len(data)):
                    view, lane = data[item, targets[base, g]], u(item * copies + g)
                    for k in range(bins):
                        rays[u(base * bins + k), lane] = view[u(origin + k * stride)]
