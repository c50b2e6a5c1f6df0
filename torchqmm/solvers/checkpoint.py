"""Save a run as it goes, continue it exactly, and stop it cleanly on a signal."""

import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import archive
from ..kernels.runtime import collectives
from ..kernels.runtime.ranks import ALONE, Ranks
from ..objectives.slab_point import SlabObjective
from ..objectives.sum_point import SumPoint
from ..objectives.surrogate import Point
from ..objectives.terms import Objective
from ..storage.base import Array
from ..storage.saving import packed, unpacked
from ..storage.vectors import Vector, reshaped
from .driver import Driver, Problem
from .result import Status

_KIND, _FORMAT = "checkpoint", 3
_QUICK = 3.0  # A checkpoint that takes more seconds than this is written less often, in proportion.


class OtherProblemError(ValueError):
    """What was saved belongs to another problem."""


class Checkpoints:
    """Saves a driver's state now and then. Vectors on disk are only named, so then it saves always.

    Ranks that split a problem keep one file each. They first write a second file, and rename it
    only once all have written theirs. So whenever they are killed, there is one iteration that all
    of them hold. Ranks that share vectors on disk have one state, which the first of them saves.

    Args:
        any_method: Whether to continue the run of another method, since the user chose none.
    """

    def __init__(
        self,
        path: Path,
        seconds: float,
        f: Problem | SlabObjective,
        driver: Driver,
        any_method: bool,
    ) -> None:
        self._storage = f.storage if isinstance(f, SlabObjective) else None
        # A resumed run reads these again, so they must outlast the objective.
        self._data = packed(f.arrays)[1] if isinstance(f, SlabObjective) else []
        self._ranks = ALONE if self._storage is None else self._storage.ranks
        self._writes, self._path, self._next = self._ranks.is_first, path, path
        if isinstance(f, Objective) and any(t.operator.split_between_ranks for t in f.terms):
            self._ranks = ranks = Ranks(*collectives.rank_and_count())
            self._path = path.with_stem(f"{path.stem}-{ranks.rank + 1}-of-{ranks.count}")
            self._next = path.with_stem(f"{self._path.stem}-next")
        self._seconds = 0.0 if self._storage and self._storage.persistent else seconds
        self._driver, self._any_method, self._identity = driver, any_method, _identity(f, driver)
        self._saved, self._stretch, self._signalled = time.monotonic(), 1.0, False
        self._held: int | None = None  # The iteration that the file holds.

    def resume_or_start(self) -> None:
        """Load the latest checkpoint into the driver. If there is none, start the driver."""
        held = {
            archive.load(path, _KIND, _FORMAT, tensors=False)["iteration"]: path
            for path in (self._next, self._path)
            if path.exists()
        }
        if (iteration := int(min(self._ranks.gather(max(held, default=-1))))) >= 0:
            self._resume(held.get(iteration, self._path), iteration)
        else:
            self._begin("start", [], saved=False)
            self._driver.start()
        if self._storage and self._storage.persistent:
            self.save()

    def poll(self) -> bool:
        """Save if it is time. Returns whether a signal asks for the run to stop."""
        due = time.monotonic() - self._saved >= self._seconds * self._stretch
        wish = max(self._ranks.gather(2 if self._signalled else due))
        if wish == 1:
            self.save()
        return wish == 2

    def save(self) -> None:
        driver, written, began = self._driver, True, time.monotonic()
        if (iteration := driver.monitor.iteration) == self._held:
            return
        state, arrays = packed(driver.state()) if self._storage else (driver.state(), [])
        content = {
            "iteration": iteration,
            "identity": self._identity,
            "stop": _describe(driver.stop),
            "values": _values(driver.point if self._storage else driver.without_drift()),
            "run": state,
        }
        try:
            if self._writes:
                archive.save(self._next, _KIND, _FORMAT, content)
        except OSError as error:  # The run itself is still sound, so it goes on.
            written = False
            warnings.warn(
                f"could not write {self._path}, so any earlier one stays: {error}", stacklevel=2
            )
        if all(self._ranks.gather(written)):
            self._next.replace(self._path)
            self._held = iteration
            self._begin(iteration, arrays, saved=True)
        self._saved = time.monotonic()
        self._stretch = max(1, (self._saved - began) / _QUICK)

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let the iteration finish on the first Ctrl-C or SIGTERM. A second acts as usual."""
        in_main = threading.current_thread() is threading.main_thread()
        usual = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM) if in_main}

        def restore() -> None:
            for number, handler in usual.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

        def note(*_: object) -> None:
            self._signalled = True
            restore()

        for number in usual:
            signal.signal(number, note)
        try:
            yield
        finally:
            restore()

    def _resume(self, path: Path, iteration: int) -> None:
        driver, saved = self._driver, archive.load(path, _KIND, _FORMAT)
        state = _in_todays_format(saved.pop("run"), saved["format_version"])
        if self._storage is not None:
            state, arrays = unpacked(state, self._storage)
            self._begin(iteration if saved["identity"] else "start", arrays, saved=False)
        if saved["identity"] is None:  # See `save_iterate`.
            driver.monitor.load(state["monitor"])
            driver.monitor.reopen(Status.CONVERGED, Status.PRECISION_LIMIT)
            x, like = state.pop("x"), driver.point.x
            x = x.to(like.device) if isinstance(x, Tensor) else x
            driver.point = driver.point.at(x if x.shape == like.shape else reshaped(x, like.shape))
            del like
            driver.start()
            return
        changed = [key for key, own in self._identity.items() if saved["identity"].get(key) != own]
        if other_method := self._any_method and "method" in changed:  # As memory allowed then.
            changed.remove("method")
        if saved["iteration"] != iteration:
            changed.append("iteration on the other ranks")
        if not any(self._ranks.gather(bool(changed))):
            driver.load(state, not other_method)
            del state
            values, eps = _values(driver.point.at(driver.point.x)), torch.finfo(driver.x.dtype).eps
            if not np.allclose(saved["values"], values, eps**0.5, 0, equal_nan=True):
                changed.append("operators, potentials or weights")
        if any(self._ranks.gather(bool(changed))):
            raise OtherProblemError(
                f"{path} is the checkpoint of a different problem: it differs in "
                f"{', '.join(changed) or 'the part on another rank'}. Undo that, or start afresh"
            )
        path.replace(self._path)
        self._held = iteration
        if saved["stop"] != _describe(driver.stop):
            driver.monitor.reopen(Status.CONVERGED, Status.PRECISION_LIMIT)

    def _begin(self, epoch: int | str, arrays: list[Array], saved: bool) -> None:
        """Another stopping rule may ask for other passes, so it has a part in their names."""
        if self._storage is not None:
            rule = archive.digest(_describe(self._driver.stop))[:4]
            self._storage.begin(f"{epoch}-{rule}", [*arrays, *self._data], saved)


def saved_run(path: Path) -> dict[str, Any]:
    """The driver's state in a checkpoint of any problem."""
    return archive.load(path, _KIND, _FORMAT)["run"]


