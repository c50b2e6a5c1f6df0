"""Compile CPU kernels and run them on as many threads as torch is allowed.

Kernels release the GIL and run on torch's own OpenMP team where there is one: a second pool
would compete for the cores with that team, which spins after every torch operation. OpenMP does
not survive a fork, so a forked child uses plain threads, as does a torch built without it.
"""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np
import torch
from torch import Tensor

# Elements of work below which waking another thread costs more than it saves.
_GRAIN = 400_000
Function = TypeVar("Function", bound=Callable[..., Any])
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def jit(function: Callable[..., Any], *, reorder: bool = True) -> Any:
    """Compile on first use and cache on disk. NaN and infinity keep their meaning."""
    flags = {"reassoc", "contract", "nsz"} if reorder else False
    options: dict[str, Any] = {"nogil": True, "fastmath": flags, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No writable cache folder: compile in every process.
        return numba.njit(**options)(function)


def exact_jit(function: Callable[..., Any]) -> Any:
    """As `jit`, for formulas whose accuracy depends on the order of their operations."""
    return jit(function, reorder=False)


def intrinsic(function: Callable[..., Any]) -> Any:
    """A kernel function written in LLVM. Its callers leave out the first argument."""
    return numba.extending.intrinsic(function)


def compiled_for(*tensors: Tensor) -> bool:
    """Whether the CPU kernels can read these tensors; if not, the torch twins run."""
    return all(
        tensor.device.type == "cpu"
        and tensor.dtype in (torch.float32, torch.float64)
        and type(tensor) in (Tensor, torch.nn.Parameter)
        for tensor in tensors
    )


def certainly(condition: Tensor) -> bool:
    """Whether all of `condition` holds, if that is known without waiting for a device.

    It guards shortcuts, so the code that follows a `False` must be right in every case.
    """
    return condition.is_cpu and type(condition) is Tensor and bool(condition.all())


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Suspend autocast on the tensor's device."""
    kind = like.device.type
    active = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if active else contextlib.nullcontext()


def outside_compiler(function: Function) -> Function:
    """`torch.compiler.disable`, without the second that it takes to import the compiler."""
    disabled: list[Any] = []

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if not disabled and "torch._dynamo" in sys.modules:
            disabled.append(torch.compiler.disable(function))
        return (disabled[0] if disabled else function)(*arguments, **options)

    return cast(Function, call)


def array(tensor: Tensor) -> np.ndarray:
    """The tensor as a C-ordered array, sharing its memory if it is contiguous."""
    return tensor.detach().contiguous().numpy()


def parts_for(work: int) -> int:
    """How many threads `work` elements deserve."""
    return max(1, min(torch.get_num_threads(), work // _GRAIN))


def run(task: Callable[[int], object], parts: int) -> None:
    """Call `task(0)` to `task(parts - 1)` side by side, and wait for all of them."""
    if parts == 1:
        task(0)
        return
    pending, finished, errors = iter(range(parts)), [], []

    def drain(_: object = None) -> None:
        try:
            for part in pending:
                task(part)
                finished.append(part)
        except BaseException as error:  # It cannot cross the C frames, so it is raised below.
            errors.append(error)

    if _openmp is None:
        with ThreadPoolExecutor(parts) as pool:
            pool.map(drain, range(min(parts, torch.get_num_threads())))
    else:
        _openmp(_Callback(drain), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]
    if len(finished) < parts:  # Only a signal on entry to the callback loses a part.
        raise KeyboardInterrupt


def run_range(kernel: Callable[..., object], count: int, work: int, *arguments: object) -> None:
    """Share `range(count)` between calls `kernel(start, stop, *arguments)`."""
    parts = max(1, min(parts_for(work), count))
    run(lambda part: kernel(count * part // parts, count * (part + 1) // parts, *arguments), parts)


def _find_openmp() -> Any:
    try:
        start_team = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start_team.argtypes = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start_team.restype = None
    return start_team


def _leave_openmp() -> None:
    global _openmp
    _openmp = None


_openmp = _find_openmp()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_openmp)
