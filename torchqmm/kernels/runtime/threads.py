"""Run CPU kernels on as many threads as torch is allowed.

Kernels release the GIL and run on torch's own OpenMP threads where it has some: a second pool
would compete for the cores with those threads, which spin after every torch operation. OpenMP does
not survive a fork, so a forked child uses plain threads, as does a torch built without it.
"""

import contextvars
import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from .dispatch import compiled_for

# Elements of work below which waking another thread costs more than it saves.
_GRAIN = 400_000
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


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


def run_each(task: Callable[[int], object], count: int, like: torch.Tensor) -> None:
    """Call `task(0)` to `task(count - 1)`, which may use torch, but not autograd.

    If there are enough for a CPU's threads, each takes whole tasks: many short torch operations
    would otherwise leave them waiting for each other.
    """
    context, inference = contextvars.copy_context(), torch.is_inference_mode_enabled()

    def as_here(number: int) -> None:
        with torch.inference_mode(inference), torch.no_grad():
            context.copy().run(task, number)

    threads = parts_for(like.numel()) if _openmp is not None and compiled_for(like) else 1
    shared = count - count % threads if threads == torch.get_num_threads() > 1 else 0
    if shared:
        run(as_here, shared)
    for number in range(shared, count):
        task(number)


def _find_openmp() -> Any:
    try:
        run_parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    run_parallel.argtypes = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    run_parallel.restype = None
    return run_parallel


def _leave_openmp() -> None:
    global _openmp
    _openmp = None


_openmp = _find_openmp()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_openmp)
