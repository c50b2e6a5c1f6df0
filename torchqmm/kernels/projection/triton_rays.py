"""Ray tracing on a GPU. Each ray gathers its voxels, and each voxel gathers its rays.

Both read the rays from one table and weigh with one function, so each is the other's exact adjoint.
The table is worked out in float64. For float32 data it holds positions as 64-bit fixed-point
numbers, which are as accurate, and which a GPU with little float64 adds at full speed.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ..runtime.triton_launch import kernel, launch_tiles, tile, unit
from . import rays as models
from .rays import Rays
from .rays2d import strip_span

_FLAT, _SNAP = tl.constexpr(models.FLAT), tl.constexpr(models.SNAP)
_LINE, _LINEAR, _STRIP = map(tl.constexpr, (models.LINE, models.LINEAR, models.STRIP))
# Bits after the point; one, and a half, in that form; and the bits beyond the first 32 of them.
_POINT, _ONE, _HALF, _SPARE = map(tl.constexpr, (44, 2.0**44, 2**43, 12))


class Tracer:
    """Maps `(batch, voxels)` to `(batch, rays)` and back. An image is a volume of one slice."""

    def __init__(self, rays: Rays, like: Tensor) -> None:
        missing = 3 - len(rays.shape)
        self._rays, self._shape = rays, (1,) * missing + rays.shape
        views = np.pad(rays.views, ((0, 0), (0, missing), (missing, 0)))
        self._views = torch.from_numpy(views).to(like.device)
        self._size = like.new_tensor((1.0,) * missing + rays.pixel_size, dtype=torch.float64)
        self._matrices = torch.from_numpy(rays.matrices()).to(like)
        self._span = strip_span(rays) if rays.model == models.STRIP else 1
        self._flags = rays.model, bool(missing), rays.divergent
        self._count = max(1, models.TABULATED // (rays.n_rows * rays.n_bins))
        self._kept = self._table(0) if self._count >= len(views) else None

    def apply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        rays, voxels = self._rays, math.prod(self._shape)
        out = x.new_empty(len(x), voxels if transposed else rays.n_rays)
        volume, data = (out, x.contiguous()) if transposed else (x.contiguous(), out)
        for first, (lines, facts) in self._tables():
            count, view = lines.shape[1], rays.n_rows * rays.n_bins
            some = data[:, first * view :]
            common = volume, some, lines, facts, count, rays.n_rays, *self._shape
            flags = *self._flags, squared
            if transposed:
                views = self._matrices[first:], count // view, rays.n_rows, rays.n_bins, first
                launch_tiles(_backproject, len(x), voxels, *common, *views, *flags)
            else:
                taps = min(self._span, max(self._shape))
                launch_tiles(_project, len(x), count, *common, voxels, taps, *flags)
        return out

    def _tables(self) -> Iterator[tuple[int, tuple[Tensor, Tensor]]]:
        for first in range(0, len(self._views), self._count):
            yield first, self._kept or self._table(first)

    def _table(self, first: int) -> tuple[Tensor, Tensor]:
        rays, like, views = self._rays, self._matrices, self._views[first : first + self._count]
        count = len(views) * rays.n_rows * rays.n_bins
        wide = torch.int64 if like.dtype == torch.float32 else torch.float64
        table = like.new_empty(4, count, dtype=wide), like.new_empty(10, count)
        sizes = rays.n_rows, rays.n_bins, *self._shape, self._span
        launch_tiles(_aim, 1, count, *table, views, self._size, *sizes, *self._flags)
        return table


@triton.jit
def _turn(
    major: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor, planar: tl.constexpr
) -> tl.tensor:
    """Reorder three values as those along the major axis and along the two minor ones."""
    first = tl.where(major == 0, z, tl.where(major == 1, y, x))
    if planar:
        second, third = tl.where(major == 1, x, y), z
    else:
        second = tl.where(major == 0, y, tl.where(major == 1, x, z))
        third = tl.where(major == 0, x, tl.where(major == 1, z, y))
    return first, second, third


@triton.jit
def _follow(at_major: tl.tensor, at_minor: tl.tensor, run: tl.tensor, rise: tl.tensor) -> tl.tensor:
    slope = rise / run
    intercept, flat = at_minor - slope * at_major, tl.abs(slope) < _FLAT
    snapped = tl.floor(intercept * _SNAP + 0.5) / _SNAP
    return tl.where(flat, snapped, intercept), tl.where(flat, 0, slope)


@triton.jit
def _clip(
    enter: tl.tensor, leave: tl.tensor, p0: tl.tensor, p1: tl.tensor, n: tl.tensor, by: tl.tensor
) -> tl.tensor:
    """Narrow a range to the steps at which a line is within `by` of an axis's voxels."""
    slope = tl.where(p1 == 0, _FLAT, p1)
    a, b = (-0.5 - by - p0) / slope, (n - 0.5 + by - p0) / slope
    return tl.maximum(enter, tl.minimum(a, b)), tl.minimum(leave, tl.maximum(a, b) + 1)


