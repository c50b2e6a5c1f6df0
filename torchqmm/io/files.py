"""Errors that name the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def existing(path: str | Path) -> Path:
    """The path, if something is there."""
    path = Path(path).expanduser()
    if path.is_symlink() and not path.exists():
        raise FileNotFoundError(f"{path} is a link to {path.readlink()}, which does not exist")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    return path


class UnreadableError(ValueError):
    """Its message already names the file."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one message that names it."""
    try:
        yield
    except UnreadableError:
        raise
    except Exception as error:
        ours = "torchqmm" in _last_module(error)
        advice = "" if ours else " (it may be truncated, damaged or of another format)"
        raise UnreadableError(
            f"cannot read {path}: {error or type(error).__name__}{advice}"
        ) from error


def _last_module(error: Exception) -> str:
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    return "" if trace is None else trace.tb_frame.f_globals.get("__name__", "")
