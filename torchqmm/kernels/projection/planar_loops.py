"""The CPU's loops of the separable projector for a planar geometry.

They take images as `(pixels, items)` and views as `(bins, items)`, so that the items are the lanes
of a vector and share each footprint. Symmetric views count as further items.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..runtime import lanes
from ..runtime.dispatch import array
from ..runtime.jit import jit
from ..runtime.threads import run_range
from . import footprints
from .footprints import GROUP, TILE, Layout
from .rays import Rays
from .symmetry import find_symmetry

_WIDTHS = 1, 4, 8, 32  # Lanes. Each width is compiled by itself.


class Planar:
    """Multiplies with the footprints of those rays, which meet up to `taps` bins each."""

    def __init__(self, rays: Rays, taps: int) -> None:
        self._symmetry, self._shape, self._taps = find_symmetry(rays), rays.shape, taps
        self._matrices = rays.matrices()[self._symmetry.base]
        # The base view and the copy that stand for each view, and the bins in their order.
        base, copy = (self._symmetry.targets >= 0).nonzero()
        order = self._symmetry.targets[base, copy].argsort()
        base, copy, bins = base[order, None], copy[order, None], np.arange(rays.n_bins)
        bins = np.where(self._symmetry.reversed[base, copy], bins[::-1], bins)
        self._places = [*map(torch.from_numpy, (base, bins, copy))]

    def project(self, images: Tensor, views: Tensor, layout: Layout) -> None:
        """Write `(batch, views, bins)` from `(batch, rows, columns)`."""
        for some, out in zip(*map(self._chunks, (images, views)), strict=True):
            pixels, panels = self._empty(some, layout)
            _transfer(array(some), self._symmetry.maps, pixels.numpy(), False)
            self._run(len(panels), pixels, panels, layout, back=False)
            out.copy_(self._by_copy(panels, len(some))[*self._places].movedim(2, 0))

    def backproject(self, images: Tensor, views: Tensor, layout: Layout) -> None:
        """Add the transpose to the images, which must be contiguous."""
        for out, some in zip(*map(self._chunks, (images, views)), strict=True):
            pixels, panels = self._empty(out, layout)
            self._by_copy(panels, len(some))[*self._places] = some.movedim(0, 2)
            self._run(math.ceil(self._shape[0] / TILE), pixels, panels, layout, back=True)
            _transfer(array(out), self._symmetry.maps, pixels.numpy(), True)

    def _chunks(self, batch: Tensor) -> tuple[Tensor, ...]:
        return batch.split(_WIDTHS[-1] // len(self._symmetry.maps))

    def _empty(self, images: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
        width = next(n for n in _WIDTHS if n >= len(images) * len(self._symmetry.maps))
        shapes = self._shape, (len(self._matrices), layout.n_bins + GROUP)
        pixels, panels = (images.new_zeros(*shape, width) for shape in shapes)
        return pixels, panels

    def _by_copy(self, panels: Tensor, items: int) -> Tensor:
        copies = len(self._symmetry.maps)
        return panels[..., : copies * items].unflatten(2, (copies, items))

    def _run(self, count: int, pixels: Tensor, panels: Tensor, layout: Layout, back: bool) -> None:
        arrays = self._matrices, pixels.numpy(), panels.numpy()
        work, width = 8 * len(panels) * math.prod(self._shape), (0,) * pixels.shape[2]
        run_range(_sweep, count, work, *arrays, layout, self._taps, back, width)


@jit
def _transfer(images: np.ndarray, maps: np.ndarray, pixels: np.ndarray, back: bool) -> None:
    """Put each turned or mirrored copy of each image into its lane, or add the lanes back."""
    u, flat = np.uint64, images.reshape(len(images), -1)
    for i in range(len(pixels)):
        for copy in range(len(maps)):
            origin, stride = maps[copy, 0] + i * maps[copy, 1], maps[copy, 2]
            for item in range(len(flat)):
                image, lane = flat[item], u(copy * len(flat) + item)
                for j in range(pixels.shape[1]):
                    if back:
                        image[u(origin + j * stride)] += pixels[u(i), u(j), lane]
                    else:
                        pixels[u(i), u(j), lane] = image[u(origin + j * stride)]


@jit
def _sweep(
    start: int,
    stop: int,
    matrices: np.ndarray,
    pixels: np.ndarray,
    panels: np.ndarray,
    layout: Layout,
    taps: int,
    back: bool,
    width: tuple[int, ...],
) -> None:
    """Add the pixels to those views or, if `back`, all the views to those rows of tiles."""
    (rows, columns, _), n, u = pixels.shape, len(width), np.uint64
    aim, last = footprints.empty_aim(taps, pixels), panels.shape[1] - GROUP
    tops = (start * TILE, stop * TILE) if back else (0, rows)
    views = (0, len(panels)) if back else (start, stop)
    for top in range(tops[0], tops[1], TILE):
        for left in range(0, columns, TILE):
            height, breadth = min(TILE, rows - top), min(TILE, columns - left)
            for view in range(views[0], views[1]):
                footprints.aim(matrices[view], top, left, layout, aim)
                for k in range(0, len(aim.shares), GROUP):
                    for y in range(height):
                        for x in range(breadth):
                            c, at = y * TILE + x, ((top + y) * columns + left + x) * n
                            first = view * panels.shape[1] + min(aim.first[u(c)] + k, last)
                            value = lanes.load(pixels, at, width)
                            for tap in range(GROUP):
                                share, place = aim.shares[u(k + tap), u(c)], (first + tap) * n
                                seen = lanes.load(panels, place, width)
                                if back:
                                    value = value + share * seen
                                else:
                                    lanes.store(panels, place, seen + share * value)
                            if back:
                                lanes.store(pixels, at, value)
