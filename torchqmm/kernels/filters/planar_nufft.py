"""The non-uniform FFT of a picture at many points, with kernels for a CPU and for a GPU.

Its interpolation kernel is fixed, so it is one matrix in any precision and on any device, about
1e-4 from the exact transform. Its base class is the reference implementation.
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
from ..runtime.dispatch import array
from ..runtime.jit import jit
from ..runtime.threads import run_range
from .nufft import Nufft, centred, table

_TAPS, _OVERSAMPLING = 6, 1.5
_BETA = 0.97 * math.pi * _TAPS * (1 - 0.5 / _OVERSAMPLING)  # Just short of where aliases begin.
_LANES = (0,) * 8  # The taps along a line, padded with zeros.
_STRIP = 32  # Points are visited in strips of so many grid lines, which stay in cache.
_CACHED = 1 << 17  # A CPU transforms so many values at a time, which stay in cache too.


class _Visits(NamedTuple):
    """A CPU's table, with a row for each point in the order in which they are visited."""

    order: np.ndarray  # The point's number.
    corner: np.ndarray  # The flat index of its first tap in the grid.
    weights: np.ndarray  # Those of its taps across the lines, and then along them.


class PlanarNufft(Nufft):
    """A `Nufft` of real pictures. A GPU takes a batch at once, and a CPU one picture a thread.

    A CPU's grid has a line for each frequency across the picture that some point needs, so points
    whose second frequencies all lie between 0 and 1/2 take about half the work.
    """

    def __init__(self, shape: tuple[int, ...], frequencies: Tensor) -> None:
        quarters = (max(4, math.ceil(_OVERSAMPLING * n / 4)) for n in shape)
        sizes = [4 * scipy.fft.next_fast_len(n, real=True) for n in quarters]
        super().__init__(shape, frequencies, sizes, _TAPS, _BETA)
        self._first, last = map(int, self.first_taps(1)[0].aminmax())
        self._lines = last + _TAPS - self._first
        self._pitch = sizes[0] + len(_LANES)  # A line repeats its start, so nothing wraps.

    def forward(self, x: Tensor) -> Tensor:
        if not (kernels := _gpu_kernels(x)):
            return super().forward(x)
        down, across = self.inverse_tapers(x)
        spectra = torch.fft.fft2(torch.view_as_complex(_tapered(x, down, across, self.sizes)))
        return kernels.interpolate(spectra, self._by_cell(x))

    def adjoint(self, values: Tensor) -> Tensor:
        """Map `(batch, points)` to real pictures."""
        if not (kernels := _gpu_kernels(values.real)):
            return super().adjoint(values).real
        grids = kernels.spread(values, self._by_cell(values), self.sizes)
        grids = torch.fft.ifft2(grids, norm="forward")
        return _cropped(grids.real, *self.inverse_tapers(values))

    def prepare_cpu(self, like: Tensor) -> None:
        """Build the tables of the next two methods, so that threads only read them."""
        self.inverse_tapers(like)
        self._visits(like)

    def forward_on_cpu(self, x: Tensor) -> Tensor:
        """`forward`, for one picture."""
        (rows, _), (height, width) = self.shape, self.sizes
        (down, across), (columns, lines) = self.inverse_tapers(x), self._kept()
        grid = buffers.empty((self._lines, self._pitch), x.dtype.to_complex())
        grid[:, rows - rows // 2 : height - rows // 2] = 0
        for source, target in self._row_blocks():
            padded = x.new_zeros(source.stop - source.start, width)
            padded.index_copy_(1, columns, x[source] * down[source, None] * across)
            grid[:, target] = torch.fft.fft(padded).index_select(1, lines).T
        for some in grid.split(max(1, _CACHED // height)):
            some[:, :height] = torch.fft.fft(some[:, :height])
        grid[:, height:] = grid[:, : len(_LANES)]
        values = buffers.empty((len(self.frequencies),), grid.dtype)
        self._run(_interpolate, len(values), grid, values)
        return values

    def adjoint_on_cpu(self, values: Tensor) -> Tensor:
        """`adjoint`, for one picture."""
        (height, width), out = self.sizes, values.real.new_empty(self.shape)
        (down, across), (columns, lines) = self.inverse_tapers(values), self._kept()
        grid = buffers.empty((self._lines, self._pitch), values.dtype)
        self._run(_spread, self._lines, grid, values)
        grid[:, : len(_LANES)] += grid[:, height:]
        for some in grid.split(max(1, _CACHED // height)):
            some[:, :height] = torch.fft.ifft(some[:, :height], norm="forward")
        for target, source in self._row_blocks():
            padded = values.new_zeros(width, source.stop - source.start)
            image = torch.fft.ifft(padded.index_add_(0, lines, grid[:, source]).T, norm="forward")
            image = image.real.index_select(1, columns)
            torch.mul(image * down[target, None], across, out=out[target])
        return out

    def _run(self, loop: Any, count: int, grid: Tensor, values: Tensor) -> None:
        arrays = (array(torch.view_as_real(each)) for each in (grid, values))
        run_range(loop, count, 30 * len(values), self._visits(grid), *arrays)

    def _kept(self) -> tuple[Tensor, Tensor]:
        """Along a row of the whole grid: the places of the picture's columns, and of the lines."""
        lines = torch.arange(self._first, self._first + self._lines, device="cpu")
        return centred(self.shape[1], "cpu") % self.sizes[1], lines % self.sizes[1]

    def _row_blocks(self) -> Iterator[tuple[slice, slice]]:
        """Blocks of rows, and where they lie on a line, whose origin is the middle row."""
        rows, count = self.shape[0], max(1, _CACHED // self.sizes[1])
        middle = rows // 2
        for start, stop, shift in ((0, middle, self.sizes[0] - middle), (middle, rows, -middle)):
            for first in range(start, stop, count):
                last = min(stop, first + count)
                yield slice(first, last), slice(first + shift, last + shift)

    @table
    def _visits(self, like: Tensor) -> _Visits:
        (row, down), (line, across) = self.first_taps(0), self.first_taps(1)
        corner = (line := line - self._first) * self._pitch + row % self.sizes[0]
        strips = (line.numpy() // _STRIP).astype(np.uint16)
        order = torch.from_numpy(np.argsort(strips, kind="stable"))
        del row, line
        weights = buffers.empty((len(order), _TAPS + len(_LANES)), like.dtype)
        pairs = (each[order].split(_CACHED // _TAPS) for each in (across, down))
        for rows, *offsets in zip(weights.split(_CACHED // _TAPS), *pairs, strict=True):
            taps = [weight for each in offsets for weight in self.tap_weights(each)]
            rows[:, : 2 * _TAPS], rows[:, 2 * _TAPS :] = torch.stack(taps).T, 0
        return _Visits(array(order), array(corner[order]), array(weights))

    @table
    def _by_cell(self, like: Tensor) -> tuple[Tensor, ...]:
        """A GPU's table, as `triton_nufft` describes it."""
        (height, width), device = self.sizes, like.device
        (row, down), (column, across) = self.first_taps(0), self.first_taps(1)
        cells = (row % height * width + column % width).to(device, torch.int32)
        order, starts = grouped(cells, height * width)
        offsets = (each.to(device).index_select(0, order) for each in (down, across))
        weights = [weight.to(like) for each in offsets for weight in self.tap_weights(each)]
        return order, cells.index_select(0, order), torch.stack(weights), starts


def _gpu_kernels(like: Tensor) -> gpu.Kernels | None:
    return gpu.kernels(like, "filters.triton_nufft", _example)


@fused
def _tapered(x: Tensor, down: Tensor, across: Tensor, sizes: list[int]) -> Tensor:
    """Place the pictures on grids whose origin is the middle pixel, as real and imaginary parts."""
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
    places = ((np.arange(n) - n // 2) % size for n, size in counts)
    return taken(grids, *places) * down[:, None] * across


def _example(like: Tensor) -> Iterator[Tensor]:
    points = torch.from_numpy(np.random.default_rng(0).random((20, 2)) - 0.5)
    transform = PlanarNufft((5, 6), points)
    yield (y := transform.forward(gpu.random_like(like, 1, 5, 6)))
    yield transform.adjoint(y)


@jit
def _interpolate(
    start: int, stop: int, visits: _Visits, grid: np.ndarray, values: np.ndarray
) -> None:
    """Set the values of those points from the grid."""
    (order, corner, weights), pitch = visits, grid.shape[1]
    for point in range(start, stop):
        total = lanes.zeros(grid, _LANES + _LANES)
        for tap in range(_TAPS):
            line = lanes.load(grid, 2 * (corner[point] + tap * pitch), _LANES + _LANES)
            total = total + weights[point, tap] * line
        along = lanes.load(weights, point * weights.shape[1] + _TAPS, _LANES)
        lanes.store(values, 2 * order[point], lanes.summed(total * lanes.doubled(along)))


@jit
def _spread(start: int, stop: int, visits: _Visits, grid: np.ndarray, values: np.ndarray) -> None:
    """Set those lines of the grid from all the values, so that no two threads write to one cell."""
    (order, corner, weights), pitch = visits, grid.shape[1]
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
