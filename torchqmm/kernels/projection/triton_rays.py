"""Ray tracing on a GPU.

Offsets are 64-bit. Ray positions are float64 whatever the data's precision, as on the CPU.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..runtime.triton_launch import launch, on_device
from . import rays as models
from .rays import Rays
from .rays2d import strip_span

_FLAT, _SNAP = tl.constexpr(models.FLAT), tl.constexpr(models.SNAP)
_LINE, _STRIP = tl.constexpr(models.LINE), tl.constexpr(models.STRIP)


def trace(rays: Rays, views: Tensor, x: Tensor, transposed: bool, squared: bool) -> Tensor:
    """Map `(batch, voxels)` to `(batch, rays)`, or back. An image is a volume of one slice."""
    missing = 3 - len(rays.shape)
    views = torch.nn.functional.pad(views, (missing, 0, 0, missing)).contiguous()
    shape, voxels = (1,) * missing + rays.shape, math.prod(rays.shape)
    size = on_device((1.0,) * missing + rays.pixel_size, x.device, torch.float64)
    span = strip_span(rays) if rays.model == models.STRIP else 0
    out = x.new_zeros(len(x), voxels if transposed else rays.n_rays)
    volume, data = (out, x.contiguous()) if transposed else (x.contiguous(), out)
    counts = rays.n_rays, rays.n_rows, rays.n_bins, *shape, max(shape), span
    flags = rays.model, rays.divergent, transposed, squared
    launch(_trace, len(x) * rays.n_rays, volume, data, views, size, *counts, *flags)
    return out


@triton.jit
def _turn(major: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """Along the major axis, and along the two that follow it."""
    return (
        tl.where(major == 0, z, tl.where(major == 1, y, x)),
        tl.where(major == 0, y, tl.where(major == 1, x, z)),
        tl.where(major == 0, x, tl.where(major == 1, z, y)),
    )


@triton.jit
def _follow(at_major: tl.tensor, at_minor: tl.tensor, run: tl.tensor, rise: tl.tensor) -> tl.tensor:
    slope = rise / run
    intercept, flat = at_minor - slope * at_major, tl.abs(slope) < _FLAT
    return tl.where(flat, tl.floor(intercept * _SNAP + 0.5) / _SNAP, intercept), tl.where(
        flat, 0, slope
    )


@triton.jit
def _unit(value: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(value, 0), 1)


@triton.jit
def _area(offset: tl.tensor, slope: tl.tensor) -> tl.tensor:
    entering = tl.maximum(slope / 2 - tl.abs(offset), 0)
    leaving = tl.maximum(slope / 2 - tl.abs(offset - 1), 0)
    return _unit(offset) + (entering * entering - leaving * leaving) / (
        2 * tl.maximum(slope, _FLAT)
    )


@triton.jit
def _visit(
    at: tl.tensor,
    weight: tl.tensor,
    live: tl.tensor,
    value: tl.tensor,
    transposed: tl.constexpr,
    squared: tl.constexpr,
) -> tl.tensor:
    """Add the ray's value to a voxel, or the voxel's to the ray."""
    weight = (weight * weight if squared else weight).to(value.dtype)
    live &= weight > 0
    if transposed:
        tl.atomic_add(at, weight * value, mask=live, sem="relaxed")
    else:
        value += tl.where(live, weight * tl.load(at, mask=live, other=0), 0)
    return value


@triton.jit(
    do_not_specialize=["total", "n_rays", "n_rows", "n_bins", "nz", "ny", "nx", "steps", "span"]
)
def _trace(
    total: tl.tensor,
    volume: tl.tensor,
    data: tl.tensor,
    views: tl.tensor,
    size: tl.tensor,
    n_rays: tl.tensor,
    n_rows: tl.tensor,
    n_bins: tl.tensor,
    nz: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    steps: tl.tensor,
    span: tl.tensor,
    model: tl.constexpr,
    divergent: tl.constexpr,
    transposed: tl.constexpr,
    squared: tl.constexpr,
    block: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    live, ray = index < total, index % n_rays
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
    one = tl.full([block], 1, tl.int64)
    c0, c1, c2 = _turn(major, cz, cy, cx)
    d0, d1, d2 = _turn(major, dz, dy, dx)
    n0, n1, n2 = _turn(major, nz, ny, nx)
    t0, t1, t2 = _turn(major, one * ny * nx, one * nx, one)
    h0, h1, h2 = _turn(major, tl.load(size), tl.load(size + 1), tl.load(size + 2))
    length = tl.sqrt(d0 * h0 * d0 * h0 + d1 * h1 * d1 * h1 + d2 * h2 * d2 * h2)
    volume += index // n_rays * nz * ny * nx
    value = tl.load(data + index, mask=live, other=0)

    if model == _STRIP:  # Only in 2D, where the one minor axis is the row or the column.
        upright = major == 1
        u0, u1 = tl.where(upright, uy, ux) / 2, tl.where(upright, ux, uy) / 2
        c1, d1 = tl.where(upright, c1, c2), tl.where(upright, d1, d2)
        n1, t1, h1 = tl.where(upright, n1, n2), tl.where(upright, t1, t2), tl.where(upright, h1, h2)
        fans = 1 if divergent else 0
        p0, p1 = _follow(c0 - u0, c1 - u1, d0 - fans * u0, d1 - fans * u1)
        q0, q1 = _follow(c0 + u0, c1 + u1, d0 + fans * u0, d1 + fans * u1)
        scale = length / tl.abs(dy * ux - dx * uy)
        for i in range(steps):
            p, q = p0 + p1 * i + 0.5, q0 + q1 * i + 0.5
            low = tl.floor(tl.minimum(p - tl.abs(p1) / 2, q - tl.abs(q1) / 2))
            for offset in range(span):
                j = low + offset
                weight = scale * tl.abs(_area(p - j, tl.abs(p1)) - _area(q - j, tl.abs(q1)))
                if divergent:
                    down, across = (i - c0 + d0) * h0, (j - c1 + d1) * h1
                    weight *= length / tl.sqrt(down * down + across * across)
                inside = live & (i < n0) & (j >= 0) & (j < n1)
                value = _visit(
                    volume + i * t0 + j.to(tl.int64) * t1,
                    weight,
                    inside,
                    value,
                    transposed,
                    squared,
                )
    else:
        p0, p1 = _follow(c0, c1, d0, d1)
        q0, q1 = _follow(c0, c2, d0, d2)
        step = (length / tl.abs(d0)).to(value.dtype)
        p_inverse = 1 / tl.maximum(tl.abs(p1), _FLAT) if model == _LINE else 1.0
        q_inverse = 1 / tl.maximum(tl.abs(q1), _FLAT) if model == _LINE else 1.0
        sign = p1 * q1
        for i in range(steps):
            p, q = p0 + p1 * i, q0 + q1 * i
            p_low, q_low = tl.floor(p), tl.floor(q)
            a = _unit((0.5 + (p_low + 0.5 - p) * p_inverse).to(value.dtype))
            b = _unit((0.5 + (q_low + 0.5 - q) * q_inverse).to(value.dtype))
            both = a * b
            if model == _LINE:
                both = tl.where(
                    sign > 0, tl.minimum(a, b), tl.where(sign < 0, _unit(a + b - 1), both)
                )
            j, m = p_low.to(tl.int64), q_low.to(tl.int64)
            at, here = volume + i * t0 + j * t1 + m * t2, live & (i < n0)
            j0, j1 = here & (j >= 0) & (j < n1), here & (j >= -1) & (j + 1 < n1)
            m0, m1 = (m >= 0) & (m < n2), (m >= -1) & (m + 1 < n2)
            value = _visit(at, step * both, j0 & m0, value, transposed, squared)
            value = _visit(at + t2, step * (a - both), j0 & m1, value, transposed, squared)
            value = _visit(at + t1, step * (b - both), j1 & m0, value, transposed, squared)
            value = _visit(
                at + t1 + t2, step * (1 - a - b + both), j1 & m1, value, transposed, squared
            )
    if not transposed:
        tl.store(data + index, value, mask=live)
