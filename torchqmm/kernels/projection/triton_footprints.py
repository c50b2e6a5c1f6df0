"""`footprints` on a GPU: each voxel gathers its pixels, and each pixel its voxels.

The upright detector is `(batch, views, rows, bins)`. A thread takes one column of voxels, or one
bin, in a few slices or rows, so that it finds the footprint across the bins once for them all.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..runtime.triton_launch import kernel, launch_tiles, tile
from .footprints import Layout


def project(
    volumes: Tensor, detector: Tensor, matrices: Tensor, layout: Layout, slices_a_row: int
) -> None:
    batch, views, rows, bins = detector.shape
    sizes = *volumes.shape[1:], views, rows, bins, slices_a_row
    arguments = detector, volumes, matrices, *sizes, not layout.n_rows, *layout[2:]
    launch_tiles(_project, batch * rows, views * bins, *arguments)


def backproject(
    volumes: Tensor,
    detector: Tensor,
    matrices: Tensor,
    layout: Layout,
    taps: tuple[int, int],
    adding: bool,
) -> None:
    batch, slices, rows, columns = volumes.shape
    sizes = slices, columns, *detector.shape[1:], *taps, int(adding)
    arguments = volumes, detector, matrices, *sizes, not layout.n_rows, *layout[2:]
    launch_tiles(_backproject, batch * slices, rows * columns, *arguments)


@triton.jit
def _row(matrix: tl.tensor, which: tl.constexpr) -> tl.tensor:
    """Load a row of the matrix: its factors of y, of x and of one."""
    row = matrix + 4 * which
    return tl.load(row + 1), tl.load(row + 2), tl.load(row + 3)


@triton.jit
def _affine(y: tl.tensor, x: tl.tensor, a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tl.tensor:
    """Compute a y + b x + c in one fixed order, since both kernels must round alike."""
    return tl.fma(a, y, tl.fma(b, x, c))


@triton.jit
def _across(
    w: tl.tensor,
    u: tl.tensor,
    wy: tl.tensor,
    wx: tl.tensor,
    uy: tl.tensor,
    ux: tl.tensor,
    power: tl.constexpr,
) -> tl.tensor:
    """The footprint's start, width and height, and 1 / w, given w and w times the bin."""
    inverse = 1 / w
    width = tl.maximum(tl.abs(uy - u * inverse * wy), tl.abs(ux - u * inverse * wx)) * inverse
    gain = (inverse * inverse if power == 2 else inverse) / width
    return tl.fma(u, inverse, 0.5 - width / 2), width, gain, inverse


@triton.jit
def _overlap(offset: tl.tensor, size: tl.tensor) -> tl.tensor:
    """The overlap of a unit cell with a span that starts `offset` into it."""
    return tl.maximum(tl.minimum(offset + size, 1) - tl.maximum(offset, 0), 0)


@triton.jit
def _weighed(at: tl.tensor, weight: tl.tensor, live: tl.tensor, squared: tl.constexpr) -> tl.tensor:
    value = tl.load(at, mask=live & (weight > 0), other=0)
    return (weight * weight if squared else weight) * value


