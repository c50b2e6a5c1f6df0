"""Apply a projection matrix by whichever means suits the device, the precision and the memory."""

import math
from collections.abc import Iterator
from functools import cached_property

import scipy.sparse
import torch
from torch import Tensor

from . import rays2d
from .csr import CsrPair
from .rays2d import Rays2D
from .threads import compiled_for
from .tiles import TiledProjector

_TWIN_ENTRIES = 1 << 22  # How many weights the torch twin holds at a time.


class Projection:
    """Maps `(batch, pixels)` to `(batch, rays)` and back. Matrices are built on first use."""

    def __init__(self, rays: Rays2D, stored: bool) -> None:
        self.rays, self.stored = rays, stored
        self._csr: dict[tuple[torch.device, torch.dtype], CsrPair] = {}

    @cached_property
    def tiled(self) -> TiledProjector:
        return TiledProjector(self.rays)

    def apply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        if compiled_for(x):
            if transposed:
                return self.tiled.adjoint(
                    x.view(len(x), -1, self.rays.n_bins), self.stored, squared
                )
            return self.tiled.forward(x, self.stored, squared)
        if not self.stored:
            return twin(self.rays, x, transposed, squared)
        if (x.device, x.dtype) not in self._csr:
            self._csr[x.device, x.dtype] = CsrPair(matrix(self.rays), x.device, x.dtype)
        return self._csr[x.device, x.dtype].multiply(x, transposed, squared)


def twin(rays: Rays2D, x: Tensor, transposed: bool, squared: bool) -> Tensor:
    """The product in plain torch, a few views at a time."""
    size = math.prod(rays.shape) if transposed else len(rays.views) * rays.n_bins
    out, start = x.new_zeros(len(x), size), 0
    for pixels, weights in _rows(rays, x.device):
        weights = (weights**2 if squared else weights).to(x.dtype)
        rows = slice(start, start := start + len(pixels))
        for source, target in zip(x, out, strict=True):
            if transposed:
                target.index_add_(0, pixels.flatten(), (source[rows, None] * weights).flatten())
            else:
                target[rows] = (source[pixels] * weights).sum(1)
    return out


def matrix(rays: Rays2D) -> scipy.sparse.csr_array:
    """The whole matrix, in float64."""
    blocks = []
    for pixels, weights in _rows(rays, torch.device("cpu")):
        kept = weights > 0
        starts = torch.nn.functional.pad(kept.sum(1).cumsum(0), (1, 0))
        parts = (weights[kept].numpy(), pixels[kept].numpy(), starts.numpy())
        blocks.append(scipy.sparse.csr_array(parts, shape=(len(kept), math.prod(rays.shape))))
    return scipy.sparse.vstack(blocks, format="csr").sorted_indices()


def _rows(rays: Rays2D, device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
    count = max(1, _TWIN_ENTRIES // (4 * rays.n_bins * max(rays.shape)))
    for views in torch.as_tensor(rays.views, device=device).split(count):
        pixels, weights = rays2d.entries(rays, views)
        yield pixels.flatten(0, 1), weights.flatten(0, 1)
