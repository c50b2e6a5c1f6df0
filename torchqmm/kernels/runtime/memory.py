"""Find how much memory a device has left under any cap, and refuse work before it runs out."""

import contextlib
import ctypes
import functools
import gc
import math
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from ...units import in_bytes
from . import cgroups

# The bytes that are kept clear for compiling kernels, and the share of the rest that tensors can
# use before the allocator's fragments take it.
_RESERVE, _USABLE = 1e8, 0.92
_MOST = 0.9  # The default cap, as a share of what is free.
_SMALL = 1e8  # So few bytes are taken to fit, since asking costs more than they do.
_cap = math.inf
_c_library = functools.cache(ctypes.CDLL)


@contextlib.contextmanager
def capped(size: str | float | None, sharers: int = 1) -> Iterator[None]:
    """Within this block, no more is `available` on the CPU than keeps the process under `size`.

    By default that is most of its share of what is free.
    """
    global _cap
    outer = _cap
    most = resident() + _MOST * available(torch.device("cpu")) / sharers
    _cap = most if size is None else in_bytes(size)
    try:
        yield
    finally:
        _cap = outer


def cap() -> float:
    """The resident size in bytes that `capped` has set; infinite outside it."""
    return _cap


def resident() -> int:
    return psutil.Process().memory_info().rss


def peak() -> int:
    """The most that this process has had resident."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    with contextlib.suppress(OSError):  # Unlike `getrusage`, this leaves out the parent's.
        words = Path("/proc/self/status").read_text().split()
        return 1024 * int(words[words.index("VmHWM:") + 1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def release() -> None:
    """Hand back to the system what has been freed."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        _c_library(None).malloc_trim(0)


def room(device: torch.device | str = "cpu") -> float:
    """The bytes that pieces of work may be sized to. They pass through the CPU's memory."""
    release()
    return _USABLE * min(available(torch.device(each)) for each in {"cpu", device}) - _RESERVE


def needed_for(size: float) -> float:
    """The cap that would leave so much `room`."""
    return resident() + (size + _RESERVE) / _USABLE


def fits(size: float, device: torch.device | str) -> bool:
    if size <= _SMALL or size <= available(torch.device(device)):
        return True
    gc.collect()
    release()
    return size <= available(torch.device(device))


def available(device: torch.device) -> float:
    """The bytes that this process can still take on the device."""
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type != "cpu":
        return math.inf
    free = min(psutil.virtual_memory().available, cgroups.free_memory(), _cap - resident())
    process = psutil.Process()
    if hasattr(process, "rlimit") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, most - process.memory_info().vms)
    return free


def require(size: float, device: torch.device | str, what: str, remedy: str) -> None:
    """Raise `MemoryError` unless `size` bytes are free."""
    if not fits(size, device):
        free = max(0, available(torch.device(device)))
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free on "
            f"{device}: {remedy}"
        )
