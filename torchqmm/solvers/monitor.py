"""The host's view of a run: the history, and each batch item's status."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from ..operators.shapes import Shape
from . import extrapolation
from .result import History, Status

_STATUSES = list(Status)
_RUNNING = _STATUSES.index(Status.RUNNING)


class Reading(NamedTuple):
    """One number for each item, fetched from the device together."""

    objective: np.ndarray
    gradient_norm: np.ndarray
    step_norm: np.ndarray
    inner_iterations: np.ndarray
    promise: np.ndarray
    decrease: np.ndarray
    rounding: np.ndarray
    met: np.ndarray


class Monitor:
    """Records a run. `origin` is the iteration since which the objective has been the same."""

    def __init__(self, items: int, eps: float) -> None:
        self._eps, self.iteration, self.origin = eps, -1, 0
        self._codes, self._constant = np.full(items, _RUNNING), np.zeros(items)
        self._table = np.empty((16, len(Reading._fields), items))
        self._seconds: list[float] = []
        self._started = time.perf_counter()
        self.restart(0)

    def restart(self, origin: int) -> None:
        """The objective changes at this iteration, so what came before says nothing of it."""
        items, self.origin = len(self._codes), origin
        # The lowest objective and gradient norm that counted as progress, and when.
        self._best = np.full((3, items), np.inf)
        # What the last check by conjugate gradients found left, when it was, and how many failed.
        self._checks = np.repeat([[np.inf], [-np.inf], [0]], items, 1)

    @property
    def running(self) -> np.ndarray:
        return self._codes == _RUNNING

    @property
    def statuses(self) -> tuple[Status, ...]:
        return tuple(_STATUSES[code] for code in self._codes)

    @property
    def latest(self) -> Reading:
        return Reading(*self._table[self.iteration])

    @property
    def objective(self) -> np.ndarray:
        return self.latest.objective + self._constant

    def rebase(self, constant: np.ndarray) -> None:
        """From now on, readings leave this out of the objective."""
        self._table[: self.iteration + 1, 0] += self._constant - constant
        self._constant = np.zeros_like(self._constant) + constant

    @property
    def last_check(self) -> np.ndarray:
        return self._checks[0]

    def stop(self, status: Status, where: np.ndarray | bool = True) -> None:
        self._codes[self.running & where] = _STATUSES.index(status)

    def reopen(self, *statuses: Status) -> None:
        """Let items that stopped for these reasons run on."""
        self._codes[np.isin(self._codes, [_STATUSES.index(s) for s in statuses])] = _RUNNING

    def record(self, reading: Reading, replace: bool = False) -> None:
        """Add a reading to the history, or `replace` the last one."""
        if replace:
            self._seconds.pop()
        elif (count := self.iteration + 1) == len(self._table):
            self._table = np.resize(self._table, (2 * count, *self._table.shape[1:]))
        self.iteration += not replace
        self._table[self.iteration] = reading
        self._seconds.append(time.perf_counter() - self._started)

    def rose(self, reading: Reading) -> np.ndarray:
        earlier, floor = self.latest.objective, reading.rounding
        # Near zero, f's rounding errors are not relative to f.
        slack = self._eps**0.5 * np.abs(earlier) + 1e3 * np.sqrt(floor * (np.abs(earlier) + floor))
        return self.running & (reading.objective - earlier > slack)

    def stalled(self, reading: Reading, by_slopes: bool) -> np.ndarray:
        """The items that have long lowered neither the objective nor the gradient.

        `by_slopes` also counts decreases that a constant in the objective would hide.
        """
        objective, gradient_norm, when = self._best
        with np.errstate(invalid="ignore"):  # An objective with no minimum can reach -inf.
            lower = reading.objective + 4 * self._eps * np.abs(reading.objective) < objective
        if by_slopes:
            size = np.minimum(np.abs(reading.objective), self.gained())
            lower |= reading.decrease > 1e3 * (reading.rounding + self._eps**2 * size)
        flatter = reading.gradient_norm < 0.9 * gradient_norm
        objective[lower], gradient_norm[flatter] = (
            reading.objective[lower],
            reading.gradient_norm[flatter],
        )
        when[lower | flatter] = self.iteration
        # A run that was slow to get here is also slow to show progress.
        return self.iteration - when > 10 + (self.iteration - self.origin) // 8

    def may_check(self) -> np.ndarray:
        """Which items may be checked now. After each failure the wait doubles, so that checks stay
        a small part of a run."""
        _, when, failures = self._checks
        return self.iteration - when >= 2**failures

    def record_check(self, items: np.ndarray, left: np.ndarray, failed: np.ndarray) -> None:
        self._checks[0, items], self._checks[1, items] = left[items], self.iteration
        self._checks[2] += failed

    def remaining(self, items: np.ndarray) -> np.ndarray:
        """The decrease that is extrapolated for these items. It is infinite for the others."""
        left = np.full(len(items), np.inf)
        for alike, record in self._records(items):
            left[alike] = extrapolation.remaining(*record)
        return left

    def best_estimate(self) -> np.ndarray:
        """The decrease that is left: from a check of the last iterate, or else extrapolated."""
        checked = self._checks[1] >= self.origin + self._lengths()
        return np.where(checked, self.last_check, self.remaining(~checked))

    def shortfall(self) -> np.ndarray:
        found = np.empty(len(self._codes))
        for alike, record in self._records(np.full(len(found), True)):
            found[alike] = extrapolation.shortfall(*record[:2])
        return found

    def recent_steps(self, count: int) -> np.ndarray:
        """The greatest length and the greatest decrease among the last `count` steps. Both are
        infinite if there are fewer."""
        rows = self._since_origin()
        if len(rows.step_norm) <= count:
            return np.full((2, len(self._codes)), np.inf)
        return np.max([rows.step_norm[-count:], rows.decrease[-count:]], 1)

    def path_length(self) -> np.ndarray:
        return self._since_origin().step_norm[1:].sum(0)

    def products(self) -> np.ndarray:
        return self._since_origin().inner_iterations[1:].sum(0)

    def gained(self) -> np.ndarray:
        return self._since_origin().decrease[1:].sum(0)

    def _since_origin(self) -> Reading:
        rows = self._table[min(self.origin, self.iteration) : self.iteration + 1]
        return Reading(*rows.swapaxes(0, 1))

    def _lengths(self) -> np.ndarray:
        """How many iterations each item has taken since the origin, before it stopped."""
        moved = self._since_origin().inner_iterations != 0
        return (moved * np.arange(len(moved))[:, None]).max(0, initial=0)

    def _records(self, items: np.ndarray) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """For each length of run, the items of it, and their decreases, promises and directions."""
        if not items.any():
            return
        rows, lengths = self._since_origin(), self._lengths()
        for length in np.unique(lengths[items]):
            alike, end = items & (lengths == length), length + 1
            columns = rows.decrease[1:end], rows.promise[:end], rows.inner_iterations[1:end]
            yield alike, [column[:, alike] for column in columns]

    def history(self, batch: Shape) -> History:
        columns = self._table[: self.iteration + 1, :4].swapaxes(0, 1).copy()
        columns[0] += self._constant
        table = torch.from_numpy(columns).view(4, -1, *batch)
        seconds = torch.tensor(self._seconds, dtype=torch.float64, device="cpu")
        return History(table[0], table[1], table[2], table[3].long(), seconds)

    def state(self) -> dict[str, Any]:
        return {
            "statuses": [status.value for status in self.statuses],
            "rows": torch.from_numpy(self._table[: self.iteration + 1].copy()),
            "seconds": list(self._seconds),
            "best": torch.from_numpy(self._best.copy()),
            "origin": self.origin,
            "audits": torch.from_numpy(self._checks.copy()),
        }

    def load(self, state: dict[str, Any]) -> None:
        self._codes = np.array([_STATUSES.index(Status(name)) for name in state["statuses"]])
        self._table, self._seconds = state["rows"].cpu().numpy().copy(), list(state["seconds"])
        self.iteration = len(self._table) - 1
        self._started = time.perf_counter() - self._seconds[-1]
        if "audits" in state:
            self.origin = state["origin"]
            self._best, self._checks = (state[k].cpu().numpy().copy() for k in ("best", "audits"))
            return
        # Format 1 has only the columns of a `History`, and its verdicts rested on the gradient.
        self._table = np.pad(self._table, ((0, 0), (0, len(Reading._fields) - 4), (0, 0)))
        columns = Reading(*self._table.swapaxes(0, 1))
        columns.promise[:], columns.decrease[1:] = np.nan, -np.diff(columns.objective, axis=0)
        self.reopen(Status.CONVERGED)
