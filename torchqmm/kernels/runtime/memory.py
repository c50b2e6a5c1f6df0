"""How much memory a device has left, and a refusal before it runs out."""

import contextlib
import math
from pathlib import Path

import psutil
import torch

# A container's limit, and the part of its use that cannot be reclaimed: cgroups 2, then 1.
_CGROUPS = [
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "rss"),
]


def available(device: torch.device) -> float:
    """In bytes."""
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type != "cpu":
        return math.inf
    free = psutil.virtual_memory().available
    for limit, statistics, key in _CGROUPS:
        with contextlib.suppress(OSError, ValueError):
            words = Path(statistics).read_text().split()
            free = min(free, int(Path(limit).read_text()) - int(words[words.index(key) + 1]))
    process = psutil.Process()
    if hasattr(process, "rlimit") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, most - process.memory_info().vms)
    return free


def require(size: float, device: torch.device | str, what: str, remedy: str) -> None:
    """Raise `MemoryError` unless `size` bytes are free."""
    if size > 1e8 and size > (free := available(torch.device(device))):
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free on "
            f"{device}: {remedy}"
        )
