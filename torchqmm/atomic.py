"""Write a file whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str], durable: bool = True) -> Iterator[Path]:
    """A temporary path, with the same suffix, that replaces `path` if the block succeeds.

    Unless it is `durable`, it outlasts the process, but perhaps not a crash of the machine.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # The name is fixed, so that what a killed process leaves is overwritten by the next.
    temporary = target.with_name(f".partial-{target.name}")
    try:
        yield temporary
        if durable:
            _flush(temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """Likewise for a folder. An earlier one is moved aside first, so none is ever seen in part."""
    temporary = path.with_name(f".partial-{path.name}")
    shutil.rmtree(temporary, ignore_errors=True)
    try:
        yield temporary
        for file in temporary.rglob("*"):
            if file.is_file():
                _flush(file)
        remove_folder(path)
        temporary.replace(path)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def remove_folder(path: Path) -> None:
    """All at once, if it is there."""
    aside = path.with_name(f".partial-old-{path.name}")
    shutil.rmtree(aside, ignore_errors=True)
    if path.exists():
        shutil.rmtree(path.replace(aside))


def _flush(path: Path) -> None:
    with path.open("rb+") as written:
        os.fsync(written.fileno())
