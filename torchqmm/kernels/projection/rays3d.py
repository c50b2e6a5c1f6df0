"""The 3D projector: `entries` defines it in torch, and `trace` is compiled.

In one step along its major axis a ray meets at most 2 × 2 voxels. Along each minor axis a `share`
of the step lies in the lower of the two.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..runtime.dispatch import array
from ..runtime.jit import exact_jit, jit
from ..runtime.threads import run_range
from .rays import FLAT, LINE, SNAP, Rays

_BLOCK = 64  # Steps taken at a time, so that neighbouring rays find their voxels in cache.


def entries(rays: Rays, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The flat voxel indices and float64 weights, as `(rows, bins, n)`, for `Rays.by_row`."""
    source, first, step = rows[:, None].unbind(2)
    centre = first + torch.arange(rays.n_bins, device=rows.device)[:, None] * step
    along = centre - source if rays.divergent else source.expand_as(centre)
    order = (along.abs().argmax(-1, keepdim=True) + torch.arange(3, device=rows.device)) % 3

    def turned(values: Tensor) -> Tensor:  # (rows, bins, major | minor | minor, 1)
        return values.expand_as(centre).gather(-1, order)[..., None]

    strides = (rays.shape[1] * rays.shape[2], rays.shape[2], 1)
    size, count, stride = (
        turned(rows.new_tensor(v)) for v in (rays.pixel_size, rays.shape, strides)
    )
    centre, along = turned(centre), turned(along)
    slope = along / along[:, :, :1]
    length = (slope * size).norm(dim=2)
    intercept, flat = (centre - slope * centre[:, :, :1])[:, :, 1:], slope[:, :, 1:].abs() < FLAT
    intercept = torch.where(flat, (intercept * SNAP).round() / SNAP, intercept)
    slope = torch.where(flat, 0, slope[:, :, 1:])

    major = torch.arange(max(rays.shape), device=rows.device)
    position = intercept + slope * major
    low = position.floor()
    width = slope.abs().clamp(min=FLAT) if rays.model == LINE else 1
    a, b = (0.5 + (low + 0.5 - position) / width).clamp(0, 1).unbind(2)
    both = a * b
    if rays.model == LINE:  # The lower voxel comes first where the slope is positive.
        sign = slope.prod(2)
        both = torch.where(
            sign > 0, a.minimum(b), torch.where(sign < 0, (a + b - 1).clamp(min=0), both)
        )

    voxels, weights = [], []
    for up, share in [
        ((0, 0), both),
        ((0, 1), a - both),
        ((1, 0), b - both),
        ((1, 1), 1 - a - b + both),
    ]:
        index = torch.stack(
            [major.expand_as(a).to(a), low[:, :, 0] + up[0], low[:, :, 1] + up[1]], 2
        )
        inside = ((index >= 0) & (index < count)).all(2)
        voxels.append(torch.where(inside, (index * stride).sum(2), 0).long())
        weights.append(torch.where(inside, share * length, 0))
    return torch.cat(voxels, 2), torch.cat(weights, 2)


def trace(rays: Rays, x: Tensor, transposed: bool, squared: bool) -> Tensor:
    """Map `(batch, voxels)` to `(batch, rays)`, or back."""
    views, work = len(rays.views), rays.n_rays * max(rays.shape)
    out = x.new_zeros(len(x), math.prod(rays.shape) if transposed else rays.n_rays)
    # A zero border spares the loops their tests. Slices are the fastest axis, as a detector
    # column's rays mostly differ in their slice only.
    slices, rows, columns = (size + 3 for size in rays.shape)
    padded = x.new_zeros(rows, columns, slices)
    volume, strides = padded.permute(2, 0, 1)[1:-2, 1:-2, 1:-2], (1, columns * slices, slices)
    for source, target in zip(x, out, strict=True):
        data = array(source if transposed else target).reshape(views, rays.n_rows, rays.n_bins)
        common = rays, padded.numpy().ravel(), strides, data, transposed, squared
        if transposed:
            padded.zero_()
            for major in range(3):  # Threads own different planes, so no two write one voxel.
                run_range(_trace, rays.shape[major], work, 0, views, major, *common)
            target.view(rays.shape).copy_(volume)
        else:
            volume.copy_(source.view(rays.shape))
            run_range(_trace_views, views, work, *common)
    return out


def _trace_views(start: int, stop: int, rays: Rays, *common: object) -> None:
    for major in range(3):
        _trace(0, rays.shape[major], start, stop, major, rays, *common)


