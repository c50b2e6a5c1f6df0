"""Apply a projection matrix by whichever means suits the device, the precision and the memory."""

import math
from collections.abc import Iterator
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..algebra.csr import CsrPair
from ..runtime import gpu, memory
from ..runtime.dispatch import compiled_for
from . import rays2d, rays3d
from .columns import Columns
from .rays import FOURIER, SEPARABLE, STRIP, Rays
from .spokes import Spokes
from .tiles import TiledProjector

_TWIN_ENTRIES = 1 << 21  # How many weights the torch twin holds at a time.
# Bytes for each nonzero, at most: tiles, which float64 keeps in float32 too; CSR, being built.
_TILE_BYTES, _CSR_BYTES = {torch.float32: 6, torch.float64: 14}, 32


class Projection:
    """Maps `(batch, pixels)` to `(batch, rays)` and back. Matrices are built on first use.

    `stored` is `None` to store a 2D matrix if it fits in `budget` bytes.
    """

    def __init__(self, rays: Rays, stored: bool | None, budget: float = math.inf) -> None:
        self.rays, self._stored, self._budget = rays, stored, budget
        self._decided: dict[tuple[torch.device, torch.dtype], bool] = {}
        self._csr: dict[tuple[torch.device, torch.dtype], CsrPair] = {}
        self._views: dict[torch.device, Tensor] = {}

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
        rays, stored = self.rays, self.stores(x.device, x.dtype)
        if compiled_for(x) and len(rays.shape) == 2:
            if transposed:
                return self.tiled.adjoint(x.view(len(x), -1, rays.n_bins), stored, squared)
            return self.tiled.forward(x, stored, squared)
        if stored:
            if (x.device, x.dtype) not in self._csr:
                self._csr[x.device, x.dtype] = CsrPair(matrix(rays), x.device, x.dtype)
            return self._csr[x.device, x.dtype].multiply(x, transposed, squared)
        if compiled_for(x):
            return rays3d.trace(rays, x, transposed, squared)
        if kernels := gpu.kernels(x, *_TRITON):
            if x.device not in self._views:
                self._views[x.device] = torch.as_tensor(rays.views, device=x.device)
            return kernels.trace(rays, self._views[x.device], x, transposed, squared)
        return twin(rays, x, transposed, squared)


Engine = Projection | Spokes | Columns
_FAST: dict[int, type[Spokes | Columns]] = {FOURIER: Spokes, SEPARABLE: Columns}
_alive: WeakValueDictionary[tuple[object, ...], Engine] = WeakValueDictionary()


def shared(rays: Rays, stored: bool | None = None, budget: float = math.inf) -> Engine:
    """One for all who project the same rays, so that a stack and its slabs build one matrix."""
    fast = _FAST.get(rays.model)
    key = rays.views.tobytes(), *rays[1:], *(() if fast else (stored, budget))
    if (engine := _alive.get(key)) is None:
        engine = _alive[key] = fast(rays) if fast else Projection(rays, stored, budget)
    return engine


def twin(rays: Rays, x: Tensor, transposed: bool, squared: bool) -> Tensor:
    """The product in plain torch, a few detector rows at a time."""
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
    blocks = []
    for pixels, weights in _rows(rays, rays.by_row(), torch.device("cpu")):
        kept = weights > 0
        starts = torch.nn.functional.pad(kept.sum(1).cumsum(0), (1, 0))
        parts = (weights[kept].numpy(), pixels[kept].numpy(), starts.numpy())
        blocks.append(scipy.sparse.csr_array(parts, shape=(len(kept), math.prod(rays.shape))))
    return scipy.sparse.vstack(blocks, format="csr").sorted_indices()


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
    count = max(1, _TWIN_ENTRIES // (4 * rays.n_bins * max(rays.shape)))
    entries = rays2d.entries if len(rays.shape) == 2 else rays3d.entries
    for some in torch.as_tensor(rows, device=device).split(count):
        pixels, weights = entries(rays, some)
        yield pixels.flatten(0, 1), weights.flatten(0, 1)


def _compare_on_tiny_scans(kernels: gpu.Kernels, like: Tensor) -> gpu.Pairs:
    random = np.random.default_rng(0)
    for axes, model, divergent in [(2, STRIP, True), (2, 0, False), (3, 0, True), (3, 1, False)]:
        views = random.normal(size=(4, axes + 1, axes))
        views[:, 0] *= 30 / np.linalg.norm(views[:, 0], axis=1, keepdims=True)
        rays = Rays(views, axes - 1, 4, (4, 5, 3)[:axes], (1.0, 0.7, 1.2)[:axes], divergent, model)
        for transposed, size in [(False, math.prod(rays.shape)), (True, rays.n_rays)]:
            x = torch.as_tensor(random.random((2, size)), device=like.device).to(like)
            got = kernels.trace(
                rays, torch.as_tensor(views, device=like.device), x, transposed, divergent
            )
            yield got, twin(rays, x, transposed, divergent)


_TRITON = "projection.triton_rays", _compare_on_tiny_scans
