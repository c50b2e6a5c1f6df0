"""Work in passes over blocks, each of which leaves its share on disk and is never done again.

A pass has a folder. Block `A-B` writes its arrays to `A-B.NAME`, and then `A-B.json`, which marks
it as done. Nothing is changed in place, so a run that was killed is resumed by running it again:
with blocks of any size, and on any number of ranks.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...atomic import replacing
from ...kernels.runtime import memory
from ...kernels.runtime.team import ALONE, Team
from ...naming import named
from ...progress import tracked
from ...spans import cut
from .shelf import Shelf


class Share(NamedTuple):
    """What a block gives: its part of some arrays, and of some sums."""

    arrays: Mapping[str, Tensor | np.ndarray] = {}
    sums: Mapping[str, Tensor] = {}


class Axis(NamedTuple):
    """What is cut into blocks: `layers` of `size` bytes each, on axis `number` of the arrays."""

    layers: int
    size: float
    number: int = 0


class Passes:
    """Every member of the team makes the same calls. A name may have slashes.

    Args:
        durable: Whether each block is flushed to the disk, so that it outlasts the machine too.
    """

    def __init__(
        self,
        folder: Path,
        team: Team = ALONE,
        device: torch.device | str = "cpu",
        durable: bool = False,
    ) -> None:
        self.folder, self.team, self.device, self._durable = folder, team, device, durable
        self._done: dict[str, dict[range, Any]] = {}

    def room(self) -> float:
        return min(self.team.gather(memory.room(self.device)))

    def run(
        self, name: str, axis: Axis, most: int, task: Callable[[range], Share], title: str = ""
    ) -> dict[str, Tensor]:
        """Call `task` on what is left, in blocks of at `most` so many layers. Add up the sums."""
        gaps, end = [], 0
        for span in [*self._marks(name), range(axis.layers, axis.layers)]:
            gaps.append(range(end, span.start))
            end = span.stop
        blocks = [block for gap in gaps for block in cut(gap, most, self.team.size)]
        self.team.gather()  # No one writes before all have looked.
        mine = self.team.mine(blocks)
        for span in tracked(title, mine) if title else mine:
            self._keep(name, span, axis, task(span))
        self.team.gather()
        del self._done[name]
        shares = [mark["sums"] for mark in self._marks(name).values()]
        return {
            key: torch.tensor([share[key] for share in shares], dtype=torch.float64).sum(0)
            for key in shares[0]
        }

    def is_done(self, name: str, count: int) -> bool:
        return sum(map(len, self._marks(name))) == count

    def __getitem__(self, path: str) -> Shelf:
        """The array `PASS.NAME`."""
        name, _, key = path.rpartition(".")
        marks = self._marks(name)
        kind = next(iter(marks.values()))["arrays"][key]
        pieces = {span: self._file(name, span, key) for span in marks}
        return Shelf(tuple(kind["shape"]), np.dtype(kind["dtype"]), kind["axis"], pieces)

    def discard(self, *paths: str) -> None:
        """Free the disk of arrays that no later pass reads. Their passes still count as done."""
        for name, _, key in (path.rpartition(".") for path in paths if self.team.leads):
            for file in (self.folder / name).glob(f"*.{key}"):
                file.unlink()

    def keep_only(self, paths: Iterable[str], beside: str) -> None:
        """Of the passes whose names begin with `beside`, remove all but those arrays."""
        kept = {
            (self.folder / name, f".{key}") for name, _, key in (p.rpartition(".") for p in paths)
        }
        self._done.clear()
        self.team.gather()
        for folder in self.folder.glob(f"{beside}*") if self.team.leads else ():
            if not any(folder == each for each, _ in kept):
                shutil.rmtree(folder)
            for file in folder.glob("*"):
                if file.suffix != ".json" and (folder, file.suffix) not in kept:
                    file.unlink()

    def _file(self, name: str, span: range, key: str) -> Path:
        return self.folder / name / f"{span.start}-{span.stop}.{key}"

    def _marks(self, name: str) -> dict[range, Any]:
        if name not in self._done:
            files = (self.folder / name).glob("[0-9]*.json")
            spans = {range(*map(int, file.stem.split("-"))): file for file in files}
            try:
                self._done[name] = {
                    span: json.loads(spans[span].read_bytes())
                    for span in sorted(spans, key=lambda span: span.start)
                }
            except ValueError:
                raise ValueError(
                    f"{self.folder} is damaged: pass {named('overwrite', True)} to start afresh"
                ) from None
        return self._done[name]

    def _keep(self, name: str, span: range, axis: Axis, share: Share) -> None:
        (self.folder / name).mkdir(parents=True, exist_ok=True)
        kinds = {}
        for key, given in share.arrays.items():
            values = np.ascontiguousarray(
                given.cpu().numpy() if isinstance(given, Tensor) else given
            )
            with self._file(name, span, key).open("wb") as file:
                file.write(values.reshape(-1).view(np.uint8).data)
                if self._durable:
                    file.flush()
                    os.fsync(file.fileno())
            shape = [axis.layers if k == axis.number else n for k, n in enumerate(values.shape)]
            kinds[key] = {"shape": shape, "dtype": values.dtype.str, "axis": axis.number}
        with replacing(self._file(name, span, "json"), self._durable) as path:
            sums = {key: values.tolist() for key, values in share.sums.items()}
            path.write_text(json.dumps({"arrays": kinds, "sums": sums}))


def layers_in(room: float, size: float, halo: int = 0, what: str = "a block") -> int:
    """How many layers of `size` bytes fit beside a `halo` of others; at least one must."""
    if (count := int(room // size) - halo) < 1:
        least = memory.needed_for(size * (1 + halo)) / 1e9
        raise MemoryError(
            f"{what} does not fit in the memory: allow at least {least + 0.05:.1f}GB with "
            f"{named('memory')}, or use {named('binning')}"
        )
    return count
