"""The separable projector: `footprints` on an upright detector, then `panels` to the real one."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...spans import as_slice, cut
from ..runtime import buffers, gpu, lanes, memory
from ..runtime.dispatch import array, compiled_for
from ..runtime.threads import run_range
from . import column_loops, footprints, panels
from .examples import both_ways, tiny_scan
from .footprints import Layout
from .planar_loops import Planar
from .rays import SEPARABLE, Rays

_PANEL_BYTES = 1 << 23, 1 << 27  # The least and the most of upright views that are held at a time.
_REFERENCE_ENTRIES = 1 << 21  # How many weights the reference implementation holds at a time.
_MOST_TAPS = 1024  # Buffers and loops grow with the ratio of a voxel's shadow to a detector pixel.


class Columns:
    """Maps `(batch, voxels)` to `(batch, rays)` and back."""

    def __init__(self, rays: Rays) -> None:
        self.rays, self._planar = rays, len(rays.shape) == 2
        self._upright, self._maps = panels.upright(rays)
        self._matrices, self._forms = self._upright.matrices(), panels.lengths(self._upright)
        self._plain = np.zeros_like(self._forms)
        self._plain[:, 0, 0] = 1
        self._shape = (1, *rays.shape) if self._planar else rays.shape
        # The most bins across a voxel, and the least and the most rows along it, are at corners.
        corners = [[0, y, x, 1] for y in (0, rays.shape[-2] - 1) for x in (0, rays.shape[-1] - 1)]
        m, (w, u) = self._matrices, (self._matrices[:, :2] @ np.transpose(corners)).swapaxes(0, 1)
        if w.min() <= 0:
            raise ValueError(
                'model="separable" needs the whole image in front of the source: use "linear"'
            )
        widths = [np.abs(m[:, 1, k, None] - u / w * m[:, 0, k, None]) / w for k in (1, 2)]
        steps = np.ones(1) if self._planar else m[:, 2, :1] / w
        self._tilted_taps = panels.taps(self._maps, rays)
        sizes = np.max(widths), steps.max(), self._tilted_taps
        if not (np.max(sizes) <= _MOST_TAPS and steps.min() >= 1 / _MOST_TAPS):
            raise ValueError(
                f'model="separable" needs voxels within {_MOST_TAPS} times the size of the '
                'detector\'s pixels: check the lengths, or use "linear"'
            )
        self._taps = math.ceil(1.01 * np.max(widths)) + 1, math.ceil(steps.max()) + 1
        self._sizes = 1 / steps.min(), steps.max()
        self._placed: dict[tuple[torch.device, torch.dtype, bool], list[Tensor]] = {}

    def apply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        """Multiply. For a tilted detector, `squared` uses the entries of the upright one."""
        out = self._map(x, transposed, self._forms, len(self.rays.shape) - 1, squared)
        return out.clamp_(min=0) if squared and len(self._maps) else out

    def interpolate(self, x: Tensor, transposed: bool) -> Tensor:
        """Backproject for FDK, or the transpose: a voxel sums its views over its squared depth."""
        return self._map(x, not transposed, self._plain, 2, False)

    def _map(self, x: Tensor, back: bool, forms: np.ndarray, power: int, squared: bool) -> Tensor:
        rays, upright = self.rays, self._upright
        layout = Layout(upright.n_bins, 0 if self._planar else upright.n_rows, power, squared)
        detector = len(rays.views), rays.n_rows, rays.n_bins
        x = x.view(len(x), *(detector if back else self._shape))
        spreading = gpu.kernels(x, "projection.triton_footprints", _example)
        moving = spreading and gpu.kernels(x, "projection.triton_panels", _example)
        if gpu.serves(x) and not (moving or x.is_cpu):
            return gpu.through_host(lambda v: self._map(v, back, forms, power, squared), x)
        out = buffers.empty_like(
            x.new_empty(()).expand(len(x), *(self._shape if back else detector))
        )
        if spreading and moving:
            self._launch(spreading, moving, x, out, back, forms, layout)
            return out
        volumes, data = (out.zero_(), x) if back else (x, out)
        if not compiled_for(x):
            self._reference(volumes, data, back, forms, layout)
        elif self._planar:
            self._planar_loops(volumes[:, 0], data[:, :, 0], back, forms, layout)
        else:
            for volume, views in zip(volumes, data, strict=True):
                self._loops(volume, views, back, forms, layout)
        return out

    def _launch(
        self,
        spreading: gpu.Kernels,
        moving: gpu.Kernels,
        x: Tensor,
        out: Tensor,
        back: bool,
        forms: np.ndarray,
        layout: Layout,
    ) -> None:
        if (key := (x.device, x.dtype, forms is self._plain)) not in self._placed:
            maps = [self._maps, np.linalg.inv(self._maps)] if len(self._maps) else []
            both = self._matrices, np.stack([forms, *maps], 1)
            self._placed[key] = [torch.from_numpy(each).to(x).contiguous() for each in both]
        (matrices, tables), taps = self._placed[key], self._tilted_taps
        volumes, data = (out, x.contiguous()) if back else (x.contiguous(), out)
        panel = max(layout.n_rows, 1), layout.n_bins
        count = max(1, _PANEL_BYTES[1] // (len(x) * math.prod(panel) * x.itemsize))
        for first in range(0, len(matrices), count):
            views, some = data[:, first : first + count], matrices[first:]
            standing = x.new_empty(*views.shape[:2], *panel)
            if back:
                moving.transfer(views, standing, tables[first:], taps, True, layout.squared)
                spreading.backproject(volumes, standing, some, layout, self._taps, first > 0)
            else:
                spreading.project(volumes, standing, some, layout, math.ceil(self._sizes[0]) + 1)
                moving.transfer(standing, views, tables[first:], taps, False, layout.squared)

    @cached_property
    def _planar_kernels(self) -> Planar:
        return Planar(self.rays, self._taps[0])

    def _planar_loops(
        self, images: Tensor, views: Tensor, back: bool, forms: np.ndarray, layout: Layout
    ) -> None:
        k, g = np.arange(layout.n_bins), forms[..., None]
        squares = g[:, 0, 0] + k * (2 * g[:, 0, 1] + k * g[:, 1, 1])
        lengths = torch.from_numpy(squares if layout.squared else np.sqrt(squares)).to(views)
        if back:
            self._planar_kernels.backproject(images, views * lengths, layout)
        else:
            self._planar_kernels.project(images, views, layout)
            views *= lengths

    def _loops(
        self, volume: Tensor, data: Tensor, back: bool, forms: np.ndarray, layout: Layout
    ) -> None:
        voxels, views = array(volume), array(data)
        width = lanes.widest(voxels.dtype)
        # An odd number of vectors, so that neighbouring bins do not fall into one cache set.
        pitch = (-(-layout.n_rows // len(width)) | 1) * len(width)
        guard = math.ceil(self._sizes[back] + 3) * len(width)
        sizes = column_loops.Buffers(self._taps[0], guard)
        panel = layout.n_bins + footprints.GROUP, pitch
        size, most = len(views) * math.prod(panel) * voxels.itemsize, _PANEL_BYTES[0]
        if size > most:
            most = int(np.clip(memory.available(volume.device) / 4, *_PANEL_BYTES))
        count = math.ceil(len(views) / math.ceil(size / most))
        standing = buffers.empty((count, *panel), volume.dtype)
        tiles = math.prod(-(-size // footprints.TILE) for size in volume.shape[1:])
        for first in range(0, len(views), count):
            some = slice(first, first + count)
            n, held = len(views[some]), standing.numpy()
            moving = (forms[some], self._maps[some], views[some], held, back, layout.squared)
            common = n * voxels.size, self._matrices[some], voxels, held, layout, sizes, width
            if back:
                run_range(panels.transfer, n, 4 * held.size, *moving)
                run_range(column_loops.backproject, tiles, *common)
            else:
                standing.zero_()
                run_range(column_loops.project, n, *common)
                run_range(panels.transfer, n, 4 * held.size, *moving)

    def _reference(
        self, volumes: Tensor, data: Tensor, back: bool, forms: np.ndarray, layout: Layout
    ) -> None:
        rows, (slices, height, width) = max(layout.n_rows, 1), self._shape
        matrices, squares, maps = (
            torch.as_tensor(v, device=data.device) for v in (self._matrices, forms, self._maps)
        )
        most = _REFERENCE_ENTRIES / (len(data) * math.prod(self._taps) * width)
        boxes = [*itertools.product(cut(range(slices), most / height), cut(range(height), most))]
        for view, real in enumerate(data.unbind(1)):
            tilt = maps[view] if len(maps) else None
            moving = panels.entries(squares[view], tilt, real.shape[1:], rows, layout.squared)
            panel = data.new_zeros(len(data), layout.n_bins * rows)
            if back:
                _scatter(panel, real, *moving)
            for box in boxes:
                voxels = volumes[:, as_slice(box[0]), as_slice(box[1])]
                entries = footprints.entries(
                    matrices[view], (*box, range(width)), layout, self._taps
                )
                voxels.add_(_gather(panel, *entries)) if back else _scatter(panel, voxels, *entries)
            if not back:
                real.copy_(_gather(panel, *moving))


def _gather(panel: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    return (panel[:, index] * weights.to(panel.dtype)).sum(1)


def _scatter(panel: Tensor, values: Tensor, index: Tensor, weights: Tensor) -> None:
    panel.index_add_(1, index.flatten(), (values[:, None] * weights.to(panel.dtype)).flatten(1))


def _example(like: Tensor) -> Iterator[Tensor]:
    return both_ways(Columns(tiny_scan(3, SEPARABLE)), like)