def save_iterate(path: Path, x: Any, monitor: dict[str, Any]) -> None:
    """Write a checkpoint that has only an iterate and its history. A run starts anew from those."""
    content = {"iteration": len(monitor["rows"]) - 1, "identity": None}
    archive.save(path, _KIND, _FORMAT, content | {"run": {"x": x, "monitor": monitor}})


def _in_todays_format(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Before format 3, the quasi-Newton method's pairs were stacked along a second axis."""
    if version < 3 and "changes" in (memory := state["memory"]):
        for key in ("steps", "changes"):
            memory[key] = [each.contiguous() for each in memory[key].unbind(1)]
    return state


def _identity(f: Problem | SlabObjective, driver: Driver) -> dict[str, Any]:
    """What is compared exactly. Operators are compared by what they do: see `_values`."""
    terms = f.terms if isinstance(f, Objective) else []
    return {
        "shape": list(driver.shape),
        "dtype": str(driver.x.dtype),
        "method": _describe(driver.method),
        "continuation": driver.stages,
        "data": [_digest(term.data) for term in terms],
        "bounds": driver.box and [_digest(driver.box.lower), _digest(driver.box.upper)],
    }


def _values(point: Point) -> list[float]:
    """The value of each term at the iterate, now and at the end of continuation."""
    points = [point, point.staged(None)]
    parts = [part for p in points for part in (p.parts if isinstance(p, SumPoint) else [p])]
    return torch.cat([part.value for part in parts]).tolist()


def _describe(settings: Any) -> str:
    return f"{type(settings).__name__}{astuple(settings)}"


def _digest(tensor: Vector | None) -> str | None:
    return archive.digest(tensor) if isinstance(tensor, Tensor) else None