@triton.jit
def _put(at: tl.tensor, value: tl.tensor, live: tl.tensor) -> None:
    if at.dtype.element_ty == tl.int64:
        value = tl.floor(tl.minimum(tl.maximum(value, -(2.0**18)), 2.0**18) * _ONE + 0.5)
    tl.store(at, value.to(at.dtype.element_ty), mask=live)


@kernel
def _aim(
    lines: tl.tensor,
    facts: tl.tensor,
    views: tl.tensor,
    size: tl.tensor,
    n_rows: tl.tensor,
    n_bins: tl.tensor,
    nz: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    span: tl.tensor,
    model: tl.constexpr,
    planar: tl.constexpr,
    divergent: tl.constexpr,
    items: tl.tensor,
    count: tl.tensor,
    height: tl.constexpr,
) -> None:
    """Tabulate each ray as two lines, p and q: along the minor axes, or a strip's two edges."""
    _, ray, live = tile(items, count, height)
    view, row, k = views + 12 * (ray // n_bins // n_rows), ray // n_bins % n_rows, ray % n_bins
    sz, sy, sx = tl.load(view), tl.load(view + 1), tl.load(view + 2)
    uz, uy, ux = tl.load(view + 6), tl.load(view + 7), tl.load(view + 8)
    cz = tl.load(view + 3) + row * tl.load(view + 9) + k * uz
    cy = tl.load(view + 4) + row * tl.load(view + 10) + k * uy
    cx = tl.load(view + 5) + row * tl.load(view + 11) + k * ux
    if divergent:
        dz, dy, dx = cz - sz, cy - sy, cx - sx
    else:
        dz, dy, dx = sz, sy, sx
    az, ay, ax = tl.abs(dz), tl.abs(dy), tl.abs(dx)
    major = tl.where((az >= ay) & (az >= ax), 0, tl.where(ay >= ax, 1, 2))
    c0, c1, c2 = _turn(major, cz, cy, cx, planar)
    d0, d1, d2 = _turn(major, dz, dy, dx, planar)
    n0, n1, n2 = _turn(major, nz, ny, nx, planar)
    h0, h1, h2 = _turn(major, tl.load(size), tl.load(size + 1), tl.load(size + 2), planar)
    length = tl.sqrt(d0 * h0 * d0 * h0 + d1 * h1 * d1 * h1 + d2 * h2 * d2 * h2)
    if model == _STRIP:
        u0, u1, _ = _turn(major, uz / 2, uy / 2, ux / 2, planar)
        fans = 1 if divergent else 0
        p0, p1 = _follow(c0 - u0, c1 - u1, d0 - fans * u0, d1 - fans * u1)
        q0, q1 = _follow(c0 + u0, c1 + u1, d0 + fans * u0, d1 + fans * u1)
        scale = length / tl.abs(dy * ux - dx * uy)
        # The source, and a voxel's sides over the ray's length: the strip widens along it.
        _put(facts + 6 * count + ray, c0 - d0, live)
        _put(facts + 7 * count + ray, c1 - d1, live)
        _put(facts + 8 * count + ray, h0 / length, live)
        _put(facts + 9 * count + ray, h1 / length, live)
    else:
        p0, p1 = _follow(c0, c1, d0, d1)
        q0, q1 = _follow(c0, c2, d0, d2)
        scale = length / tl.abs(d0)
    enter, leave = _clip(tl.zeros_like(p0), n0.to(tl.float64), p0, p1, n1, span)
    if not planar:
        enter, leave = _clip(enter, leave, q0, q1, n2, span)
    _put(lines + ray, p0, live)
    _put(lines + count + ray, p1, live)
    _put(lines + 2 * count + ray, q0, live)
    _put(lines + 3 * count + ray, q1, live)
    _put(facts + ray, major, live)
    _put(facts + count + ray, p1, live)
    _put(facts + 2 * count + ray, q1, live)
    _put(facts + 3 * count + ray, scale, live)
    _put(facts + 4 * count + ray, tl.where(enter < leave, tl.floor(enter), 2.0**20), live)
    _put(facts + 5 * count + ray, tl.where(enter < leave, tl.ceil(leave), 0), live)


@triton.jit
def _line(lines: tl.tensor, facts: tl.tensor, count: tl.tensor, which: tl.constexpr) -> tl.tensor:
    """Load a line's intercept and slope, and the slope again in the data's precision."""
    at = lines + 2 * which * count
    return tl.load(at), tl.load(at + count), tl.load(facts + (1 + which) * count)


@triton.jit
def _locate(intercept: tl.tensor, slope: tl.tensor, i: tl.tensor) -> tl.tensor:
    """The voxel at or below the line, and how far the line is beyond that voxel's far edge."""
    if intercept.dtype == tl.int64:
        position = intercept + slope * i
        low = (position >> _POINT).to(tl.int32)
        beyond = ((position - _HALF) >> _SPARE).to(tl.int32)
        beyond = beyond.to(tl.float32) * 2.0**-32
    else:
        position = tl.fma(slope, i.to(tl.float64) + tl.zeros_like(slope), intercept)
        low = tl.floor(tl.minimum(tl.maximum(position, -(2.0**30)), 2.0**30)).to(tl.int32)
        beyond = position - low - 0.5
    return low, beyond


@triton.jit
def _share(beyond: tl.tensor, slope: tl.tensor, model: tl.constexpr) -> tl.tensor:
    """The share of a step that lies in the lower of two voxels."""
    return unit(
        0.5 - (beyond * (1 / tl.maximum(tl.abs(slope), _FLAT)) if model == _LINE else beyond)
    )


@triton.jit
def _corner(
    a: tl.tensor, b: tl.tensor, sign: tl.tensor, j: tl.tensor, m: tl.tensor, model: tl.constexpr
) -> tl.tensor:
    """The share of one of four voxels; j and m are true for the lower along each axis."""
    both = a * b
    if model == _LINE:
        both = tl.where(sign > 0, tl.minimum(a, b), tl.where(sign < 0, unit(a + b - 1), both))
    return tl.where(j, tl.where(m, both, a - both), tl.where(m, b - both, (1 - a) - (b - both)))


@triton.jit
def _area(offset: tl.tensor, slope: tl.tensor) -> tl.tensor:
    entering = tl.maximum(tl.abs(slope) / 2 - tl.abs(offset), 0)
    leaving = tl.maximum(tl.abs(slope) / 2 - tl.abs(offset - 1), 0)
    inverse = 0.5 / tl.maximum(tl.abs(slope), _FLAT)
    return unit(offset) + (entering * entering - leaving * leaving) * inverse


@triton.jit
def _widening(
    i: tl.tensor, j: tl.tensor, s0: tl.tensor, s1: tl.tensor, h0: tl.tensor, h1: tl.tensor
) -> tl.tensor:
    down, across = (i - s0) * h0, (j - s1) * h1
    return 1 / tl.sqrt(down * down + across * across)


@triton.jit
def _weighed(at: tl.tensor, weight: tl.tensor, live: tl.tensor, squared: tl.constexpr) -> tl.tensor:
    weight = tl.where(live, weight, 0)
    return (weight * weight if squared else weight) * tl.load(at, mask=weight > 0, other=0)


@kernel
def _project(
    volume: tl.tensor,
    data: tl.tensor,
    lines: tl.tensor,
    facts: tl.tensor,
    count: tl.tensor,
    n_rays: tl.tensor,
    nz: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    voxels: tl.tensor,
    span: tl.tensor,
    model: tl.constexpr,
    planar: tl.constexpr,
    divergent: tl.constexpr,
    squared: tl.constexpr,
    items: tl.tensor,
    entries: tl.tensor,
    height: tl.constexpr,
) -> None:
    item, ray, live = tile(items, entries, height)
    lines, facts, volume = lines + ray, facts + ray, volume + item * voxels
    major, scale, one = tl.load(facts), tl.load(facts + 3 * count), tl.full([], 1, voxels.dtype)
    n0, n1, n2 = _turn(major, nz, ny, nx, planar)
    t0, t1, t2 = _turn(major, one * ny * nx, one * nx, one, planar)
    p0, p1, p_slope = _line(lines, facts, count, 0)
    q0, q1, q_slope = _line(lines, facts, count, 1)
    s0, s1 = tl.load(facts + 6 * count), tl.load(facts + 7 * count)
    h0, h1 = tl.load(facts + 8 * count), tl.load(facts + 9 * count)
    enter, leave = tl.min(tl.load(facts + 4 * count)), tl.max(tl.load(facts + 5 * count))
    total = tl.zeros(live.shape, scale.dtype)
    for i in range(enter.to(tl.int32), leave.to(tl.int32)):
        i = tl.full([], i, tl.int32)
        j, p = _locate(p0, p1, i)
        m, q = _locate(q0, q1, i)
        if model == _STRIP:
            lowest = tl.minimum(p - tl.abs(p_slope) / 2, (m - j) + q - tl.abs(q_slope) / 2)
            first = tl.maximum(j + 1 + tl.floor(lowest).to(tl.int32), 0)
            for tap in range(span):
                k = first + tap
                area = _area((j + 1 - k) + p, p_slope) - _area((m + 1 - k) + q, q_slope)
                weight = scale * tl.abs(area)
                if divergent:
                    weight *= _widening(i, k, s0, s1, h0, h1)
                inside = (i < n0) & (k >= 0) & (k < n1)
                total += _weighed(volume + (i * t0 + k * t1), weight, inside, squared)
        else:
            a, b = _share(p, p_slope, model), _share(q, q_slope, model)
            for up in tl.static_range(2):
                at, inside = i * t0 + (j + up) * t1, (i < n0) & (j + up >= 0) & (j + up < n1)
                if planar:
                    total += _weighed(volume + at, scale * (1 - a if up else a), inside, squared)
                else:
                    for on in tl.static_range(2):
                        weight = scale * _corner(a, b, p_slope * q_slope, up == 0, on == 0, model)
                        within = inside & (m + on >= 0) & (m + on < n2)
                        total += _weighed(volume + (at + (m + on) * t2), weight, within, squared)
    tl.store(data + item * n_rays + ray, total, mask=live)


@triton.jit
def _reach(gz: tl.tensor, gy: tl.tensor, gx: tl.tensor, model: tl.constexpr) -> tl.tensor:
    """The most that a gradient gains between a voxel's centre and a ray that gives it weight."""
    gz, gy, gx = tl.abs(gz), tl.abs(gy), tl.abs(gx)
    if model != _LINEAR:
        reach = (gz + gy + gx) / 2
    else:
        reach = gz + gy + gx - tl.minimum(gz, tl.minimum(gy, gx))
    return reach


@triton.jit
def _shadow(
    matrix: tl.tensor,
    which: tl.constexpr,
    z: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    n: tl.tensor,
    model: tl.constexpr,
    planar: tl.constexpr,
) -> tl.tensor:
    """The first and the last of n bins, or rows, whose rays may meet a voxel."""
    wz, wy, wx = tl.load(matrix), tl.load(matrix + 1), tl.load(matrix + 2)
    row = matrix + 4 * which
    uz, uy, ux = tl.load(row), tl.load(row + 1), tl.load(row + 2)
    w = wz * z + wy * y + wx * x + tl.load(matrix + 3)
    u = (uz * z + uy * y + ux * x + tl.load(row + 3)) / w
    gy, gx = uy - u * wy, ux - u * wx
    if planar and model == _LINEAR:
        reach = tl.maximum(tl.abs(gy), tl.abs(gx))
    else:
        reach = _reach(uz - u * wz, gy, gx, model)
    nearest = tl.abs(w) - _reach(wz, wy, wx, model)  # If not positive, it lies beside the source.
    reach = reach / nearest * 1.001 + (0.51 if model == _STRIP else 0.01) + 4e-6 * n
    first = tl.where(nearest > 0, tl.minimum(tl.maximum(tl.ceil(u - reach), 0), n), 0)
    last = tl.where(nearest > 0, tl.maximum(tl.minimum(tl.floor(u + reach), n - 1), -1), n - 1)
    return first.to(tl.int32), last.to(tl.int32)


@kernel
def _backproject(
    volume: tl.tensor,
    data: tl.tensor,
    lines: tl.tensor,
    facts: tl.tensor,
    count: tl.tensor,
    n_rays: tl.tensor,
    nz: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    matrices: tl.tensor,
    n_views: tl.tensor,
    n_rows: tl.tensor,
    n_bins: tl.tensor,
    earlier: tl.tensor,
    model: tl.constexpr,
    planar: tl.constexpr,
    divergent: tl.constexpr,
    squared: tl.constexpr,
    items: tl.tensor,
    voxels: tl.tensor,
    height: tl.constexpr,
) -> None:
    """Backproject these views, and add them to what the `earlier` views gave."""
    item, voxel, live = tile(items, voxels, height)
    volume, data = volume + item * voxels + voxel, data + item * n_rays
    z, y, x = (voxel // nx // ny).to(tl.int32), (voxel // nx % ny).to(tl.int32), voxel % nx
    x = x.to(tl.int32)
    total = tl.load(volume, mask=live & (earlier > 0), other=0)
    at_z, at_y, at_x = z.to(total.dtype), y.to(total.dtype), x.to(total.dtype)
    for view in range(n_views):
        matrix = matrices + 12 * view
        left, right = _shadow(matrix, 1, at_z, at_y, at_x, n_bins, model, planar)
        if planar:
            low, high, rows = 0, 0, 1
        else:
            low, high = _shadow(matrix, 2, at_z, at_y, at_x, n_rows, model, planar)
            rows = tl.max(high - low) + 1
        bins = tl.max(right - left) + 1
        for r in range(rows):
            for k in range(bins):
                seen = (low + r <= high) & (left + k <= right)
                ray = tl.where(seen, (view * n_rows + low + r) * n_bins + left + k, 0)
                own = facts + ray
                i, j, m = _turn(tl.load(own), z, y, x, planar)
                p0, p1, p_slope = _line(lines + ray, own, count, 0)
                q0, q1, q_slope = _line(lines + ray, own, count, 1)
                p_low, p = _locate(p0, p1, i)
                q_low, q = _locate(q0, q1, i)
                if model == _STRIP:
                    area = _area((p_low + 1 - j) + p, p_slope) - _area((q_low + 1 - j) + q, q_slope)
                    weight = tl.load(own + 3 * count) * tl.abs(area)
                    if divergent:
                        s0, s1 = tl.load(own + 6 * count), tl.load(own + 7 * count)
                        h0, h1 = tl.load(own + 8 * count), tl.load(own + 9 * count)
                        weight *= _widening(i, j, s0, s1, h0, h1)
                else:
                    a = _share(p, p_slope, model)
                    seen &= (j == p_low) | (j == p_low + 1)
                    if planar:
                        share = tl.where(j == p_low, a, 1 - a)
                    else:
                        b = _share(q, q_slope, model)
                        share = _corner(a, b, p_slope * q_slope, j == p_low, m == q_low, model)
                        seen &= (m == q_low) | (m == q_low + 1)
                    weight = tl.load(own + 3 * count) * share
                total += _weighed(data + ray, weight, seen, squared)
    tl.store(volume, total, mask=live)
