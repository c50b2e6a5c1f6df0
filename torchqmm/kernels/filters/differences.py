"""Forward differences G, on tensors with one batch dimension, and fused passes through them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime import buffers, gpu
from ..runtime.dispatch import array, compiled_for
from ..runtime.jit import inline, jit
from ..runtime.threads import run_range

Spacing = tuple[float, ...]


def forward(x: Tensor, spacing: Spacing, squared: bool = False) -> Tensor:
    """G x, or the product with the squares of G's entries."""
    out = x.new_zeros(len(x), len(spacing), *x.shape[1:])
    for axis, step in enumerate(spacing, 1):
        size = x.shape[axis] - 1
        part = out[:, axis - 1].narrow(axis, 0, size)
        torch.add(
            x.narrow(axis, 1, size), x.narrow(axis, 0, size), alpha=1 if squared else -1, out=part
        )
        if step != 1:
            part /= step**2 if squared else step
    return out


def adjoint(y: Tensor, spacing: Spacing, squared: bool = False) -> Tensor:
    """Gᵀ y, or the product with the squares of its entries."""
    out = y.new_zeros(len(y), *y.shape[2:])
    for axis, step in enumerate(spacing, 1):
        size, factor = out.shape[axis] - 1, step**-2 if squared else 1 / step
        part = y[:, axis - 1].narrow(axis, 0, size)
        out.narrow(axis, 1, size).add_(part, alpha=factor)
        out.narrow(axis, 0, size).add_(part, alpha=factor if squared else -factor)
    return out


def inner(a: Tensor, b: Tensor, spacing: Spacing) -> Tensor:
    """⟨G a, G b⟩ at each pixel, without storing either gradient."""
    if len(spacing) <= 3 and (kernels := gpu.kernels(a, *_TRITON)):
        return kernels.inner(a, b, spacing)
    if len(spacing) > 3 or not compiled_for(a, b):
        return inner_twin(a, b, spacing)
    out = buffers.empty_like(a)
    _run(_inner, spacing, a, b, out)
    return out


def inner_twin(a: Tensor, b: Tensor, spacing: Spacing) -> Tensor:
    return (forward(a, spacing) * forward(b.to(a.dtype), spacing)).sum(1)


def add_normal(out: Tensor, q: Tensor, v: Tensor, spacing: Spacing) -> None:
    """`out += Gᵀ diag(q) G v`, with one weight for each pixel. `out` must be contiguous."""
    if len(spacing) <= 3 and (kernels := gpu.kernels(out, *_TRITON)):
        kernels.add_normal(out, q, v, spacing)
    elif len(spacing) > 3 or not compiled_for(out, q, v):
        add_normal_twin(out, q, v, spacing)
    else:
        _run(_add_normal, spacing, q, v, out)


def add_normal_twin(out: Tensor, q: Tensor, v: Tensor, spacing: Spacing) -> None:
    out += adjoint(q[:, None] * forward(v, spacing), spacing)


def normal_diagonal(q: Tensor, spacing: Spacing) -> Tensor:
    """The diagonal of Gᵀ diag(q) G."""
    out = buffers.empty_like(q).zero_()
    for axis, step in enumerate(spacing, 1):
        size = q.shape[axis] - 1
        for shift in (1, 0):
            out.narrow(axis, shift, size).add_(q.narrow(axis, 0, size), alpha=step**-2)
    return out


def relax(
    x: Tensor,
    v: Tensor,
    local: Tensor,
    terms: list[tuple[Tensor, Spacing]],
    inverse: Tensor,
    length: float,
) -> Tensor:
    """A Jacobi step, `x + length * inverse * (v − B x)`, for B = diag(local) + Σ Gᵀ diag(q) G."""
    (q, spacing), *others = terms
    if others or len(spacing) > 3 or not compiled_for(x, v, q):
        product = local * x
        for q, spacing in terms:
            add_normal(product, q, x, tuple(spacing))
        return torch.addcmul(x, v - product, inverse, value=length)
    out = buffers.empty_like(x)
    _run(_relax, tuple(spacing), q, x, v, local.expand_as(x), inverse, out, extra=(length,))
    return out


def _compare_on_a_tiny_volume(kernels: gpu.Kernels, like: Tensor) -> gpu.Pairs:
    values = np.random.default_rng(0).random((3, 2, 3, 4, 7))
    a, b, got = torch.as_tensor(values, device=like.device).to(like)
    spacing, expected = (0.7, 1.0, 1.3), got.clone()
    yield kernels.inner(a, b, spacing), inner_twin(a, b, spacing)
    kernels.add_normal(got, a, b, spacing)
    add_normal_twin(expected, a, b, spacing)
    yield got, expected


