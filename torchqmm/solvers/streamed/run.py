"""The outer loop of a streamed run: continuation, its record on disk, and when to stop."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch

from ... import archive
from ..methods.quasi_newton import QuasiNewton
from ..monitor import Monitor, Reading
from ..result import Result, Status
from ..solve import DEFAULT_MAX_ITER, Callback, Iterate
from ..stopping import Stationarity, Unchanging, decrease_of
from .iteration import Iteration
from .problem import Problem
from .products import Products, Source
from .shelf import Shelf
from .state import State, Sums

_KIND, _FORMAT = "streamed run", 1


class Solution(NamedTuple):
    """The `result` holds no x."""

    result: Result
    x: Shelf
    residual: Shelf


def disk_copies(memory: int) -> tuple[float, int]:
    """The most that a run keeps on disk at once: of the volume, and of the data beside its own."""
    return 7.5 + 2 * memory, 3


def has_begun(products: Products) -> bool:
    return (products.passes.folder / "run.npz").exists()


@torch.no_grad()
def solve_streamed(
    problem: Problem,
    products: Products,
    x0: Source | None,
    *,
    method: QuasiNewton,
    stop: Stationarity,
    max_iter: int | None = None,
    callback: Callback | None = None,
) -> Solution:
    """Go on from whatever the passes' folder holds. A callback sees no x, and cannot stop it."""
    passes, stages = products.passes, problem.whole.continuation_steps
    path, eps = passes.folder / "run.npz", torch.finfo(products.dtype).eps
    monitor, relaxed = Monitor(1, eps), stages * method._per_stage

    def stage(iteration: int) -> int | None:
        return iteration // method._per_stage if iteration < relaxed else None

    def save() -> None:
        if passes.team.leads:
            content = {"state": vars(state), "monitor": monitor.state(), "stop": repr(stop)}
            archive.save(path, _KIND, _FORMAT, content)
        passes.keep_only(state.arrays(), "step-")

    if path.exists():
        saved = archive.load(path, _KIND, _FORMAT)
        state = State(**saved["state"])
        monitor.load(saved["monitor"])
        if saved["stop"] != repr(stop):
            monitor.reopen(Status.CONVERGED, Status.PRECISION_LIMIT)
    else:
        state, sums = Iteration(problem, products, State(), "step-0-").start(x0, stage(0))
        monitor.record(reading := _reading(sums, None, eps))
        monitor.restart(relaxed)
        monitor.stop(Status.NON_FINITE, ~np.isfinite(reading.objective + reading.gradient_norm))
        monitor.stop(Status.CONVERGED, reading.gradient_norm == 0)
        save()

    inverse = problem.operator.traits().inverse is not None
    convex = all(term.potential.is_convex_at(stage(0)) for term in problem.whole.terms)
    limit = DEFAULT_MAX_ITER if max_iter is None else max_iter
    while monitor.running.all() and (k := monitor.iteration + 1) <= limit:
        iteration = Iteration(problem, products, state, f"step-{k}-")
        new, sums = iteration.step(
            method.memory, stage(k), method._rebuilds(k), state.cold and inverse and convex
        )
        reading = _reading(sums, state, eps)
        monitor.stop(Status.NON_FINITE, ~np.isfinite(reading.objective + reading.gradient_norm))
        monitor.stop(Status.OBJECTIVE_ROSE, monitor.rose(reading) & (state.stage is None))
        if not monitor.running.all():
            break
        stalled = monitor.stalled(reading, True) & (state.stage is None)
        monitor.record(reading)
        if (state := new).stage is None:
            monitor.stop(Status.CONVERGED, _is_done(stop, monitor, sums, problem))
            monitor.stop(Status.PRECISION_LIMIT, stalled)
        save()
        if callback is not None:
            callback(Iterate(k, torch.empty(0), *(torch.tensor(v[0]) for v in reading[:2])))

    monitor.stop(Status.ITERATION_LIMIT)
    history = dataclasses.replace(monitor.history(()), continuation=min(relaxed, monitor.iteration))
    left = torch.tensor(monitor.best_estimate()[0] if state.stage is None else math.inf)
    objective = history.objective[-1].to(products.dtype)
    result = Result(torch.empty(0), objective, monitor.statuses, history, remaining=left)
    return Solution(result, passes[state.x], passes[state.residual])


def _reading(sums: Sums, before: State | None, eps: float) -> Reading:
    (value, objective), (square, promise, size, length, slopes) = sums["values"], sums["measures"]
    settled = before is not None and before.stage is None
    decrease = decrease_of(before.value - value, value, slopes, eps) if before and settled else 0
    row = (
        objective,
        square**0.5,
        length**0.5,
        before is not None,
        promise,
        decrease,
        eps**2 * size,
        0,
    )
    return Reading(*np.array([[float(each)] for each in row]))


def _is_done(stop: Stationarity, monitor: Monitor, sums: Sums, problem: Problem) -> np.ndarray:
    """By the course of the run alone: an audit would cost as much as the run."""
    latest, count = monitor.latest, math.prod(problem.operator.in_shape)
    asked = stop.tolerance**2 * np.abs(latest.objective)
    done = (latest.promise <= 2 * asked) & (monitor.remaining(monitor.running) <= asked)
    if isinstance(stop, Unchanging):
        done |= stop._settled(monitor, count, lambda: sums["norms"][:, None])
    return done
