"""`interpolation` on a GPU: all the views in one kernel, and its transpose as a gather too."""

import math

import triton
import triton.language as tl
from torch import Tensor

from ..runtime.triton_launch import kernel, launch_tiles, tile


def backproject(views: Tensor, matrices: Tensor, shape: tuple[int, ...]) -> Tensor:
    out = views.new_empty(len(views), *shape)
    arguments = out, views, matrices, *views.shape[1:], *shape[1:], views.shape[2] == shape[0] == 1
    launch_tiles(_backproject, len(out), math.prod(shape), *arguments)
    return out


def project(volumes: Tensor, matrices: Tensor, detector: tuple[int, ...]) -> Tensor:
    out = volumes.new_empty(len(volumes), len(matrices), *detector)
    arguments = out, volumes, matrices, *detector, *volumes.shape[1:]
    launch_tiles(_project, len(out), out[0].numel(), *arguments)
    return out


@triton.jit
def _times(row: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    inner = tl.fma(tl.load(row + 1), y, tl.fma(tl.load(row + 2), x, tl.load(row + 3)))
    return tl.fma(tl.load(row), z, inner)


@triton.jit
def _falls(matrix: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """The bin and the row that a voxel falls on, and 1 / w², which is zero behind the source."""
    w = _times(matrix, z, y, x)
    inverse = tl.where(w > 0, 1 / w, 0)
    u, v = _times(matrix + 4, z, y, x) * inverse, _times(matrix + 8, z, y, x) * inverse
    return u, v, inverse * inverse


@triton.jit
def _tent(distance: tl.tensor) -> tl.tensor:
    return tl.maximum(1 - tl.abs(distance), 0)


@kernel
def _backproject(
    out: tl.tensor,
    views: tl.tensor,
    matrices: tl.tensor,
    n_views: tl.tensor,
    n_rows: tl.tensor,
    n_bins: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    planar: tl.constexpr,
    items: tl.tensor,
    voxels: tl.tensor,
    height: tl.constexpr,
) -> None:
    item, voxel, live = tile(items, voxels, height)
    real: tl.constexpr = out.dtype.element_ty
    z, y, x = (voxel // nx // ny).to(real), (voxel // nx % ny).to(real), (voxel % nx).to(real)
    total, views = tl.zeros(live.shape, real), views + item * n_views * n_rows * n_bins
    for view in range(n_views):
        u, v, gain = _falls(matrices + 12 * view, z, y, x)
        for up in tl.static_range(1 if planar else 2):
            r = tl.zeros_like(v) if planar else tl.floor(v) + up
            for on in tl.static_range(2):
                k = tl.floor(u) + on
                inside = (k >= 0) & (k < n_bins) & (r >= 0) & (r < n_rows)
                at = (view * n_rows + r.to(tl.int32)) * n_bins + k.to(tl.int32)
                value = tl.load(views + at, mask=inside, other=0)
                total += gain * _tent(v - r) * _tent(u - k) * value
    tl.store(out + item * voxels + voxel, total, mask=live)


@triton.jit
def _turn(major: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    return (
        tl.where(major == 0, z, tl.where(major == 1, y, x)),
        tl.where(major == 0, y, tl.where(major == 1, x, z)),
        tl.where(major == 0, x, tl.where(major == 1, z, y)),
    )


@triton.jit
def _plane(matrix: tl.tensor, which: tl.constexpr, at: tl.tensor) -> tl.tensor:
    """The coefficients of the plane of voxels that fall on a bin or a row."""
    row = matrix + 4 * which
    return (
        tl.load(row) - at * tl.load(matrix),
        tl.load(row + 1) - at * tl.load(matrix + 1),
        tl.load(row + 2) - at * tl.load(matrix + 2),
        tl.load(row + 3) - at * tl.load(matrix + 3),
    )


@kernel
def _project(
    out: tl.tensor,
    volumes: tl.tensor,
    matrices: tl.tensor,
    n_rows: tl.tensor,
    n_bins: tl.tensor,
    nz: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    items: tl.tensor,
    entries: tl.tensor,
    height: tl.constexpr,
) -> None:
    """A pixel follows the line where its two planes meet, and looks at the voxels around it."""
    item, entry, live = tile(items, entries, height)
    real: tl.constexpr = out.dtype.element_ty
    matrix = matrices + 12 * (entry // n_bins // n_rows)
    k, r = (entry % n_bins).to(real), (entry // n_bins % n_rows).to(real)
    deepest = tl.load(matrix + 3) + tl.maximum(tl.load(matrix) * (nz - 1), 0)
    deepest += tl.maximum(tl.load(matrix + 1) * (ny - 1), 0)
    deepest += tl.maximum(tl.load(matrix + 2) * (nx - 1), 0)
    az, ay, ax, a = _plane(matrix, 1, k)
    bz, by, bx, b = _plane(matrix, 2, r)
    bz = tl.where((bz == 0) & (by == 0) & (bx == 0), 4 * deepest, bz)  # An image has no rows.
    dz, dy, dx = tl.abs(ay * bx - ax * by), tl.abs(ax * bz - az * bx), tl.abs(az * by - ay * bz)
    major = tl.where((dz >= dy) & (dz >= dx), 0, tl.where(dy >= dx, 1, 2))
    a0, a1, a2 = _turn(major, az, ay, ax)
    b0, b1, b2 = _turn(major, bz, by, bx)
    n0, n1, n2 = _turn(major, nz, ny, nx)
    inverse = 1 / (a1 * b2 - a2 * b1)
    j_reach = (tl.abs(a2) + tl.abs(b2)) * tl.abs(inverse * deepest) + 0.01
    m_reach = (tl.abs(a1) + tl.abs(b1)) * tl.abs(inverse * deepest) + 0.01
    across = tl.max(tl.minimum(tl.floor(2 * j_reach) + 1, n1)).to(tl.int32)
    along = tl.max(tl.minimum(tl.floor(2 * m_reach) + 1, n2)).to(tl.int32)
    total, volumes = tl.zeros(live.shape, real), volumes + item * nz * ny * nx
    for i in range(tl.max(n0)):
        p, q = a + a0 * i, b + b0 * i
        j_first = tl.maximum(tl.ceil((a2 * q - b2 * p) * inverse - j_reach), 0)
        m_first = tl.maximum(tl.ceil((b1 * p - a1 * q) * inverse - m_reach), 0)
        for up in range(across):
            for on in range(along):
                j, m = j_first + up, m_first + on
                z, y, x = _turn((3 - major) % 3, tl.zeros_like(j) + i, j, m)
                u, v, gain = _falls(matrix, z, y, x)
                weight = gain * _tent(v - r) * _tent(u - k)
                inside = (i < n0) & (j < n1) & (m < n2) & (weight > 0)
                row = z.to(tl.int32) * ny + y.to(tl.int32)
                at = row.to(tl.int64) * nx + x.to(tl.int32)
                total += weight * tl.load(volumes + at, mask=inside, other=0)
    tl.store(out + item * entries + entry, total, mask=live)
