"""Compile CPU kernels with Numba. They release the GIL, so `threads` can run them side by side."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numba.core.event
import numba.extending

from ...progress import clock

Value = TypeVar("Value")

# What the intrinsics ask of the context that Numba hands them. Nothing can stand in for these.
_CONTEXT_METHODS = ("cast", "get_value_type", "make_array")
_REMEDY = "upgrade torchqmm, or run pip install 'numba<0.69'"


def _from_private_api(ask: Callable[[], Value], fallback: Value) -> Value:
    """Call `ask`, which uses Numba's private API. If that has moved, warn and give `fallback`."""
    try:
        return ask()
    except (AttributeError, LookupError, TypeError) as error:
        warnings.warn(
            f"Numba {numba.__version__} has changed its private API ({error}), so some CPU "
            f"kernels run more slowly: {_REMEDY}",
            RuntimeWarning,
            stacklevel=2,
        )
        return fallback


def _cpu_features() -> list[str]:
    """The features that Numba compiles for, such as "+avx2". Without any, kernels are portable."""
    context = numba.core.registry.cpu_target.target_context
    if lost := [name for name in _CONTEXT_METHODS if not hasattr(context, name)]:
        raise ImportError(
            f"Numba {numba.__version__} no longer has {', '.join(lost)}, which the CPU kernels "
            f"need: {_REMEDY}"
        )
    return context.codegen().magic_tuple()[2].split(",")


def _no_reference_counts() -> dict[str, bool]:
    """The option of `njit` that turns off the counting of references to arrays."""
    if not hasattr(numba.core.cpu.CPUTargetOptions, "_nrt"):
        raise AttributeError("njit has no option _nrt")
    return {"_nrt": False}


CPU_FEATURES: list[str] = _from_private_api(_cpu_features, [])
_LEAF_OPTIONS: dict[str, bool] = _from_private_api(_no_reference_counts, {})


class _Compiling(numba.core.event.Listener):
    """Keeps the time that kernels take to compile, or to load, out of the time left."""

    def on_start(self, event: object) -> None:
        clock.pause()

    def on_end(self, event: object) -> None:
        clock.resume()


numba.core.event.register("numba:compiler_lock", _Compiling())


def jit(function: Callable[..., Any], *, reorder: bool = True, **more: Any) -> Any:
    """Compile on first use and cache on disk. NaN and infinity keep their meaning."""
    flags = {"reassoc", "contract", "nsz"} if reorder else False
    options: dict[str, Any] = {"nogil": True, "fastmath": flags, "error_model": "numpy", **more}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No writable cache folder: compile in every process.
        return numba.njit(**options)(function)


def exact_jit(function: Callable[..., Any]) -> Any:
    """Compile as `jit` does, but keep the order of operations, on which some accuracy depends."""
    return jit(function, reorder=False)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a part of an inner loop into each of its callers."""
    return jit(function, forceinline=True)


def leaf(function: Callable[..., Any]) -> Any:
    """Inline a function that makes and returns no array, and count no references in it.

    Counting references to its arguments takes atomic operations, which can cost more than its
    arithmetic.
    """
    return jit(function, forceinline=True, **_LEAF_OPTIONS)


def intrinsic(function: Callable[..., Any]) -> Any:
    """Define a kernel function in LLVM. Its callers leave out the first argument."""
    return numba.extending.intrinsic(function)
