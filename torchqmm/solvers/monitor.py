"""The host's view of a run: the history, and each batch item's status."""

import time
from typing import Any, NamedTuple

import numpy as np
import torch

from ..operators.shapes import Shape
from .result import History, Status

_STATUSES = list(Status)
_RUNNING = _STATUSES.index(Status.RUNNING)


class Reading(NamedTuple):
    """One number for each item, fetched from the device together."""

    objective: np.ndarray
    gradient_norm: np.ndarray
    step_norm: np.ndarray
    inner_iterations: np.ndarray
    met: np.ndarray


class Monitor:
    def __init__(self, items: int, eps: float) -> None:
        self._eps = eps
        self._codes = np.full(items, _RUNNING)
        self._rows: list[np.ndarray] = []
        self._seconds: list[float] = []
        self._started = time.perf_counter()
        # The lowest objective and gradient norm that counted as progress, and when.
        self._best = np.full((3, items), np.inf)

    @property
    def iteration(self) -> int:
        return len(self._rows) - 1

    @property
    def running(self) -> np.ndarray:
        return self._codes == _RUNNING

    @property
    def statuses(self) -> tuple[Status, ...]:
        return tuple(_STATUSES[code] for code in self._codes)

    @property
    def latest(self) -> np.ndarray:
        """The last objectives, gradient norms, step norms and inner iterations."""
        return self._rows[-1]

    def stop(self, status: Status, where: np.ndarray | bool = True) -> None:
        self._codes[self.running & where] = _STATUSES.index(status)

    def reopen(self, *statuses: Status) -> None:
        """Let items that stopped for these reasons run on."""
        self._codes[np.isin(self._codes, [_STATUSES.index(s) for s in statuses])] = _RUNNING

    def record(self, reading: Reading, replace: bool = False) -> None:
        row = np.stack(reading[:4])
        row[3] *= self.running
        if replace:
            row[2:] = self._rows.pop()[2:]
            self._seconds.pop()
        self._rows.append(row)
        self._seconds.append(time.perf_counter() - self._started)

    def forget_progress(self) -> None:
        self._best[:] = np.inf

    def stalled(self, reading: Reading) -> np.ndarray:
        """Which have long lowered neither the objective, beyond rounding, nor the gradient."""
        objective, gradient_norm, when = self._best
        lower = reading.objective + 4 * self._eps * np.abs(reading.objective) < objective
        flatter = reading.gradient_norm < 0.9 * gradient_norm
        objective[lower], gradient_norm[flatter] = (
            reading.objective[lower],
            reading.gradient_norm[flatter],
        )
        when[lower | flatter] = self.iteration
        # A run that was slow to get here is also slow to show progress.
        return self.iteration - when > 10 + self.iteration // 8

    def history(self, batch: Shape) -> History:
        table = torch.from_numpy(np.stack(self._rows, 1)).view(4, -1, *batch)
        seconds = torch.tensor(self._seconds, dtype=torch.float64, device="cpu")
        return History(table[0], table[1], table[2], table[3].long(), seconds)

    def state(self) -> dict[str, Any]:
        return {
            "statuses": [status.value for status in self.statuses],
            "rows": torch.from_numpy(np.stack(self._rows)),
            "seconds": list(self._seconds),
            "best": torch.from_numpy(self._best.copy()),
        }

    def load(self, state: dict[str, Any]) -> None:
        self._codes = np.array([_STATUSES.index(Status(name)) for name in state["statuses"]])
        self._rows, self._best = (
            list(state["rows"].cpu().numpy()),
            state["best"].cpu().numpy().copy(),
        )
        self._seconds = list(state["seconds"])
        self._started = time.perf_counter() - self._seconds[-1]
