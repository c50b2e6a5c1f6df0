"""Apply a projection matrix by whichever means suits the device, the precision and the memory."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..algebra.csr import CsrPair, index_dtype
from ..runtime import gpu, memory
from ..runtime.dispatch import compiled_for
from . import rays2d, rays3d
from .columns import Columns
from .examples import both_ways, tiny_scan
from .rays import FOURIER, LINE, SEPARABLE, STRIP, TABULATED, Rays
from .spokes import AT_ONCE, Spokes
from .tiles import TiledProjector

_REFERENCE_ENTRIES = 1 << 21  # How many weights the reference implementation holds at a time.
# The most bytes for each nonzero: in tiles, which for float64 keep a float32 copy too, and in a
# CSR matrix while it is being built.
_TILE_BYTES, _CSR_BYTES = {torch.float32: 6, torch.float64: 14}, 48


class Projection:
    """Maps `(batch, pixels)` to `(batch, rays)` and back. Matrices are built on first use.

    `stored` is `None` to store a 2D matrix if it fits in `budget` bytes, and no GPU kernel
    could trace it.
    """

    def __init__(self, rays: Rays, stored: bool | None, budget: float = math.inf) -> None:
        self.rays, self._stored, self._budget = rays, stored, budget
        self._decided: dict[tuple[torch.device, torch.dtype], bool] = {}
        self._csr: dict[tuple[torch.device, torch.dtype], CsrPair] = {}
        self._tracers: dict[tuple[torch.device, torch.dtype], Any] = {}

    @cached_property
    def tiled(self) -> TiledProjector:
        return TiledProjector(self.rays, count_entries)

    def stores(self, device: torch.device, dtype: torch.dtype = torch.float32) -> bool:
        planar = len(self.rays.shape) == 2
        if self._stored is False or device.type == "meta" or (self._stored is None and not planar):
            return False
        if (device, dtype) not in self._decided:
            tiles = planar and device.type == "cpu"
            size = (
                _TILE_BYTES[dtype] * self.tiled.entries
                if tiles
                else _CSR_BYTES * count_entries(self.rays)
            )
            if self._stored:
                memory.require(size, device, "the projection matrix", 'pass storage="matrix-free"')
            fits = size <= min(self._budget, memory.available(device) / 2)
            self._decided[device, dtype] = bool(self._stored) or fits
        return self._decided[device, dtype]

    def apply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        rays, key = self.rays, (x.device, x.dtype)
        if not self._stored and (kernels := gpu.kernels(x, "projection.triton_rays", _example)):
            if key not in self._tracers:
                self._tracers[key] = kernels.Tracer(rays, x)
            return self._tracers[key].apply(x, transposed, squared)
        stored = self.stores(*key)
        if compiled_for(x) and len(rays.shape) == 2:
            if transposed:
                return self.tiled.adjoint(x.view(len(x), -1, rays.n_bins), stored, squared)
            return self.tiled.forward(x, stored, squared)
        if stored:
            if key not in self._csr:
                self._csr[key] = CsrPair(*_compressed(rays, *key), math.prod(rays.shape))
            return self._csr[key].multiply(x, transposed, squared)
        if compiled_for(x):
            return rays3d.trace(rays, x, transposed, squared)
        if gpu.serves(x) and not x.is_cpu:
            return gpu.through_host(lambda v: self.apply(v, transposed, squared), x)
        return reference(rays, x, transposed, squared)


Engine = Projection | Spokes | Columns
_FAST: dict[int, type[Spokes | Columns]] = {FOURIER: Spokes, SEPARABLE: Columns}
_alive: WeakValueDictionary[tuple[object, ...], Engine] = WeakValueDictionary()


def shared(rays: Rays, stored: bool | None = None, budget: float = math.inf) -> Engine:
    """The one engine for these rays, so that a stack and its slabs build their matrix once."""
    fast = _FAST.get(rays.model)
    key = rays.views.tobytes(), *rays[1:], *(() if fast else (stored, budget))
    if (engine := _alive.get(key)) is None:
        engine = _alive[key] = fast(rays) if fast else Projection(rays, stored, budget)
    return engine


def scratch(rays: Rays, items: int, device: torch.device) -> float:
    """How many values an engine holds on that device, beside its input and its output."""
    pixels = math.prod(rays.shape)
    if device.type == "cpu":  # A slice's oversampled spectra; or upright panels.
        sizes = {FOURIER: 5 * (pixels + rays.n_rays), SEPARABLE: min(1.4 * rays.n_rays, 2**25)}
        return sizes.get(rays.model, 0)
    if rays.model == FOURIER:  # Those of many slices, with room for the FFT; and the tables.
        together = min(items, max(1, AT_ONCE // pixels))
        spokes = len(rays.views) * (max(rays.n_bins, math.hypot(*rays.shape)) + 30)
        return together * (14 * pixels + 4 * spokes) + 3 * pixels + 11 * spokes
    if rays.model == SEPARABLE:
        return 2 * min(1.4 * items * rays.n_rays, 2**25)
    return 18 * min(rays.n_rays, 2 * TABULATED)


def reference(rays: Rays, x: Tensor, transposed: bool, squared: bool) -> Tensor:
    """The reference implementation: the product in plain torch, a few detector rows at a time."""
    out, start = x.new_zeros(len(x), math.prod(rays.shape) if transposed else rays.n_rays), 0
    for pixels, weights in _rows(rays, rays.by_row(), x.device):
        weights = (weights**2 if squared else weights).to(x.dtype)
        rows = slice(start, start := start + len(pixels))
        for source, target in zip(x, out, strict=True):
            if transposed:
                target.index_add_(0, pixels.flatten(), (source[rows, None] * weights).flatten())
            else:
                target[rows] = (source[pixels] * weights).sum(1)
    return out


def matrix(rays: Rays) -> scipy.sparse.csr_array:
    """The whole matrix, in float64."""
    parts = _compressed(rays, torch.device("cpu"), torch.float64)
    shape = rays.n_rays, math.prod(rays.shape)
    return scipy.sparse.csr_array(tuple(part.numpy() for part in parts[::-1]), shape=shape)


def _compressed(
    rays: Rays, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """Build the CSR matrix on that device: its rows' starts, its columns and its values."""
    pieces, indices = [], index_dtype(math.prod(rays.shape))
    for pixels, weights in _rows(rays, rays.by_row(), device):
        pixels, order = pixels.sort(1)
        kept = (weights := weights.gather(1, order)) > 0
        pieces.append((kept.sum(1), pixels[kept].to(indices), weights[kept].to(dtype)))
    counts, columns, values = (torch.cat(each) for each in zip(*pieces, strict=True))
    starts = torch.nn.functional.pad(counts.cumsum(0), (1, 0))
    return starts.to(index_dtype(len(values))), columns, values


