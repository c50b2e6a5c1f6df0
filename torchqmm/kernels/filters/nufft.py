"""The non-uniform FFT: the Fourier transform of an image at any frequencies, and its exact adjoint.

The image is divided by the taper of an interpolation kernel, padded and transformed, and the grid
is interpolated at each frequency. The kernel is exp(β (√(1 − z²) − 1)), after Barnett, Magland and
af Klinteberg (2019).
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ..algebra.csr import CsrPair, index_dtype
from ..runtime import memory

_NODES = 64  # Of the Gauss-Legendre rule that gives the kernel's own transform.
_BETA_PER_TAP = 2.3  # For a grid that is twice as fine as the image's own.
_POINTS_AT_ONCE = 1 << 16  # Without a stored matrix, the weights of so many are formed at a time.


Table = TypeVar("Table")


def table(make: Callable[[Any, Tensor], Table]) -> Callable[[Any, Tensor], Table]:
    """Let a method of a `Nufft` run once for each device and precision of its argument."""

    @functools.wraps(make)
    def kept(self: "Nufft", like: Tensor) -> Table:
        if (key := (make, like.device, like.dtype.to_real())) not in self.tables:
            self.tables[key] = make(self, like.real)
        return self.tables[key]

    return kept


class Nufft:
    """Σ x[m] exp(−2πi f · (m − shape // 2)) at each frequency f, in any number of dimensions.

    It is plain torch. `PlanarNufft` adds compiled kernels for the many points of a CT scan.

    Args:
        shape: Of the image.
        frequencies: `(points, axes)` in float64 on the CPU, in cycles per pixel.
        sizes: The shape of the oversampled grid.
        taps: How many of its cells the kernel covers along each axis.
        beta: The kernel's β.
    """

    def __init__(
        self,
        shape: Sequence[int],
        frequencies: Tensor,
        sizes: Sequence[int],
        taps: int,
        beta: float,
    ) -> None:
        self.shape, self.frequencies, self.sizes = tuple(shape), frequencies, list(sizes)
        self.taps, self.beta = taps, beta
        self._matrix: CsrPair | None = None
        self.tables: dict[tuple[Any, ...], Any] = {}

    @classmethod
    def stored(cls, shape: Sequence[int], frequencies: Tensor, like: Tensor) -> Self:
        """A transform for tensors of that precision and device, and nearly that accurate.

        Its interpolation is stored as a sparse matrix, which suits the many coils of an MRI scan.
        """
        taps = 6 if like.dtype == torch.float32 else 8 if len(shape) > 2 else 12
        size = 6 * like.itemsize * len(frequencies) * taps ** len(shape)
        memory.require(size, like.device, "the table of these points", "use fewer, or float32")
        sizes = [scipy.fft.next_fast_len(2 * max(n, taps)) for n in shape]
        transform = cls(shape, frequencies, sizes, taps, _BETA_PER_TAP * taps)
        cells, weights = transform._entries(slice(None), like)
        cells, order = cells.sort(1)
        starts = torch.arange(len(cells) + 1, device=like.device) * cells.shape[1]
        values = weights.gather(1, order).flatten()
        transform.tables.clear()
        transform._matrix = CsrPair(starts, cells.flatten(), values, math.prod(sizes))
        return transform

    def forward(self, x: Tensor) -> Tensor:
        """Map real or complex `(batch, *shape)` to `(batch, points)`."""
        pixels, factors = self._placement(x)
        grid = x.new_zeros(len(x), *self.sizes, dtype=x.dtype.to_complex())
        grid[pixels] = (x * factors).to(grid.dtype)
        grid = torch.fft.fftn(grid, dim=tuple(range(1, x.ndim))).flatten(1)
        if self._matrix is not None:
            return _product(self._matrix, grid, False)
        parts = [(grid[:, cells] * weights).sum(2) for _, cells, weights in self._chunks(x)]
        return torch.cat(parts, 1)

    def adjoint(self, values: Tensor) -> Tensor:
        """Map `(batch, points)` to complex `(batch, *shape)`."""
        if self._matrix is not None:
            grid = _product(self._matrix, values, True)
        else:
            grid = values.new_zeros(len(values), math.prod(self.sizes))
            for points, cells, weights in self._chunks(values):
                grid.index_add_(1, cells.flatten(), (values[:, points, None] * weights).flatten(1))
        (pixels, factors), grid = self._placement(values), grid.view(len(values), *self.sizes)
        grid = torch.fft.ifftn(grid, dim=tuple(range(1, grid.ndim)), norm="forward")
        return grid[pixels] * factors

    def first_taps(self, axis: int) -> tuple[Tensor, Tensor]:
        """For each point, the first cell that its kernel covers along an axis, which may be
        negative; and how far that cell lies inside the kernel's edge."""
        edges = self.frequencies[:, axis] % 1 * self.sizes[axis] - self.taps / 2
        return edges.ceil().long(), edges.ceil() - edges

    def tap_weights(self, offsets: Tensor) -> Iterator[Tensor]:
        """The kernel's value at each tap in turn, given the offsets from `first_taps`."""
        return (self._kernel(2 * (offsets + tap) / self.taps - 1) for tap in range(self.taps))

    @table
    def inverse_tapers(self, like: Tensor) -> list[Tensor]:
        """For each axis, the factors of the pixels that undo the kernel's taper."""
        nodes, shares = map(torch.from_numpy, np.polynomial.legendre.leggauss(_NODES))
        kernel, found = shares * self._kernel(nodes) * self.taps / 2, []
        for n, size in zip(self.shape, self.sizes, strict=True):
            waves = (math.pi * self.taps / size * nodes * centred(n, "cpu")[:, None]).cos()
            found.append((1 / (waves @ kernel)).to(like))
        return found

    def _kernel(self, z: Tensor) -> Tensor:
        return (self.beta * ((1 - z * z).clamp(min=0).sqrt() - 1)).exp()

    @table
    def _placement(self, like: Tensor) -> tuple[Any, Tensor]:
        """The index of the image in a batch of grids, and the product of the inverse tapers."""
        pairs = zip(self.shape, self.sizes, strict=True)
        places = [centred(n, like.device) % size for n, size in pairs]
        factors = functools.reduce(lambda a, b: a[..., None] * b, self.inverse_tapers(like))
        return (slice(None), *torch.meshgrid(*places, indexing="ij")), factors

    @table
    def _neighbours(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each axis, each point's first cell and the weights of its taps."""
        indices = index_dtype(math.prod(self.sizes))
        return [
            (first.to(like.device, indices), torch.stack([*self.tap_weights(offsets)], 1).to(like))
            for first, offsets in map(self.first_taps, range(len(self.shape)))
        ]

    def _chunks(self, batch: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        count = max(1, _POINTS_AT_ONCE // len(batch))
        for first in range(0, len(self.frequencies), count):
            points = slice(first, first + count)
            yield points, *self._entries(points, batch)

    def _entries(self, points: slice, like: Tensor) -> tuple[Tensor, Tensor]:
        """The flat cells that those points read, and their weights, both `(points, all taps)`."""
        axes = self._neighbours(like)
        cells = torch.zeros_like(axes[0][0][points, None])
        weights = torch.ones_like(axes[0][1][points, :1])
        steps = torch.arange(self.taps, dtype=cells.dtype, device=like.device)
        for size, (first, along) in zip(self.sizes, axes, strict=True):
            near = (first[points, None] + steps) % size
            cells = (cells[..., None] * size + near[:, None]).flatten(1)
            weights = (weights[..., None] * along[points, None]).flatten(1)
        return cells, weights


def centred(count: int, device: torch.device | str) -> Tensor:
    """The places of so many pixels, with the middle one at the origin."""
    return torch.arange(count, device=device) - count // 2


def _product(matrix: CsrPair, z: Tensor, transposed: bool) -> Tensor:
    """A real matrix times each row of a complex batch."""
    columns = torch.view_as_real(z.T.contiguous()).flatten(1)
    out = matrix.multiply(columns.T, transposed, False).T
    return torch.view_as_complex(out.reshape(len(out), -1, 2)).T.contiguous()
