"""Arrays on disk, made by passes that never do a block twice.

A pass has a folder. Block `A-B` writes its part of each array to `A-B.KEY`, which holds the values
and nothing else, and then its small tensors to `A-B.json`, which marks it as done. Nothing is
changed in place. So a run that was killed is resumed by running it again from its last checkpoint,
with blocks of any size and on any number of ranks: the passes that are done return at once.
"""

import contextlib
import json
import os
import weakref
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..atomic import remove_folder, replacing
from ..kernels.runtime.ranks import ALONE, Ranks
from ..naming import named
from ..progress import tracked
from ..raw import read_into
from ..spans import as_slice, common, cut
from .base import Array, Outputs, Pass, Storage, Work, whole_shape

_FORMAT = 2  # Format 1 has the same arrays, but no number and no `numbers`.


class DiskArray(Array):
    """It lies in one file for each block, and can be read along either axis.

    Attributes:
        axis: The one along which the blocks were cut.
        files: The file of each block.
    """

    def __init__(self, name: str, layout: dict[str, Any], files: dict[range, Path]) -> None:
        self.name, self.files, self.axis = name, files, layout["axis"]
        self.shape, self.dtype = tuple(layout["shape"]), np.dtype(layout["dtype"])

    def read_into(self, out: np.ndarray, span: range, axis: int) -> None:
        wanted = [span if k == axis else range(self.shape[k - 3]) for k in range(2)]
        along = wanted[self.axis]
        for block, path in self.files.items():
            if own := common(along, block):
                places = range(along.index(own[0]), along.index(own[-1]) + 1)
                within = [*wanted]
                within[self.axis] = range(own.start - block.start, own.stop - block.start, own.step)
                target = out[(slice(None),) * self.axis + (as_slice(places),)]
                read_into(target, path, 0, len(block) if self.axis else self.shape[-2], *within)
        if axis == self.axis:
            self._read_ahead(range(span.stop, span.stop + len(span)))

    def saved(self) -> str:
        return self.name

    def _read_ahead(self, span: range) -> None:
        """Have the system fetch the next span while this one is worked on."""
        for block, path in self.files.items():
            if block.start in span and hasattr(os, "posix_fadvise"):
                with contextlib.suppress(OSError), path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)


class Disk(Storage):
    """The files of an array that nothing holds any more are deleted before the next block is done.

    So whoever reads an array outside a pass must hold it until what they made of it is saved.
    Otherwise a resumed run would find its pass done, and its files gone.

    Args:
        durable: Whether each block is flushed to the disk, so that it outlasts the machine too.
    """

    persistent = True

    def __init__(
        self,
        folder: Path,
        device: torch.device | str = "cpu",
        ranks: Ranks = ALONE,
        durable: bool = False,
    ) -> None:
        super().__init__(device, ranks)
        self.folder, self._durable = folder, durable
        self._alive = weakref.WeakValueDictionary[str, DiskArray]()
        self._files: dict[str, list[Path]] = {}  # Of every array that has been opened.
        self._in_checkpoint: list[Array] = []

    def sweep(
        self, name: str, layers: int, axis: int, most: int, work: Work, title: str = ""
    ) -> Pass:
        gaps, end = [], 0
        for span in [*self._marks(name), range(layers, layers)]:
            gaps.append(range(end, span.start))
            end = span.stop
        most = int(min(self.ranks.gather(most)))  # So also no rank writes before all have looked.
        if blocks := [block for gap in gaps for block in cut(gap, most, self.ranks.count)]:
            self._delete_unused()
        if mine := [*self.ranks.mine(blocks)]:
            outputs = iter(work(mine))
            for span in tracked(title, mine) if title else mine:
                self._write(name, span, layers, axis, next(outputs))
        self.ranks.gather()
        return self._open(name)

    def restored(self, saved: Any) -> Array:
        name, _, key = saved.rpartition(".")
        return self._open(name).arrays[key]

    def begin(self, epoch: str, held: list[Array], saved: bool) -> None:
        """Once a checkpoint is saved, the passes that led to it are never asked for again."""
        super().begin(epoch, held, saved)
        self._in_checkpoint = held
        if saved and self.ranks.is_first:
            used = {name.rpartition(".")[0] for name in self._alive}
            for folder in self.folder.glob("step-*"):
                if folder.name not in used:
                    remove_folder(folder)
            self._delete_unused()
        self.ranks.gather()

    def _delete_unused(self) -> None:
        """Their passes still count as done, as do all that have read them."""
        for name in self._files.keys() - self._alive.keys():
            for path in self._files.pop(name) if self.ranks.is_first else ():
                path.unlink(missing_ok=True)

    def _open(self, name: str) -> Pass:
        if not (marks := self._marks(name)):
            raise self._damaged()
        done, first = Pass({}, {}), next(iter(marks.values()))
        for key, layout in first["arrays"].items():
            files = {span: self._file(name, span, key) for span in marks}
            array = DiskArray(f"{name}.{key}", layout, files)
            done.arrays[key] = self._alive.setdefault(array.name, array)
            self._files[array.name] = [*files.values()]
        for key in first.get("numbers", ()):
            found = (mark["numbers"][key] for mark in marks.values())
            done.numbers[key] = [torch.from_numpy(np.array(*each)) for each in found]
        return done

    def _marks(self, name: str) -> dict[range, Any]:
        """What the finished blocks of a pass have recorded, in their order."""
        files = (self.folder / name).glob("[0-9]*.json")
        spans = {range(*map(int, file.stem.split("-"))): file for file in files}
        try:
            in_order = sorted(spans, key=lambda span: span.start)
            return {span: json.loads(spans[span].read_bytes()) for span in in_order}
        except ValueError:
            raise self._damaged() from None

    def _write(self, name: str, span: range, layers: int, axis: int, outputs: Outputs) -> None:
        (self.folder / name).mkdir(parents=True, exist_ok=True)
        mark: dict[str, Any] = {"format_version": _FORMAT, "arrays": {}, "numbers": {}}
        for key, part in outputs.arrays.items():
            with self._file(name, span, key).open("wb") as file:
                file.write(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
                if self._durable:
                    file.flush()
                    os.fsync(file.fileno())
            shape = whole_shape(part, layers, axis)
            mark["arrays"][key] = {"shape": shape, "dtype": part.dtype.str, "axis": axis}
        for key, numbers in outputs.numbers.items():
            mark["numbers"][key] = numbers.tolist(), numbers.numpy().dtype.str
        with replacing(self._file(name, span, "json"), self._durable) as path:
            path.write_text(json.dumps(mark))

    def _file(self, name: str, span: range, key: str) -> Path:
        return self.folder / name / f"{span.start}-{span.stop}.{key}"

    def _damaged(self) -> ValueError:
        afresh = named("overwrite", True)
        return ValueError(f"{self.folder} is damaged: pass {afresh} to start afresh")
