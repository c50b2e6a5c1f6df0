"""`differences` on a GPU. Offsets are 64-bit."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..runtime.triton_launch import launch, on_device


def inner(a: Tensor, b: Tensor, spacing: tuple[float, ...]) -> Tensor:
    out = torch.empty_like(a, memory_format=torch.contiguous_format)
    _stencil(_inner, a, b, out, spacing)
    return out


def add_normal(out: Tensor, q: Tensor, v: Tensor, spacing: tuple[float, ...]) -> None:
    _stencil(_add_normal, q, v, out, spacing)


def _stencil(kernel: Any, a: Tensor, b: Tensor, out: Tensor, spacing: tuple[float, ...]) -> None:
    missing = 3 - len(spacing)
    factors = on_device((0.0,) * missing + tuple(s**-2 for s in spacing), out.device, out.dtype)
    shape = (1,) * missing + out.shape[1:]
    launch(kernel, out.numel(), a.contiguous(), b.contiguous(), out, factors, *shape)


@triton.jit
def _axis(
    index: tl.tensor, axis: tl.constexpr, nz: tl.tensor, ny: tl.tensor, nx: tl.tensor
) -> tl.tensor:
    """The offsets of the neighbours behind and ahead, or zero at an edge."""
    stride = ny.to(tl.int64) * nx if axis == 0 else nx if axis == 1 else 1
    count = nz if axis == 0 else ny if axis == 1 else nx
    position = index // stride % count
    return tl.where(position > 0, stride, 0), tl.where(position < count - 1, stride, 0)


@triton.jit(do_not_specialize=["total", "nz", "ny", "nx"])
def _inner(
    total: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    out: tl.tensor,
    factors: tl.tensor,
    nz: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    block: tl.constexpr,
) -> None:
    lane = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    index = tl.minimum(lane, total - 1)
    p = tl.load(a + index)
    q, result = tl.load(b + index).to(p.dtype), tl.zeros_like(p)
    for axis in tl.static_range(3):
        _, ahead = _axis(index, axis, nz, ny, nx)
        change = (tl.load(a + index + ahead) - p) * (tl.load(b + index + ahead).to(p.dtype) - q)
        result += tl.load(factors + axis) * change
    tl.store(out + index, result, mask=lane < total)


@triton.jit(do_not_specialize=["total", "nz", "ny", "nx"])
def _add_normal(
    total: tl.tensor,
    q: tl.tensor,
    v: tl.tensor,
    out: tl.tensor,
    factors: tl.tensor,
    nz: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    block: tl.constexpr,
) -> None:
    lane = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    index = tl.minimum(lane, total - 1)
    result, here, weight = tl.load(out + index), tl.load(v + index), tl.load(q + index)
    for axis in tl.static_range(3):
        behind, ahead = _axis(index, axis, nz, ny, nx)
        inflow = tl.load(q + index - behind) * (here - tl.load(v + index - behind))
        flow = inflow - weight * (tl.load(v + index + ahead) - here)
        result += tl.load(factors + axis) * flow.to(result.dtype)
    tl.store(out + index, result, mask=lane < total)