def count_entries(rays: Rays) -> int:
    """Roughly how many nonzeros the matrix has, from a sample of its rows."""
    view, row, bin_ = (
        np.random.default_rng(0)
        .integers([len(rays.views), rays.n_rows, rays.n_bins], size=(200, 3))
        .T
    )
    sample = rays.views[view]
    sample[:, 1] += bin_[:, None] * sample[:, 2] + row[:, None] * sample[:, -1]
    chunks = _rows(rays._replace(n_bins=1), sample[:, :3], torch.device("cpu"))
    return math.ceil(sum(int(weights.count_nonzero()) for _, weights in chunks) / 200 * rays.n_rays)


def _rows(rays: Rays, rows: np.ndarray, device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
    count = max(1, _REFERENCE_ENTRIES // (4 * rays.n_bins * max(rays.shape)))
    entries = rays2d.entries if len(rays.shape) == 2 else rays3d.entries
    for some in torch.as_tensor(rows, device=device).split(count):
        pixels, weights = entries(rays, some)
        yield pixels.flatten(0, 1), weights.flatten(0, 1)


def _example(like: Tensor) -> Iterator[Tensor]:
    for axes, model in [(2, STRIP), (3, LINE)]:
        yield from both_ways(Projection(tiny_scan(axes, model), False), like)
