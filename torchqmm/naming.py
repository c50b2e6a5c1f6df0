"""Name an option in a message: as an argument in Python, and as a flag in the command."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_flags: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


def named(argument: str, value: object = None) -> str:
    """An option as the user would write it, with that value if one is given.

    In Python that is `axis` or `kind="counts"`, and in the command --axis or --kind counts.
    """
    if (flag := (_flags.get() or {}).get(argument)) is None:
        shown = json.dumps(value) if isinstance(value, str) else value
        return f"`{argument}`" if value is None else f"`{argument}={shown}`"
    if value is None or value is True:
        return flag
    if value is False:
        if flag.startswith("--set "):
            return f"{flag}=false"
        is_own = flag[2:].replace("-", "_") == argument  # Any other, as --keep-rings, turns it off.
        return f"--no-{flag[2:]}" if is_own else flag
    joined = flag.startswith("--set ") or str(value).startswith("-")
    return f"{flag}{'=' if joined else ' '}{value}"


@contextmanager
def as_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """Within this block, arguments go by the flags that set them."""
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)
