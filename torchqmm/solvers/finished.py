"""The result of one block of a problem, a slab or a tile, which a resumed run need not solve."""

from pathlib import Path
from typing import Any

from .. import archive
from ..naming import named
from .checkpoint import OtherProblemError
from .result import History, Result, Status

_KIND, _FORMAT = "slab", 4  # Format 3 has no noise map, and no figures of quality.


def save(path: Path, identity: str, result: Result, **more: Any) -> None:
    content = {name: getattr(result, name) for name in ("x", "objective", "remaining")}
    content |= {
        "identity": identity,
        "status": result.status.value,
        "history": vars(result.history),
    }
    archive.save(path, _KIND, _FORMAT, content | more)


def load(path: Path, identity: str | None = None) -> tuple[Result, dict[str, Any]]:
    """The result, and all else that was saved. It is refused unless it has that `identity`."""
    saved = archive.load(path, _KIND, _FORMAT)
    if identity not in (None, saved["identity"]):
        raise OtherProblemError(
            f"{path} is from a different problem: pass {named('overwrite', True)} to start afresh"
        )
    given = (
        saved.pop("x"),
        saved["objective"],
        (Status(saved["status"]),),
        History(**saved["history"]),
    )
    return Result(*given, remaining=saved["remaining"]), saved
