"""An output folder, in which a run may replace or delete only what a run of ours has written."""

import contextlib
import hashlib
import itertools
import json
import math
import os
import shutil
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path

import psutil

from ...atomic import partial_name, remove_folder, replacing
from ...naming import named
from ...progress import tracked
from ..files import RECORD
from .lock import locked
from .signatures import could_be_output, unrecorded_outputs

Writer = Callable[[Path], None]

_FORMAT = 1
_PIECE, _PIECES = 1 << 16, 1 << 10  # A file of over 64 MiB is fingerprinted by so many pieces.


class OutputFolder:
    """The folder, and its record of the files that runs have written there.

    The record holds a fingerprint of each file's content, so the folder may be moved or copied,
    and a file that someone has since changed or replaced no longer counts as ours.

    Attributes:
        inputs: The files and folders that the run reads. They are never replaced or deleted.
        paths: Where this run has written each of its files.
        unfinished_input: The checksum of the input that the folder's checkpoints belong to.
    """

    def __init__(self, path: Path, inputs: Iterable[Path] = ()) -> None:
        self.path, self.inputs = path.expanduser(), [*inputs]
        self.paths: dict[str, Path] = {}
        self.unfinished_input: str | None = None
        # A file has no fingerprint from just before it is written until just after.
        self._written: dict[str, str | None] = {}
        self._changed = False

    @contextlib.contextmanager
    def held(self, joining: bool = False) -> Iterator[None]:
        """Make the folder and lock it. If the block writes nothing, no trace is left.

        A process that is `joining` only shares the lock of its run's first rank.
        """
        with contextlib.ExitStack() as stack:
            try:
                for folder in reversed([self.path, *self.path.parents]):
                    if not folder.is_dir():
                        folder.mkdir(exist_ok=True)
                        stack.callback(_remove_if_empty, folder)
                stack.enter_context(locked(self.path, joining))
            except BlockingIOError:
                raise
            except OSError as error:
                cause = f"{folder} is no folder" if isinstance(error, FileExistsError) else None
                raise PermissionError(
                    f"cannot write into {self.path} ({cause or error.strerror}): "
                    f"choose another {named('output')}"
                ) from None
            if not joining:
                self._load_record()
                stack.callback(self._complete_record)
            yield

    def recorded(self) -> list[str]:
        """The names in the record that are still in the folder."""
        return [name for name in self._written if os.path.lexists(self.path / name)]

    def check(self, names: Collection[str]) -> list[str]:
        """Refuse names that an input or someone's own file has. Return those that exist as ours."""
        paths = [self.path / name for name in names]
        self.refuse_inputs([*paths, *map(partial_name, paths)])
        present = [path for path in paths if os.path.lexists(path)]
        if foreign := [path.name for path in present if not self._is_ours(path)]:
            raise FileExistsError(
                f"{self.path} holds {', '.join(foreign)}, which torchqmm did not write or which "
                f"has changed since, and which even {named('overwrite', True)} does not replace: "
                f"move that away, or choose another {named('output')}"
            )
        for path in present:
            require_writable(path)
        return [path.name for path in present]

    def refuse_inputs(self, paths: Iterable[Path]) -> None:
        """Raise if one of these paths is an input or holds one."""
        if taken := self._inputs_among(paths):
            raise FileExistsError(
                f"{taken[0]} is or holds an input of this run, and would be replaced: "
                f"choose another {named('output')}"
            )

    def free_bytes(self) -> int:
        """The free space on the folder's disk. The folder need not exist yet."""
        nearest = next(p for p in (self.path, *self.path.absolute().parents) if p.exists())
        return shutil.disk_usage(nearest).free

    def largest_file(self) -> float:
        """The bytes that the file system (FAT32 has 4 GiB) and `ulimit -f` allow in one file."""
        most, process = math.inf, psutil.Process()
        mounts = [m for m in psutil.disk_partitions() if self.path.resolve().is_relative_to(m[1])]
        nearest = max(mounts, key=lambda mount: len(mount.mountpoint), default=None)
        if nearest is not None and nearest.fstype.lower() in ("vfat", "msdos", "fat32"):
            most = 2.0**32
        if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_FSIZE)[0]) >= 0:
            most = min(most, limit)
        return most

    def announce(self, names: Iterable[str]) -> None:
        """Record that these files are about to be written, so that a kill cannot disown them."""
        self._written |= dict.fromkeys(names)
        self._changed = True
        self._save_record()

    def write(self, files: Mapping[str, Writer]) -> None:
        """Call each function with the path of its name."""
        self.paths |= {name: self.path / self._free_name(name) for name in files}
        self.announce(self.paths[name].name for name in files)
        for name, save in tracked("writing", [*files.items()], even=False):
            save(path := self.paths[name])
            self._written[path.name] = _fingerprint(path)

    def _free_name(self, name: str) -> str:
        """If someone has saved a file of that name during the run, both theirs and ours stay."""
        path = self.path / name
        if not os.path.lexists(path) or (self._is_ours(path) and not self._inputs_among([path])):
            return name
        others = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
        other = next(each.name for each in others if not os.path.lexists(each))
        warnings.warn(f"{path} is not this run's to replace, so it wrote {other}", stacklevel=2)
        return other

    def discard(self, names: Iterable[str]) -> None:
        """Delete those of these files that are ours and are no input."""
        ours = [path for name in names if self._is_ours(path := self.path / name)]
        for path in {*ours} - {*self._inputs_among(ours)}:
            remove_folder(path)

    def _is_ours(self, path: Path) -> bool:
        if path.name not in self._written or (found := _fingerprint(path)) is None:
            return False
        expected = self._written[path.name]
        return could_be_output(path) if expected is None else found == expected

    def _inputs_among(self, paths: Iterable[Path]) -> list[Path]:
        """Paths are compared by inode, which sees through links and differences of case."""
        if not (present := [path for path in paths if path.exists()]):
            return []
        given = [path for path in self.inputs if path.exists()]
        folders = {*(path.resolve().parent for path in given), *(p.parent.resolve() for p in given)}
        taken = {*map(_inode, {*given, *folders, *(p for f in folders for p in f.parents)})}
        return [path for path in present if _inode(path) in taken]

    def _load_record(self) -> None:
        path = self.path / RECORD
        try:
            record = json.loads(path.read_bytes())
            if (version := record["format_version"]) > _FORMAT:
                raise FileExistsError(
                    f"{path} has format {version}, and this torchqmm reads {_FORMAT}: upgrade it"
                )
            self._written, self.unfinished_input = {**record["files"]}, record["unfinished_input"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            found = {name: _fingerprint(self.path / name) for name in unrecorded_outputs(self.path)}
            self._written = {name: value for name, value in found.items() if value is not None}

    def _complete_record(self) -> None:
        """Settle the names that were only announced. If that fails, they stay announced."""
        if not self._changed:
            return
        with contextlib.suppress(OSError):
            self._written = {
                name: self._written[name] or _fingerprint(self.path / name)
                for name in self.recorded()
                if self._written[name] or self._is_ours(self.path / name)
            }
            if self._written or self.unfinished_input:
                self._save_record()
            else:
                (self.path / RECORD).unlink(missing_ok=True)

    def _save_record(self) -> None:
        record = {"files": self._written, "unfinished_input": self.unfinished_input}
        with replacing(self.path / RECORD) as temporary:
            temporary.write_text(json.dumps({"format_version": _FORMAT, **record}, indent=2) + "\n")


def require_writable(path: Path) -> None:
    """Refuse a folder whose entries cannot be changed. A file is replaced whatever its mode."""
    if path.is_dir() and not os.access(path, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write into {path}: choose another {named('output')}")


def _fingerprint(path: Path) -> str | None:
    """A hash of a file's bytes, or of a folder's names and sizes. Anything else gives `None`."""
    if path.is_symlink() or not (path.is_file() or path.is_dir()):
        return None
    if path.is_dir():
        files = (p for p in path.rglob("*") if not p.is_dir() and p.name != ".DS_Store")
        listing = sorted((p.relative_to(path).as_posix(), p.lstat().st_size) for p in files)
        return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
    size = path.stat().st_size
    total = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for start in range(0, size, max(_PIECE, size // _PIECES)):
            file.seek(start)
            total.update(file.read(_PIECE))
    return total.hexdigest()


def _inode(path: Path) -> object:
    status = path.stat()
    # Some network file systems number no inodes.
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
