"""What all readers share: errors that name the file, and a list of the files that were opened."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

RECORD = ".torchqmm.json"  # In an output folder, it lists the files that runs have written.
_opened: ContextVar[list[Path]] = ContextVar("opened")


@contextmanager
def listing_data_files() -> Iterator[list[Path]]:
    """Give a list, to which `note_data_file` adds within the block."""
    files: list[Path] = []
    token = _opened.set(files)
    try:
        yield files
    finally:
        _opened.reset(token)


def note_data_file(path: Path) -> None:
    """Say that frames lie in this file, so that a run protects it and notices if it changes."""
    _opened.get([]).append(path.absolute())


def without_outputs(paths: list[Path]) -> list[Path]:
    """Leave out what a run has written, since its output folder may lie among a scan's files."""
    written: set[Path] = set()
    for folder in {above for path in paths for above in (path.parent, path.parent.parent)}:
        with suppress(OSError, ValueError, KeyError, TypeError):
            written |= {folder / n for n in json.loads((folder / RECORD).read_bytes())["files"]}
    return [path for path in paths if path not in written and path.parent not in written]


def existing(path: str | Path) -> Path:
    """Return the path, or raise if it leads to nothing or to an empty file."""
    path = Path(path).expanduser()
    if path.is_symlink() and not path.exists():
        raise FileNotFoundError(f"{path} is a link to {path.readlink()}, which does not exist")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    return path


class UnreadableError(ValueError):
    """An error whose message already names the file."""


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
