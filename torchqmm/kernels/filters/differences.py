"""Forward differences G, on tensors with one batch dimension, and fused passes through them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..fusion.fused import fused, taken
from ..runtime import buffers, lanes
from ..runtime.dispatch import array, compiled_for
from ..runtime.threads import run_range
from . import stencils

Spacing = tuple[float, ...]
Dims = Sequence[int] | None


def forward(x: Tensor, spacing: Spacing, squared: bool = False, dims: Dims = None) -> Tensor:
    """G x, or the product with the squares of G's entries, along those axes of an item."""
    dims = dims or range(len(spacing))
    out = x.new_zeros(len(x), len(dims), *x.shape[1:])
    for component, dim in enumerate(dims):
        axis, step, size = dim + 1, spacing[dim], x.shape[dim + 1] - 1
        part = out[:, component].narrow(axis, 0, size)
        torch.add(
            x.narrow(axis, 1, size), x.narrow(axis, 0, size), alpha=1 if squared else -1, out=part
        )
        if step != 1:
            part /= step**2 if squared else step
    return out


def adjoint(y: Tensor, spacing: Spacing, squared: bool = False, dims: Dims = None) -> Tensor:
    """Gᵀ y, or the product with the squares of its entries."""
    out = y.new_zeros(len(y), *y.shape[2:])
    for component, dim in enumerate(dims or range(len(spacing))):
        axis, step = dim + 1, spacing[dim]
        size, factor = out.shape[axis] - 1, step**-2 if squared else 1 / step
        part = y[:, component].narrow(axis, 0, size)
        out.narrow(axis, 1, size).add_(part, alpha=factor)
        out.narrow(axis, 0, size).add_(part, alpha=factor if squared else -factor)
    return out


@fused
def inner(a: Tensor, b: Tensor, spacing: Spacing) -> Tensor:
    """⟨G a, G b⟩ at each pixel, without storing either gradient."""
    if len(spacing) <= 3 and compiled_for(a, b):
        _run(stencils.INNER, spacing, a, b, out := buffers.empty_like(a))
        return out
    first, *rest = (
        (_beside(a, axis, 1) - a) * (_beside(b, axis, 1).to(a.dtype) - b.to(a.dtype)) * step**-2
        for axis, step in enumerate(spacing, 1)
    )
    return sum(rest, first)


@fused
def add_normal(out: Tensor, q: Tensor, v: Tensor, spacing: Spacing) -> None:
    """Add Gᵀ diag(q) G v to `out`, with one weight for each pixel. `out` must be contiguous."""
    if len(spacing) <= 3 and compiled_for(out, q, v):
        _run(stencils.NORMAL, spacing, q, v, out)
        return
    here = v.to(out.dtype)
    for axis, step in enumerate(spacing, 1):
        behind, ahead = (_beside(v, axis, way).to(out.dtype) - here for way in (-1, 1))
        out -= (_beside(q, axis, -1) * behind + q * ahead) * step**-2


@fused
def normal_diagonal(q: Tensor, spacing: Spacing) -> Tensor:
    """The diagonal of Gᵀ diag(q) G."""
    out = buffers.empty_like(q).zero_()
    for axis, step in enumerate(spacing, 1):
        size = q.shape[axis] - 1
        for shift in (1, 0):
            if compiled_for(q):
                out.narrow(axis, shift, size).add_(q.narrow(axis, 0, size), alpha=step**-2)
            else:
                index = np.insert(np.arange(size), 0 if shift else size, -1)
                out += taken(q, index, *[None] * (q.ndim - 1 - axis)) * step**-2
    return out


@fused
def relax(
    x: Tensor,
    v: Tensor,
    local: Tensor,
    terms: list[tuple[Tensor, Spacing]],
    inverse: Tensor,
    length: float,
) -> Tensor:
    """The Jacobi step `x + length * inverse * (v − B x)`, for B = diag(local) + Σ Gᵀ diag(q) G."""
    (q, spacing), *others = terms
    if others or len(spacing) > 3 or not compiled_for(x, v, q):
        product = local * x
        for q, spacing in terms:
            add_normal(product, q, x, tuple(spacing))
        return torch.addcmul(x, v - product, inverse, value=length)
    out = buffers.empty_like(x)
    _run(stencils.RELAX, tuple(spacing), q, x, v, local.expand_as(x), inverse, out, length=length)
    return out


def _beside(x: Tensor, axis: int, way: int) -> Tensor:
    """Each pixel's neighbour along an axis, or the pixel itself at the edge."""
    index = (np.arange(x.shape[axis]) + way).clip(0, x.shape[axis] - 1)
    return taken(x, index, *[None] * (x.ndim - 1 - axis))


def _run(kind: int, spacing: Spacing, *tensors: Tensor, length: float = 0) -> None:
    missing, out = 3 - len(spacing), tensors[-1]
    shape = (len(out), *[1] * missing, *out.shape[1:])
    first, second, *more, result = (array(tensor).reshape(shape) for tensor in tensors)
    factors = np.array([0] * missing + [step**-2 for step in spacing] + [length], result.dtype)
    arrays = first, second, tuple(more or [result] * 3), result
    work = math.prod(shape[:3]), 8 * out.numel()
    run_range(stencils.sweep, *work, kind, factors, arrays, lanes.widest(result.dtype))
