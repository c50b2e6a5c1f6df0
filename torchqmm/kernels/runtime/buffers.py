"""Reuse large CPU buffers within a run.

The C library hands large blocks back to the system at once, and touching fresh pages then costs
several times as much as a pass over them.
"""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

_LARGE = 1 << 20  # Bytes. The C library reuses smaller blocks by itself.
_ALIGNMENT = 64  # Bytes: a cache line, and the widest vector register.
_SPARE = 4  # How many idle buffers of one size are kept.
_idle: ContextVar[dict[int, list[np.ndarray]] | None] = ContextVar("idle", default=None)


@contextmanager
def reusing() -> Iterator[None]:
    """Within this block, `empty` reuses each of its buffers once no tensor holds it any more."""
    token = _idle.set({} if (outer := _idle.get()) is None else outer)
    try:
        yield
    finally:
        if outer is None:
            (_idle.get() or {}).clear()
        _idle.reset(token)


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """An uninitialized tensor on the CPU."""
    size = math.prod(shape) * dtype.itemsize
    if size < _LARGE:
        return torch.empty(tuple(shape), dtype=dtype, device="cpu")
    pool = _idle.get()
    idle = [] if pool is None else pool.setdefault(size, [])
    try:
        block = idle.pop()
    except IndexError:
        block = np.empty(size + _ALIGNMENT, np.uint8)  # NumPy asks for huge pages.
    lease = block[-block.ctypes.data % _ALIGNMENT :][:size]
    if pool is not None:
        weakref.finalize(lease, _give_back, pool, size, block)
    return torch.from_numpy(lease).view(dtype).view(tuple(shape))


def empty_like(x: Tensor) -> Tensor:
    """An uninitialized contiguous tensor like `x`, on any device."""
    if x.is_cpu and type(x) is Tensor:
        return empty(x.shape, x.dtype)
    return torch.empty_like(x, memory_format=torch.contiguous_format)


def _give_back(pool: dict[int, list[np.ndarray]], size: int, block: np.ndarray) -> None:
    if size in pool and len(pool[size]) < _SPARE:
        pool[size].append(block)
