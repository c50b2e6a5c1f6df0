"""Define and launch Triton kernels.

Their tiles are `[items, BLOCK]`. Threads lie along the second axis, so whatever depends only on
that, such as a ray's geometry, is worked out once for all the items.
"""

import inspect
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

BLOCK = 128
LANES = tl.constexpr(BLOCK)
# Left to itself, NVIDIA's assembler spills a few registers to fit in more threads.
OPTIONS = {} if torch.version.hip else {"maxnreg": 168}


def kernel(function: Any) -> Any:
    """Apply `triton.jit`, so as to compile once whatever the arguments' sizes and alignment."""
    parameters = inspect.signature(function).parameters.values()
    varying = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=varying)


def launch(function: Any, programs: int, first: Tensor, *arguments: object) -> None:
    with torch.cuda.device(first.device if first.device.type == "cuda" else -1):
        function[(programs,)](first, *arguments, **OPTIONS)


def launch_tiles(function: Any, items: int, entries: int, *arguments: Any) -> None:
    """Launch a kernel that starts by calling `tile`, and whose last arguments are `tile`'s."""
    height = 1 if items == 1 else 4
    programs = triton.cdiv(items, height) * triton.cdiv(entries, BLOCK)
    launch(function, programs, *arguments, items, entries, height)


@triton.jit
def tile(items: tl.tensor, entries: tl.tensor, height: tl.constexpr) -> tl.tensor:
    """This program's items, as a column, and entries, as a row; and which of those exist.

    The others repeat the last, so that only stores need the mask.
    """
    blocks = tl.cdiv(entries, LANES)
    item = (tl.program_id(0) // blocks).to(tl.int64) * height + tl.arange(0, height)[:, None]
    entry = (tl.program_id(0) % blocks).to(entries.dtype) * LANES + tl.arange(0, LANES)[None, :]
    live = (item < items) & (entry < entries)
    return tl.minimum(item, items - 1), tl.minimum(entry, entries - 1), live


@triton.jit
def unit(value: tl.tensor) -> tl.tensor:
    """Clamp to the interval from zero to one."""
    return tl.minimum(tl.maximum(value, 0), 1)
