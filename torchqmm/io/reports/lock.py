"""A lock on an output folder that ends with its process, however that ends."""

import contextlib
import errno
import os
import socket
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import psutil

from ...naming import named

_NAME = ".torchqmm-lock"
_UNSUPPORTED = errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL
# A marker file is touched this often, in seconds, and expires after so many. The gap allows for
# the minute that a network file system may cache a file's time.
_RENEWAL, _EXPIRY = 10, 120


@contextlib.contextmanager
def locked(folder: Path, joining: bool = False) -> Iterator[None]:
    """Hold the folder for the block, or raise `BlockingIOError` if another run holds it.

    A process that is `joining` is a further rank of the run that holds the folder already. The
    folder is free again when the last rank has ended.
    """
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(_system_lock(folder, joining))
        except NotImplementedError:
            stack.enter_context(_marker_file(folder, joining))
        yield


def _in_use(folder: Path, remedy: str = "wait for it to end") -> BlockingIOError:
    return BlockingIOError(
        f"{folder} is in use by another run: {remedy}, or choose another {named('output')}"
    )


@contextlib.contextmanager
def _system_lock(folder: Path, joining: bool) -> Iterator[None]:
    """Lock a file with `flock`, which the kernel releases when the process dies."""
    if sys.platform == "win32":
        raise NotImplementedError
    import fcntl

    path = folder / _NAME
    with open(os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666), "rb") as file:

        def is_current() -> bool:
            return path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno()))

        try:
            if not joining:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise _in_use(folder) from None
            path.unlink(missing_ok=True)
            raise NotImplementedError from None
        if not is_current():  # A run that was just ending has removed the file.
            raise _in_use(folder)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # Only the last rank gets the lock for itself.
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if is_current():
                    path.unlink()


@contextlib.contextmanager
def _marker_file(folder: Path, joining: bool) -> Iterator[None]:
    """Without `flock`, leave a file that names this process, and then look for those of others."""
    own = folder / f"{_NAME} {os.getpid()} {_started(os.getpid())} {socket.gethostname()}"
    try:
        own.touch(exist_ok=False)
    except FileExistsError:
        raise _in_use(folder) from None
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(_RENEWAL):
            with contextlib.suppress(OSError):
                os.utime(own)

    try:
        for other in () if joining else {*folder.glob(f"{_NAME} * * *")} - {own}:
            with contextlib.suppress(FileNotFoundError):
                if _is_alive(other, now=own.stat().st_mtime):
                    raise _in_use(folder, f"wait for it to end, or {_EXPIRY} s if it was killed")
                other.unlink()
        threading.Thread(target=renew, daemon=True).start()
        yield
    finally:
        ended.set()
        own.unlink(missing_ok=True)


def _is_alive(marker: Path, now: float) -> bool:
    """A process of this machine is looked up. One of another must have renewed its marker."""
    _, process, started, host = marker.name.split(" ", 3)
    if host == socket.gethostname():
        return started == _started(int(process))
    return now - marker.stat().st_mtime < _EXPIRY


def _started(process: int) -> str | None:
    """When the process began, which tells it from a later one of its number; `None` if it ended."""
    with contextlib.suppress(psutil.NoSuchProcess):
        found = psutil.Process(process)
        if found.status() != psutil.STATUS_ZOMBIE:
            return f"{found.create_time():.0f}"
    return None
