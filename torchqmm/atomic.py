"""Write a file whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str], durable: bool = True) -> Iterator[Path]:
    """Give a temporary path, with the same suffix, that replaces `path` if the block succeeds.

    A file that is not `durable` outlasts the process, but perhaps not a crash of the machine.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = partial_name(target)
    temporary.unlink(missing_ok=True)  # Were it a link, writing would change another file.
    try:
        yield temporary
        if durable:
            _flush(temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """Do as `replacing` does, for a folder. Neither the old nor the new is ever seen in part."""
    temporary = partial_name(path)
    remove_folder(temporary)
    try:
        yield temporary
        for file in temporary.rglob("*"):
            if file.is_file():
                _flush(file)
        remove_folder(path)
        temporary.replace(path)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def partial_name(path: Path) -> Path:
    """Where `path` is written first. The name is fixed, so the next run clears up after a kill."""
    return path.with_name(f".partial-{path.name}")


def remove_folder(path: Path) -> None:
    """Delete a folder all at once, or else the file or link that has its name."""
    aside = path.with_name(f".partial-old-{path.name}")
    shutil.rmtree(aside, ignore_errors=True)
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path.replace(aside))
    else:
        path.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    with path.open("rb+") as written:
        os.fsync(written.fileno())