@kernel
def _backproject(
    volumes: tl.tensor,
    detector: tl.tensor,
    matrices: tl.tensor,
    nz: tl.tensor,
    nx: tl.tensor,
    n_views: tl.tensor,
    n_rows: tl.tensor,
    n_bins: tl.tensor,
    bin_taps: tl.tensor,
    row_taps: tl.tensor,
    adding: tl.tensor,
    planar: tl.constexpr,
    power: tl.constexpr,
    squared: tl.constexpr,
    items: tl.tensor,
    columns: tl.tensor,
    height: tl.constexpr,
) -> None:
    item, column, live = tile(items, columns, height)
    volumes += item * columns + column
    total = tl.load(volumes, mask=live & (adding > 0), other=0)
    y, x = (column // nx).to(total.dtype), (column % nx).to(total.dtype)
    z = (item % nz).to(tl.int32).to(total.dtype)
    detector += item // nz * n_views * n_rows * n_bins
    for view in range(n_views):
        matrix = matrices + 12 * view
        wy, wx, w1 = _row(matrix, 0)
        uy, ux, u1 = _row(matrix, 1)
        vy, vx, v1 = _row(matrix, 2)
        w, u = _affine(y, x, wy, wx, w1), _affine(y, x, uy, ux, u1)
        low, width, gain, inverse = _across(w, u, wy, wx, uy, ux, power)
        step = tl.load(matrix + 8) * inverse
        if not planar:
            foot = tl.fma(_affine(y, x, vy, vx, v1), inverse, 0.5 - step / 2)
            bottom, gain = tl.fma(step, z, foot), gain / step
        for tap in range(bin_taps):
            k = tl.floor(low) + tap
            weight, inside = gain * _overlap(low - k, width), (k >= 0) & (k < n_bins)
            at = view * n_rows * n_bins + k.to(tl.int32)
            if planar:
                total += _weighed(detector + at, weight, inside, squared)
            else:
                for up in range(row_taps):
                    r = tl.floor(bottom) + up
                    share, within = _overlap(bottom - r, step), inside & (r >= 0) & (r < n_rows)
                    place = detector + (at + r.to(tl.int32) * n_bins)
                    total += _weighed(place, weight * share, within, squared)
    tl.store(volumes, total, mask=live)


@kernel
def _project(
    detector: tl.tensor,
    volumes: tl.tensor,
    matrices: tl.tensor,
    nz: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    n_views: tl.tensor,
    n_rows: tl.tensor,
    n_bins: tl.tensor,
    slice_taps: tl.tensor,
    planar: tl.constexpr,
    power: tl.constexpr,
    squared: tl.constexpr,
    items: tl.tensor,
    entries: tl.tensor,
    height: tl.constexpr,
) -> None:
    item, entry, live = tile(items, entries, height)
    view, matrix = entry // n_bins, matrices + 12 * (entry // n_bins)
    wy, wx, w1 = _row(matrix, 0)
    uy, ux, u1 = _row(matrix, 1)
    vy, vx, v1 = _row(matrix, 2)
    rise = tl.load(matrix + 8)
    k, r = (entry % n_bins).to(w1.dtype), (item % n_rows).to(tl.int32).to(w1.dtype)

    # The columns that fall on the bin's centre lie on the line ay y + ax x + a1 = 0.
    ay, ax, a1 = uy - k * wy, ux - k * wx, u1 - k * w1
    upright = tl.abs(ax) >= tl.abs(ay)
    steep, n0, n1 = tl.where(upright, ax, ay), tl.where(upright, ny, nx), tl.where(upright, nx, ny)
    slope, intercept = -tl.where(upright, ay, ax) / steep, -a1 / steep
    # How far from it a footprint can still touch the bin, at the deepest corner.
    ey, ex, deepening = wy * (ny - 1), wx * (nx - 1), tl.maximum(tl.abs(wy), tl.abs(wx))
    near = w1 + tl.minimum(ey, 0) + tl.minimum(ex, 0)
    far = w1 + tl.maximum(ey, 0) + tl.maximum(ex, 0)
    room = tl.abs(steep) * (1 - deepening / near / 2)
    reach = tl.where(room > 0, (far + tl.abs(steep)) / 2 / room + 0.01, 2.0**20)
    taps = tl.max(tl.minimum(tl.floor(2 * reach) + 1, n1)).to(tl.int32)
    rate = tl.where(tl.abs(slope) < 1e-9, 1e-9, slope)
    a, b = (-1 - reach - intercept) / rate, (n1 + reach - intercept) / rate
    enter = tl.min(tl.minimum(tl.maximum(tl.minimum(a, b), 0), n0)).to(tl.int32)
    leave = tl.max(tl.minimum(tl.maximum(tl.maximum(a, b) + 1, 0), n0)).to(tl.int32)

    volumes += item // n_rows * nz * ny * nx
    total, plane = tl.zeros(live.shape, w1.dtype), ny * nx
    for i in range(enter, leave):
        first = tl.maximum(tl.ceil(intercept + slope * i - reach), 0)
        for tap in range(taps):
            j = tl.minimum(first + tap, n1 - 1)
            inside, at = (i < n0) & (first + tap < n1), tl.minimum(i, n0 - 1).to(j.dtype)
            y, x = tl.where(upright, at, j), tl.where(upright, j, at)
            w, u = _affine(y, x, wy, wx, w1), _affine(y, x, uy, ux, u1)
            low, width, gain, inverse = _across(w, u, wy, wx, uy, ux, power)
            column = volumes + (y.to(tl.int32) * nx + x.to(tl.int32))
            if planar:
                total += _weighed(column, gain * _overlap(low - k, width), inside, squared)
            else:
                step = rise * inverse
                foot = tl.fma(_affine(y, x, vy, vx, v1), inverse, 0.5 - step / 2)
                weight = gain / step * _overlap(low - k, width)
                lowest = tl.floor((r - foot) * (1 / step))
                for up in range(slice_taps):
                    z = lowest + up
                    share = _overlap(tl.fma(step, z, foot) - r, step)
                    place = column + z.to(tl.int32).to(tl.int64) * plane
                    total += _weighed(place, weight * share, inside & (z >= 0) & (z < nz), squared)
    place = ((item // n_rows * n_views + view) * n_rows + item % n_rows) * n_bins + entry % n_bins
    tl.store(detector + place, total, mask=live)