@exact_jit
def _aim(
    rays: Rays,
    v: int,
    k: int,
    major: int,
    begin: int,
    end: int,
    table: np.ndarray,
    rows: np.ndarray,
) -> tuple[int, int, int]:
    """Tabulate the rays of detector column `k` that have this major axis and meet these planes.

    Returns how many there are, and the steps that they span.
    """
    view, count, first, last = rays.views[v], 0, end, begin
    along, centre = table[9, :3], table[10, :3]
    # Neighbouring rays write the same voxels; apart in time, they do not wait for each other.
    for offset in range(4):
        for r in range(offset, rays.n_rows, 4):
            for axis in range(3):
                centre[axis] = view[1, axis] + r * view[3, axis] + k * view[2, axis]
                along[axis] = centre[axis] - view[0, axis] if rays.divergent else view[0, axis]
            z, y, x = abs(along[0]), abs(along[1]), abs(along[2])
            if major != (0 if z >= y and z >= x else 1 if y >= x else 2):
                continue
            enter, leave, length = float(begin), float(end), rays.pixel_size[major] ** 2
            for m in range(2):
                axis = (major + 1 + m) % 3
                slope = along[axis] / along[major]
                intercept = centre[axis] - slope * centre[major]
                length += (slope * rays.pixel_size[axis]) ** 2
                if abs(slope) < FLAT:
                    intercept, slope = np.rint(intercept * SNAP) / SNAP, 0.0
                    leave = leave if -1 < intercept < rays.shape[axis] else enter
                else:
                    p, q = (-1 - intercept) / slope, (rays.shape[axis] - intercept) / slope
                    enter, leave = max(enter, min(p, q)), min(leave, max(p, q) + 1)
                table[3 * m, count], table[3 * m + 1, count] = intercept, slope
                table[3 * m + 2, count] = 1 / max(abs(slope), FLAT) if rays.model == LINE else 1
            if enter < leave and length < np.inf:  # Rounding can leave a ray no direction.
                table[6, count] = table[1, count] * table[4, count] if rays.model == LINE else 0
                table[7, count], rows[count] = math.sqrt(length), r
                count, first, last = count + 1, min(first, int(enter)), max(last, math.ceil(leave))
    return count, first, last


@jit
def _trace(
    start: int,
    stop: int,
    first_view: int,
    end_view: int,
    major: int,
    rays: Rays,
    volume: np.ndarray,
    strides: tuple[int, int, int],
    data: np.ndarray,
    transposed: bool,
    squared: bool,
) -> None:
    """Take the steps `start` to `stop` of the rays with this major axis, a column at a time."""
    n, u, real = rays.n_rows, np.uint64, volume.dtype.type
    table, rows, where = np.empty((11, n + 3)), np.empty(n, np.int64), np.empty(n, np.int64)
    sums, shares = np.empty(n, volume.dtype), np.empty((4, n), volume.dtype)
    a_axis, b_axis = (major + 1) % 3, (major + 2) % 3
    a_size, b_size = float(rays.shape[a_axis]), float(rays.shape[b_axis])
    a_stride, b_stride = strides[a_axis], strides[b_axis]
    for v in range(first_view, end_view):
        for begin in range(start, stop, _BLOCK):
            for k in range(rays.n_bins):
                count, first, last = _aim(
                    rays, v, k, major, begin, min(begin + _BLOCK, stop), table, rows
                )
                for r in range(count):
                    table[7, r] **= 2 if squared else 1
                    sums[r] = data[v, rows[r], k] * table[7, r] if transposed else 0
                for i in range(first, last):
                    origin = (i + 1) * strides[major] + a_stride + b_stride
                    _step(
                        count, i, table, a_size, b_size, a_stride, b_stride, origin, where, shares
                    )
                    if squared:
                        for corner in range(4):
                            for r in range(count):
                                shares[corner, r] *= shares[corner, r]
                    if transposed:
                        for r in range(count):
                            at, value = where[r], sums[r]
                            volume[u(at)] += shares[0, r] * value
                            volume[u(at + b_stride)] += shares[1, r] * value
                            volume[u(at + a_stride)] += shares[2, r] * value
                            volume[u(at + a_stride + b_stride)] += shares[3, r] * value
                    else:
                        for r in range(count):
                            at = where[r]
                            sums[r] += (
                                shares[0, r] * volume[u(at)]
                                + shares[1, r] * volume[u(at + b_stride)]
                                + shares[2, r] * volume[u(at + a_stride)]
                                + shares[3, r] * volume[u(at + a_stride + b_stride)]
                            )
                if not transposed:
                    for r in range(count):
                        data[v, rows[r], k] += sums[r] * real(table[7, r])


@exact_jit
def _step(
    count: int,
    i: int,
    table: np.ndarray,
    a_size: float,
    b_size: float,
    a_stride: int,
    b_stride: int,
    origin: int,
    where: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Find each ray's lowest voxel at step `i`, and the shares of its four, in a vector loop."""
    real = shares.dtype.type
    zero, one = real(0), real(1)
    for r in range(count):
        p = min(max(table[0, r] + table[1, r] * i, -1.0), a_size)
        q = min(max(table[3, r] + table[4, r] * i, -1.0), b_size)
        p_low, q_low = np.floor(p), np.floor(q)
        a = min(max(real(0.5 + (p_low + 0.5 - p) * table[2, r]), zero), one)
        b = min(max(real(0.5 + (q_low + 0.5 - q) * table[5, r]), zero), one)
        both = (
            min(a, b) if table[6, r] > 0 else max(a + b - one, zero) if table[6, r] < 0 else a * b
        )
        where[r] = origin + int(p_low * a_stride + q_low * b_stride)
        shares[0, r], shares[1, r] = both, a - both
        shares[2, r], shares[3, r] = b - both, (one - a) - (b - both)
