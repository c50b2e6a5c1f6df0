"""The memory that Linux's control groups leave to a process, in a container or under SLURM."""

import contextlib
import functools
import math
import re
from pathlib import Path

# The files with a group's limits, in versions 2 and 1. Above `memory.high` it is slowed to a crawl.
_LIMITS = "memory.max", "memory.high", "memory.limit_in_bytes"
_UNLIMITED = 2**62  # Version 1 writes a number above this.


def free_memory(process: Path = Path("/proc/self")) -> float:
    """The fewest bytes that the process's group or any of its ancestors has left."""
    free = math.inf
    for own, *ancestors in _hierarchies(process):
        for group in (own, *ancestors):
            limit = min(_number(group / name) for name in _LIMITS)
            if limit < _UNLIMITED or group == own:
                free = min(free, _left(group, limit))
    return free


def _left(group: Path, limit: float) -> float:
    """The limit, less what the kernel cannot reclaim. Cached files do not count."""
    used = {}
    with contextlib.suppress(OSError, ValueError):
        words = (group / "memory.stat").read_text().split()
        used = dict(zip(words[::2], map(int, words[1::2]), strict=True))
    # Version 1 also tells of limits above what a container sees, and has totals over subgroups.
    limit = min(limit, used.get("hierarchical_memory_limit", math.inf))
    names = ("total_rss", "total_shmem") if "total_rss" in used else ("anon", "rss", "shmem")
    return limit - sum(used.get(name, 0) for name in names)


def _number(path: Path) -> float:
    try:
        return int(path.read_text())
    except (OSError, ValueError):  # It is absent, or says "max".
        return math.inf


@functools.cache
def _hierarchies(process: Path) -> list[list[Path]]:
    """For each mounted hierarchy, the folders from the process's own group up to the mount."""
    try:
        groups, mounts = (
            (process / name).read_text(errors="surrogateescape").splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return []
    own = {}
    for _, controllers, path in (line.split(":", 2) for line in groups):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    found = []
    for fields in map(str.split, mounts):
        kind, options = fields[fields.index("-") + 1], fields[-1].split(",")
        if kind in own and (kind == "cgroup2" or "memory" in options):
            root, mount = (Path(_unescaped(field)) for field in fields[3:5])
            # A container may be told of a path outside the part of the tree that it has mounted.
            inside = own[kind].is_relative_to(root) and ".." not in own[kind].parts
            below = own[kind].relative_to(root) if inside else Path()
            found.append([mount / each for each in (below, *below.parents)])
    return found


def _unescaped(field: str) -> str:
    """The table of mounts writes a space or a backslash in octal."""
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), field)
