"""Forward differences G, on tensors with one batch dimension, and fused passes through them."""

import math

import numpy as np
import torch
from torch import Tensor

from ..runtime import buffers, gpu, lanes
from ..runtime.dispatch import array, compiled_for
from ..runtime.threads import run_range
from . import stencils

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
    _run(stencils.INNER, spacing, a, b, out)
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
        _run(stencils.NORMAL, spacing, q, v, out)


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
    _run(stencils.RELAX, tuple(spacing), q, x, v, local.expand_as(x), inverse, out, length=length)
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


def _run(kind: int, spacing: Spacing, *tensors: Tensor, length: float = 0) -> None:
    missing, out = 3 - len(spacing), tensors[-1]
    shape = (len(out), *[1] * missing, *out.shape[1:])
    first, second, *more, result = (array(tensor).reshape(shape) for tensor in tensors)
    factors = np.array([0] * missing + [step**-2 for step in spacing] + [length], result.dtype)
    arrays = first, second, tuple(more or [result] * 3), result
    work = math.prod(shape[:3]), 8 * out.numel()
    run_range(stencils.sweep, *work, kind, factors, arrays, lanes.widest(result.dtype))