_TRITON = "filters.triton_differences", _compare_on_a_tiny_volume


def _run(kernel: Any, spacing: Spacing, *tensors: Tensor, extra: tuple[float, ...] = ()) -> None:
    """The kernels see every problem as `(batch, slices, rows, columns)`. The last is the output."""
    missing, out = 3 - len(spacing), tensors[-1]
    shape = (len(out), *[1] * missing, *out.shape[1:])
    arrays = [array(tensor).reshape(shape) for tensor in tensors]
    factors = np.array([0] * missing + [step**-2 for step in spacing] + [*extra], arrays[-1].dtype)
    run_range(kernel, shape[0] * shape[1] * shape[2], 8 * out.numel(), factors, *arrays)


# At an edge the neighbour's index is clamped, which makes that difference zero.
@jit
def _inner(
    start: int, stop: int, k: np.ndarray, a: np.ndarray, b: np.ndarray, out: np.ndarray
) -> None:
    _, slices, rows, columns = out.shape
    kz, ky, kx = k[0], k[1], k[2]
    wide = out.dtype.type  # A float32 direction is differenced exactly under a float64 iterate.
    for line in range(start, stop):
        n, z, y = line // (slices * rows), line // rows % slices, line % rows
        above, below = min(z + 1, slices - 1), min(y + 1, rows - 1)
        p, q, result = a[n, z, y], b[n, z, y], out[n, z, y]
        p_below, q_below = a[n, z, below], b[n, z, below]
        for x in range(columns):
            result[x] = ky * (p_below[x] - p[x]) * (wide(q_below[x]) - q[x])
        for x in range(columns - 1):
            result[x] += kx * (p[x + 1] - p[x]) * (wide(q[x + 1]) - q[x])
        if above > z:
            for x in range(columns):
                result[x] += kz * (a[n, above, y, x] - p[x]) * (wide(b[n, above, y, x]) - q[x])


@inline
def _add_line(
    k: np.ndarray,
    q: np.ndarray,
    v: np.ndarray,
    z: int,
    y: int,
    flux: np.ndarray,
    result: np.ndarray,
) -> None:
    """Add one line of Gᵀ diag(q) G v, for one item."""
    slices, rows, columns = v.shape
    weight, here, across = q[z, y], v[z, y], k[2]
    for x in range(columns - 1):
        flux[x + 1] = across * weight[x] * (here[x + 1] - here[x])
    for x in range(columns):
        result[x] += flux[x] - flux[x + 1]
    for axis in range(0 if slices > 1 else 1, 2):
        back = (max(z - 1, 0), y) if axis == 0 else (z, max(y - 1, 0))
        ahead = (min(z + 1, slices - 1), y) if axis == 0 else (z, min(y + 1, rows - 1))
        factor, earlier = k[axis], q[back[0], back[1]]
        before, after = v[back[0], back[1]], v[ahead[0], ahead[1]]
        for x in range(columns):
            inflow = earlier[x] * (here[x] - before[x])
            result[x] += factor * (inflow - weight[x] * (after[x] - here[x]))


@jit
def _add_normal(
    start: int, stop: int, k: np.ndarray, q: np.ndarray, v: np.ndarray, out: np.ndarray
) -> None:
    _, slices, rows, columns = out.shape
    flux = np.zeros(columns + 1, out.dtype)
    for line in range(start, stop):
        n, z, y = line // (slices * rows), line // rows % slices, line % rows
        _add_line(k, q[n], v[n], z, y, flux, out[n, z, y])


@jit
def _relax(
    start: int,
    stop: int,
    k: np.ndarray,
    q: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    local: np.ndarray,
    inverse: np.ndarray,
    out: np.ndarray,
) -> None:
    _, slices, rows, columns = out.shape
    flux, excess, length = np.zeros(columns + 1, out.dtype), np.empty(columns, out.dtype), k[3]
    for line in range(start, stop):
        n, z, y = line // (slices * rows), line // rows % slices, line % rows
        here, own, right = u[n, z, y], local[n, z, y], v[n, z, y]
        for x in range(columns):
            excess[x] = own[x] * here[x] - right[x]
        _add_line(k, q[n], u[n], z, y, flux, excess)
        result, scale = out[n, z, y], inverse[n, z, y]
        for x in range(columns):
            result[x] = here[x] - length * scale[x] * excess[x]
