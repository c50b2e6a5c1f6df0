"""The Fourier transform of an image at any frequencies, and its exact adjoint.

An oversampled FFT is interpolated with the kernel exp(β √(1 − z²)) of Barnett, Magland and af
Klinteberg (2019). The kernel is fixed, so it is one matrix in any precision and on any device,
about 1e-4 from the exact transform.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ..algebra.csr import grouped
from ..fusion.fused import fused, taken, within
from ..runtime import buffers, gpu, lanes
from ..runtime.dispatch import array, compiled_for
from ..runtime.jit import jit
from ..runtime.threads import run_range

_TAPS, _OVERSAMPLING = 6, 1.5
_BETA = 0.97 * math.pi * _TAPS * (1 - 0.5 / _OVERSAMPLING)
_LANES = (0,) * 8  # The taps along a line, padded with zeros.
_STRIP = 32  # Points are visited in strips of so many grid lines, which stay in cache.
_LINES = 1 << 17  # Values that a CPU transforms at a time, likewise.
_TWIN_POINTS = 1 << 16


class _Table(NamedTuple):
    """For each point, in the order of their visits."""

    order: Tensor  # Its number.
    corner: Tensor  # The flat index of its first tap in the grid.
    weights: Tensor  # Across the lines, and then along them.


class Nufft:
    """Σ x[i, j] exp(−2πi (f₀ (i − rows // 2) + f₁ (j − columns // 2))), at each frequency f.

    The grid has a line for each frequency across the image that some point needs, so points that
    all have f₁ ≥ 0 take about half the work.

    Args:
        frequencies: `(points, 2)` in float64, in cycles per pixel.
    """

    def __init__(self, shape: tuple[int, ...], frequencies: Tensor) -> None:
        self._shape, self._frequencies = shape, frequencies
        self._sizes = [
            4 * scipy.fft.next_fast_len(max(4, math.ceil(_OVERSAMPLING * n / 4)), real=True)
            for n in shape
        ]
        places = self._places()[1]
        self._first = math.ceil(places.min() - _TAPS / 2)
        self._lines = math.ceil(places.max() - _TAPS / 2) + _TAPS - self._first
        self._pitch = self._sizes[0] + len(_LANES)  # A line repeats its start, so nothing wraps.
        self._tables: dict[tuple[torch.device, torch.dtype], _Table] = {}
        self._constants: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
        self._cells: dict[tuple[torch.device, torch.dtype], Any] = {}

    def prepare(self, like: Tensor) -> None:
        """Build now the tables for this device and precision."""
        self._axes(like.device, like.real.dtype)
        self._table(like)

    def forward(self, x: Tensor) -> Tensor:
        """A real or complex image to `(points,)`."""
        (rows, _), (height, width) = self._shape, self._sizes
        real, grid = x.real.dtype, self._grid(x)
        down, across, columns, lines = self._axes(x.device, real)
        grid[:, rows - rows // 2 : height - rows // 2] = 0
        for source, target in self._row_blocks(x):
            padded = x.new_zeros(source.stop - source.start, width)
            padded.index_copy_(1, columns, x[source] * down[source, None] * across)
            grid[:, target] = torch.fft.fft(padded).index_select(1, lines).T
        for some in grid.split(self._count(x, height)):
            some[:, :height] = torch.fft.fft(some[:, :height])
        grid[:, height:] = grid[:, : len(_LANES)]
        return self._interpolate(grid)

    def adjoint(self, values: Tensor, real: bool = False) -> Tensor:
        """`(points,)` to a complex image, or to its real part."""
        (height, width), grid = self._sizes, self._spread(values)
        down, across, columns, lines = self._axes(values.device, values.real.dtype)
        grid[:, : len(_LANES)] += grid[:, height:]
        for some in grid.split(self._count(values, height)):
            some[:, :height] = torch.fft.ifft(some[:, :height], norm="forward")
        out = (values.real if real else values).new_empty(self._shape)
        for target, source in self._row_blocks(values):
            padded = values.new_zeros(width, source.stop - source.start)
            image = torch.fft.ifft(padded.index_add_(0, lines, grid[:, source]).T, norm="forward")
            image = (image.real if real else image).index_select(1, columns)
            torch.mul(image * down[target, None], across, out=out[target])
        return out

    @staticmethod
    def kernels(like: Tensor) -> gpu.Kernels | None:
        """If there are any, the next two methods take a whole batch of real images at once."""
        return gpu.kernels(like, "filters.triton_nufft", _example)

    def forward_all(self, kernels: gpu.Kernels, x: Tensor) -> Tensor:
        down, across, *_ = self._axes(x.device, x.dtype)
        grids = _tapered(x, down, across, self._sizes)
        spectra = torch.fft.fft2(torch.view_as_complex(grids))
        del grids
        return kernels.interpolate(spectra, self._by_cell(kernels, x))

    def adjoint_all(self, kernels: gpu.Kernels, values: Tensor) -> Tensor:
        like = values.real
        grids = kernels.spread(values, self._by_cell(kernels, like), self._sizes)
        grids = torch.fft.ifft2(grids, norm="forward")
        return _cropped(grids.real, *self._axes(like.device, like.dtype)[:2])

    def _by_cell(self, kernels: gpu.Kernels, like: Tensor) -> Any:
        if (key := (like.device, like.dtype)) not in self._cells:
            edges = torch.stack(self._places()).to(like.device) - _TAPS / 2
            (height, width), first = self._sizes, edges.ceil().long()
            cells = (first[0] % height * width + first[1] % width).int()
            order, starts = grouped(cells, height * width)
            offsets = (first - edges).index_select(1, order)
            z = (2 * (offset + tap) / _TAPS - 1 for offset in offsets for tap in range(_TAPS))
            weights = [(_BETA * ((1 - v * v).clamp(min=0).sqrt() - 1)).exp().to(like) for v in z]
            cells = cells.index_select(0, order)
            self._cells[key] = kernels.Table(order, cells, torch.stack(weights), starts)
        return self._cells[key]

    def _places(self) -> tuple[Tensor, Tensor]:
        down, across = self._frequencies.unbind(1)
        wide = across.max() - across.min() > 1
        return down % 1 * self._sizes[0], (across % 1 if wide else across) * self._sizes[1]

    def _count(self, like: Tensor, length: int) -> int:
        return max(1, _LINES // length) if like.is_cpu else 1 << 30

    def _row_blocks(self, like: Tensor) -> list[tuple[slice, slice]]:
        """Rows of the image, and where they lie on a line, whose origin is the middle row."""
        rows, height, count = self._shape[0], self._sizes[0], self._count(like, self._sizes[1])
        blocks = []
        for start, stop, shift in (
            (0, rows // 2, height - rows // 2),
            (rows // 2, rows, -(rows // 2)),
        ):
            for first in range(start, stop, count):
                last = min(stop, first + count)
                blocks.append((slice(first, last), slice(first + shift, last + shift)))
        return blocks

    def _grid(self, like: Tensor) -> Tensor:
        shape, dtype = (self._lines, self._pitch), torch.promote_types(like.dtype, torch.complex64)
        return buffers.empty(shape, dtype) if like.is_cpu else like.new_empty(shape, dtype=dtype)

    def _axes(self, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        """What undoes the kernel's taper along each axis; the columns' places; the lines kept."""
        if (device, dtype) not in self._constants:
            nodes, shares = np.polynomial.legendre.leggauss(64)
            kernel = shares * np.exp(_BETA * (np.sqrt(1 - nodes**2) - 1)) * _TAPS / 2
            pixels = [np.arange(n) - n // 2 for n in self._shape]
            tapers = [
                np.cos(math.pi * _TAPS / size * np.outer(m, nodes)) @ kernel
                for m, size in zip(pixels, self._sizes, strict=True)
            ]
            indices = pixels[1], self._first + np.arange(self._lines)
            self._constants[device, dtype] = [
                *(torch.from_numpy(1 / taper).to(device, dtype) for taper in tapers),
                *(torch.from_numpy(index % self._sizes[1]).to(device) for index in indices),
            ]
        return self._constants[device, dtype]

    def _table(self, like: Tensor) -> _Table:
        key = like.device, like.real.dtype
        if key not in self._tables:
            down, across = (place.numpy() - _TAPS / 2 for place in self._places())
            line = np.ceil(across).astype(np.int64) - self._first
            order = np.argsort((line // _STRIP).astype(np.uint16), kind="stable")
            corner = line * self._pitch + np.ceil(down).astype(np.int64) % self._sizes[0]
            weights = buffers.empty((len(order), _TAPS + len(_LANES)), key[1])
            run_range(
                _weigh, len(order), 100 * len(order), across[order], down[order], weights.numpy()
            )
            parts = torch.from_numpy(order), torch.from_numpy(corner[order]), weights
            self._tables[key] = _Table(*(part.to(like.device) for part in parts))
        return self._tables[key]

    def _interpolate(self, grid: Tensor) -> Tensor:
        table, pairs = self._table(grid), torch.view_as_real(grid)
        if compiled_for(pairs):
            out = buffers.empty(table.order.shape, grid.dtype)
            arguments = *map(array, (*table, pairs, torch.view_as_real(out))), self._pitch
            run_range(_interpolate, len(out), 30 * len(out), *arguments)
            return out
        out = grid.new_empty(len(table.order))
        for order, taps, weights in self._entries(table):
            out[order] = (grid.flatten()[taps] * weights).sum(1)
        return out

    def _spread(self, values: Tensor) -> Tensor:
        table, grid, pairs = self._table(values), self._grid(values), torch.view_as_real(values)
        if compiled_for(pairs):
            arguments = *map(array, (*table, torch.view_as_real(grid), pairs)), self._pitch
            run_range(_spread, self._lines, 30 * len(values), *arguments)
            return grid
        grid.zero_()
        for order, taps, weights in self._entries(table):
            grid.view(-1).index_add_(0, taps.flatten(), (values[order, None] * weights).flatten())
        return grid

    def _entries(self, table: _Table) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The twins' view of the table: each point's taps and their weights."""
        steps = torch.arange(_TAPS, device=table.order.device)
        offsets = (steps[:, None] * self._pitch + steps).flatten()
        for order, corner, weights in zip(
            *(part.split(_TWIN_POINTS) for part in table), strict=True
        ):
            products = weights[:, :_TAPS, None] * weights[:, None, _TAPS : 2 * _TAPS]
            yield order, corner[:, None] + offsets, products.flatten(1)


@fused
def _tapered(x: Tensor, down: Tensor, across: Tensor, sizes: list[int]) -> Tensor:
    """On the grid, whose origin is the middle pixel, as pairs of a real and an imaginary part."""
    rows, columns = (
        within((np.arange(size) + n // 2) % size, n)
        for n, size in zip(x.shape[1:], sizes, strict=True)
    )
    tapers = (taken(each.expand_as(x), rows, columns) for each in (down[:, None], across))
    real = taken(x, rows, columns) * next(tapers) * next(tapers)
    return torch.stack([real, torch.zeros_like(real)], -1)


@fused
def _cropped(grids: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """The adjoint of `_tapered`."""
    counts = zip((len(down), len(across)), grids.shape[1:], strict=True)
    return (
        taken(grids, *((np.arange(n) - n // 2) % size for n, size in counts))
        * down[:, None]
        * across
    )


def _example(like: Tensor) -> Iterator[Tensor]:
    transform = Nufft((5, 6), torch.from_numpy(np.random.default_rng(0).random((20, 2)) - 0.5))
    x, kernels = gpu.random_like(like, 1, 5, 6), Nufft.kernels(like)
    yield (y := transform.forward_all(kernels, x) if kernels else transform.forward(x[0])[None])
    yield transform.adjoint_all(kernels, y)[0] if kernels else transform.adjoint(y[0], real=True)


@jit
def _weigh(
    start: int, stop: int, across: np.ndarray, down: np.ndarray, weights: np.ndarray
) -> None:
    for point in range(start, stop):
        weights[point, 2 * _TAPS :] = 0
        for axis, edge in enumerate((across[point], down[point])):
            for tap in range(_TAPS):
                z = 2 * (np.ceil(edge) - edge + tap) / _TAPS - 1
                weights[point, axis * _TAPS + tap] = np.exp(
                    _BETA * (np.sqrt(max(1 - z * z, 0)) - 1)
                )


@jit
def _interpolate(
    start: int,
    stop: int,
    order: np.ndarray,
    corner: np.ndarray,
    weights: np.ndarray,
    grid: np.ndarray,
    values: np.ndarray,
    pitch: int,
) -> None:
    for point in range(start, stop):
        total = lanes.zeros(grid, _LANES + _LANES)
        for tap in range(_TAPS):
            line = lanes.load(grid, 2 * (corner[point] + tap * pitch), _LANES + _LANES)
            total = total + weights[point, tap] * line
        along = lanes.load(weights, point * weights.shape[1] + _TAPS, _LANES)
        lanes.store(values, 2 * order[point], lanes.summed(total * lanes.doubled(along)))


@jit
def _spread(
    start: int,
    stop: int,
    order: np.ndarray,
    corner: np.ndarray,
    weights: np.ndarray,
    grid: np.ndarray,
    values: np.ndarray,
    pitch: int,
) -> None:
    """Each thread writes only its own lines."""
    grid[start:stop] = 0
    low, high = start * pitch, stop * pitch
    for point in range(len(order)):
        if not low - _TAPS * pitch <= corner[point] < high:
            continue
        along = lanes.load(weights, point * weights.shape[1] + _TAPS, _LANES)
        line = lanes.doubled(along) * lanes.repeated(values, 2 * order[point], _LANES)
        for tap in range(_TAPS):
            at = corner[point] + tap * pitch
            if low <= at < high:
                earlier = lanes.load(grid, 2 * at, _LANES + _LANES)
                lanes.store(grid, 2 * at, earlier + weights[point, tap] * line)
