"""Compile and launch the kernels that `source` writes."""

import hashlib
import linecache
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..runtime.triton_launch import kernel, launch
from .source import Source

_counters: dict[tuple[torch.device, int], Tensor] = {}


def run(source: Source, items: int, buffers: Sequence[Tensor]) -> None:
    device = buffers[0].device
    # Each kernel leaves its counters at zero, for the next one on its stream.
    key = device, torch.cuda.current_stream(device).cuda_stream if device.type == "cuda" else 0
    if key not in _counters or len(_counters[key]) < items:
        _counters[key] = torch.zeros(max(items, 1024), dtype=torch.int32, device=device)
    size = max(1, items * source.parts * len(source.sums))
    scratch = torch.empty(size, dtype=torch.float64, device=device), _counters[key]
    rest = *buffers[1:], *source.numbers, source.parts, *scratch
    launch(_compiled(source.text), items * source.parts, buffers[0], *rest)


@cache
def _compiled(text: str) -> Any:
    """Compile a kernel's text. Triton reads a function's source through `linecache`."""
    name = f"<torchqmm {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    scope = {"__name__": __name__, "tl": tl, "joined": joined, "log1p": log1p, "expm1": expm1}
    exec(compile(text, name, "exec"), scope)
    return kernel(scope["fused"])


@triton.jit
def joined(low: tl.tensor, high: tl.tensor) -> tl.tensor:
    bits = (high.to(tl.int64) << 32) | low.to(tl.uint32).to(tl.int64)
    return bits.to(tl.float64, bitcast=True)


@triton.jit
def log1p(z: tl.tensor) -> tl.tensor:
    """ln(1 + z). The quotient makes up for the rounding of 1 + z."""
    u = 1 + z
    return tl.where(u == 1, z, tl.log(u) * tl.where(u - 1 == z, 1, z / (u - 1)))


@triton.jit
def expm1(z: tl.tensor) -> tl.tensor:
    u = tl.exp(z)
    return tl.where(u == 1, z, (u - 1) * tl.where(tl.abs(z) > 1, 1, z / tl.log(u)))
