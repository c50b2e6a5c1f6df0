"""Launch a Triton kernel."""

import contextlib
from functools import lru_cache
from typing import Any

import torch
import triton
from torch import Tensor

_BLOCK = 128


def launch(kernel: Any, total: int, first: Tensor, *arguments: object) -> None:
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
        kernel[(triton.cdiv(total, _BLOCK),)](total, first, *arguments, _BLOCK)


@lru_cache(64)
def on_device(values: tuple[float, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    """Triton would round numbers passed by value to float32."""
    return torch.tensor(values, device=device, dtype=dtype)
