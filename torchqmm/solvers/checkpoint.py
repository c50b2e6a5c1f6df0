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
from ..objectives.sum_point import SumPoint
from ..objectives.surrogate import Point
from ..objectives.terms import Objective
from .driver import Driver, Problem
from .result import Status

_KIND, _FORMAT = "checkpoint", 2
_FRESH = 1 << 22  # With more unknowns, the updated residuals are near enough, and save a product.
_QUICK = 3.0  # A checkpoint that takes more seconds than this is written less often, in proportion.


class OtherProblemError(ValueError):
    """What was saved belongs to another problem."""


class Checkpoints:
    """One file for each process.

    Ranks first write a second file, and rename it only once all have written theirs. So whenever
    they are killed, there is one iteration that all of them hold.
    """

    def __init__(self, path: Path, seconds: float, f: Problem, driver: Driver) -> None:
        self._shared = isinstance(f, Objective) and any(
            term.operator.split_between_ranks for term in f.terms
        )
        if self._shared:
            rank, count = collectives.rank_and_count()
            path = path.with_stem(f"{path.stem}-{rank + 1}-of-{count}")
        self._path, self._next = path, path.with_stem(f"{path.stem}-next") if self._shared else path
        self._seconds, self._f, self._driver = seconds, f, driver
        self._saved, self._signalled = time.monotonic(), False
        self._stretch = 1.0
        self._identity = _identity(f, driver)

    def resume(self) -> bool:
        """Load the latest checkpoint into the driver, if there is one."""
        driver = self._driver
        held = {
            archive.load(path, _KIND, _FORMAT, tensors=False)["iteration"]: path
            for path in (self._next, self._path)
            if path.exists()
        }
        iteration = min(self._everyones(max(held, default=-1)))
        if iteration < 0:
            return False
        path = held.get(iteration, self._path)
        saved = archive.load(path, _KIND, _FORMAT)
        changed = [
            key for key, value in self._identity.items() if saved["identity"].get(key) != value
        ]
        if other_method := driver.chose_method and "method" in changed:  # As memory allowed then.
            changed.remove("method")
        if saved["iteration"] != iteration:
            changed.append("iteration on the other ranks")
        if not any(self._everyones(bool(changed))):
            driver.load(saved.pop("run"), not other_method)
            tolerance = torch.finfo(driver.x.dtype).eps ** 0.5
            if not np.allclose(
                saved["values"],
                _values(driver.point.at(driver.point.x)),
                tolerance,
                0,
                equal_nan=True,
            ):
                changed.append("operators, potentials or weights")
        if any(self._everyones(bool(changed))):
            raise OtherProblemError(
                f"{path} is the checkpoint of a different problem: it differs in "
                f"{', '.join(changed) or 'the part on another rank'}. Undo that, or start afresh"
            )
        path.replace(self._path)
        if saved["stop"] != _describe(driver.stop):
            driver.monitor.reopen(Status.CONVERGED, Status.PRECISION_LIMIT)
        return True

    def poll(self) -> bool:
        """Save if it is time. Returns whether a signal asks for the run to stop."""
        due = time.monotonic() - self._saved >= self._seconds * self._stretch
        wish = max(self._everyones(2 if self._signalled else due))
        if wish == 1:
            self.save()
        return wish == 2

    def save(self) -> None:
        driver, written, began = self._driver, True, time.monotonic()
        content = {
            "iteration": driver.monitor.iteration,
            "identity": self._identity,
            "stop": _describe(driver.stop),
            "values": _values(
                driver.point if driver.x.numel() > _FRESH else driver.point.at(driver.point.x)
            ),
            "run": driver.state(),
        }
        try:
            archive.save(self._next, _KIND, _FORMAT, content)
        except OSError as error:  # The run itself is still sound, so it goes on.
            written = False
            warnings.warn(
                f"could not write {self._path}, so any earlier one stays: {error}", stacklevel=2
            )
        if all(self._everyones(written)):
            self._next.replace(self._path)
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

    def _everyones(self, number: float) -> list[float]:
        return collectives.gather(number) if self._shared else [number]


def saved_run(path: Path) -> dict[str, Any]:
    """The driver's state in a checkpoint of any problem."""
    return archive.load(path, _KIND, _FORMAT)["run"]


def _identity(f: Problem, driver: Driver) -> dict[str, Any]:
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
    """Each term at the iterate, now and at the end of continuation."""
    points = [point, point.staged(None)]
    parts = [part for p in points for part in (p.parts if isinstance(p, SumPoint) else [p])]
    return torch.cat([part.value for part in parts]).tolist()


def _describe(settings: Any) -> str:
    return f"{type(settings).__name__}{astuple(settings)}"


def _digest(tensor: Tensor | None) -> str | None:
    return None if tensor is None else archive.digest(tensor)
