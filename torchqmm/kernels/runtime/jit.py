"""Compile CPU kernels with Numba. They release the GIL, so `threads` can run them side by side."""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending


def jit(function: Callable[..., Any], *, reorder: bool = True, **more: Any) -> Any:
    """Compile on first use and cache on disk. NaN and infinity keep their meaning."""
    flags = {"reassoc", "contract", "nsz"} if reorder else False
    options: dict[str, Any] = {"nogil": True, "fastmath": flags, "error_model": "numpy", **more}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No writable cache folder: compile in every process.
        return numba.njit(**options)(function)


def exact_jit(function: Callable[..., Any]) -> Any:
    """As `jit`, for formulas whose accuracy depends on the order of their operations."""
    return jit(function, reorder=False)


def inline(function: Callable[..., Any]) -> Any:
    """As `jit`, for a part of an inner loop: it is compiled into its callers."""
    return jit(function, forceinline=True)


def leaf(function: Callable[..., Any]) -> Any:
    """As `inline`, for one that makes and returns no array. It then counts no references to its
    arguments, which takes atomic operations that can cost more than its arithmetic."""
    return jit(function, forceinline=True, _nrt=False)


def intrinsic(function: Callable[..., Any]) -> Any:
    """A kernel function written in LLVM. Its callers leave out the first argument."""
    return numba.extending.intrinsic(function)
