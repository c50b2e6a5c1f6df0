"""The Fourier transform at any frequencies, in any dimensions, and nearly to a dtype's precision.

It is `nufft`'s method with a wider kernel, whose interpolation is stored as a sparse matrix. That
suits the many coils of an MRI scan, where `nufft` suits the many points of a CT scan.
"""

import math
from typing import Any

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ..algebra.csr import CsrPair, index_dtype
from ..runtime import memory


class Gridding:
    """Σ x[m] exp(−2πi f · (m − shape // 2)), at float64 `(points, axes)` frequencies f."""

    def __init__(self, shape: tuple[int, ...], frequencies: Tensor, like: Tensor) -> None:
        taps = 6 if like.dtype == torch.float32 else 8 if len(shape) > 2 else 12
        count, beta = len(frequencies), 2.3 * taps
        size = 6 * like.itemsize * count * taps ** len(shape)
        memory.require(size, like.device, "the table of these points", "use fewer, or float32")
        self._shape, self._dims = shape, tuple(range(1, len(shape) + 1))
        self._sizes = [scipy.fft.next_fast_len(2 * max(n, taps)) for n in shape]
        indices = index_dtype(math.prod(self._sizes), count * taps ** len(shape))
        nodes, shares = map(torch.from_numpy, np.polynomial.legendre.leggauss(4 * taps))

        def kernel(z: Tensor) -> Tensor:
            return (beta * ((1 - z * z).clamp(min=0).sqrt() - 1)).exp()

        weights, self._taper = like.new_ones(count, 1), like.new_ones(())
        cells, self._places = torch.zeros_like(weights, dtype=indices), []
        for n, wide, along in zip(shape, self._sizes, frequencies.cpu().T, strict=True):
            place = along[:, None] % 1 * wide
            near = (place - taps / 2).ceil() + torch.arange(taps, device="cpu")
            weights = (
                weights[..., None] * kernel(2 * (near - place) / taps).to(like)[:, None]
            ).flatten(1)
            cells = (cells[..., None] * wide + (near % wide).to(cells)[:, None]).flatten(1)
            offsets = torch.arange(n, device="cpu") - n // 2
            waves = (math.pi * taps / wide * nodes * offsets[:, None]).cos()
            self._taper = self._taper[..., None] * (
                2 / taps / (waves @ (shares * kernel(nodes)))
            ).to(like)
            self._places.append((offsets % wide).to(like.device))
        cells, order = cells.sort(1)
        starts = torch.arange(count + 1, device=like.device) * cells.shape[1]
        values = weights.gather(1, order).flatten()
        self._matrix = CsrPair(starts, cells.flatten(), values, math.prod(self._sizes))

    def apply(self, x: Tensor, transposed: bool) -> Tensor:
        """Complex `(batch, *shape)` to `(batch, points)`; or the adjoint."""
        inside: Any = (slice(None), *torch.meshgrid(*self._places, indexing="ij"))
        if transposed:
            grid = self._product(x, True).view(len(x), *self._sizes)
            return torch.fft.ifftn(grid, dim=self._dims, norm="forward")[inside] * self._taper
        grid = x.new_zeros(len(x), *self._sizes)
        grid[inside] = x * self._taper
        return self._product(torch.fft.fftn(grid, dim=self._dims).flatten(1), False)

    def _product(self, z: Tensor, transposed: bool) -> Tensor:
        columns = torch.view_as_real(z.T.contiguous()).flatten(1)
        out = self._matrix.multiply(columns.T, transposed, False).T
        return torch.view_as_complex(out.reshape(len(out), -1, 2)).T.contiguous()
