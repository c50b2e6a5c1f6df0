"""The one outer loop: continuation, preconditioning, bounds, and deciding when to stop."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.algebra.vectors import spread
from ..kernels.fusion.fused import constant, fused
from ..kernels.runtime.dispatch import certainly
from ..objectives.lean_point import LeanPoint
from ..objectives.surrogate import Point, Surrogate, UserPoint
from ..objectives.terms import Objective
from ..operators.checks import require_linear
from ..operators.shapes import Shape
from ..tensors import as_unknown
from . import preconditioners
from .bounds import Bounds, Box
from .footprint import require_memory
from .methods.base import Method, Situation, State
from .methods.quasi_newton import Lean
from .monitor import Monitor, Reading
from .result import History, Result, Status
from .stopping import Before, OuterRule, Progress, Stationarity, Unchanging, norms_of
from .verdict import Judge, is_overdue

Problem = Objective | Callable[[Tensor], Surrogate]

# Updated residuals are recomputed after this many iterations, or this fall of the gradient norm.
_REFRESH_EVERY, _REFRESH_FALL = 100, 1e-4
# Directions are float32 from this many unknowns on, if magnitudes stay well inside its range.
_NARROW_FROM, _NARROW_RANGE = 128**2, 1e12


class Driver:
    """Runs a method on a problem, one iteration at a time. Call it under `torch.no_grad()`."""

    def __init__(
        self,
        point: Point,
        batch: Shape,
        shape: Shape,
        method: Method,
        stop: OuterRule | None,
        bounds: Bounds | None = None,
        stages: int = 0,
    ) -> None:
        if not isinstance(stop, OuterRule | None):
            raise TypeError(
                f"stop must be a rule, such as tq.stopping.GradientNorm(1e-5), not {stop}"
            )
        self.method, self.stop, self.stages = method, stop or Stationarity(), stages
        self.batch, self.shape = batch, shape
        self.monitor = Monitor(len(point.x), torch.finfo(point.x.dtype).eps)
        self.monitor.rebase(self._constant(point))
        self.box = None if bounds is None else Box(bounds, shape, point.x)
        self.point = point if self.box is None else point.at(self.box.clamp(point.x))
        self.memory: State = {}
        self.chose_method = False  # If so, a checkpoint of another method is taken up too.
        self.takes_shortcut = False  # Whether the first step is the problem's, not the method's.
        self.dtype = point.x.dtype
        self._gained = torch.zeros(len(point.x), dtype=torch.float64, device=point.x.device)
        self._refreshed = np.zeros((2, len(point.x)))  # When, and the gradient norms then.

    @classmethod
    def of(
        cls, f: Problem, x: Tensor, method: Method, stop: OuterRule | None, bounds: Bounds | None
    ) -> "Driver":
        x = as_unknown(x)
        if isinstance(f, Objective):
            require_memory(f, x, method, bounds)
        x = x.detach().clone(memory_format=torch.contiguous_format)
        if isinstance(f, Objective):
            point, batch = f.point_at(x)
            point = LeanPoint(point.parts, None) if isinstance(method, Lean) else point
            for term in f.terms:
                require_linear(term.operator, point.x)
            return cls(
                point, batch, (*batch, *f.in_shape), method, stop, bounds, f.continuation_steps
            )
        user = UserPoint(f, x)
        return cls(user, user.batch, tuple(x.shape), method, stop, bounds)

    @property
    def x(self) -> Tensor:
        return self.point.x.view(self.shape)

    @property
    def finished(self) -> bool:
        return not self.monitor.running.any()

    def start(self) -> None:
        """Evaluate the current point: at first, and again if the problem has been changed."""
        monitor = self.monitor
        monitor.rebase(self._constant(self.point))
        self.point = self.point.staged(self._stage(max(monitor.iteration, 0)))
        self._precondition()
        progress, reading = self._read(None, 0)
        if self.dtype == torch.float64:
            sizes = torch.stack([progress.gradient_norm, progress.promise.sqrt()])
            unknowns = self.point.total(torch.full_like(sizes, self.point.x[0].numel()))
            in_range = (sizes == 0) | (sizes.log().abs() < math.log(_NARROW_RANGE))
            if (in_range & (unknowns >= _NARROW_FROM)).all():
                self.dtype = torch.float32
                self._precondition()
        if again := monitor.iteration >= 0:
            last = monitor.latest
            reading = reading._replace(
                step_norm=last.step_norm, inner_iterations=last.inner_iterations
            )
        monitor.record(reading, replace=again)
        monitor.restart(max(monitor.iteration, self.stages * self._per_stage))
        self._refreshed[0], self._refreshed[1] = monitor.iteration, reading.gradient_norm
        monitor.stop(Status.NON_FINITE, ~np.isfinite(reading.objective + reading.gradient_norm))
        nobody = np.zeros_like(monitor.running)
        self._stop(self._judge(progress, nobody), progress, nobody)

    def step(self) -> None:
        monitor, point, settled = self.monitor, self.point, self.point.stage is None
        before = Before(point.x, point.gradient, point.value if settled else None)
        del point
        self.point, inner = self._advance(self._situation())
        iteration = monitor.iteration + 1
        self.point = self.point.staged(self._stage(iteration))
        if self.method._rebuilds(iteration):
            self._precondition()
        elif isinstance(self.point, LeanPoint):
            self.diagonal = preconditioners.Model(self.point).diagonal()

        progress, reading = self._read(before, inner)
        broken = monitor.running & ~np.isfinite(reading.objective + reading.gradient_norm)
        rose = monitor.rose(reading) if settled else np.zeros_like(broken)
        by_slopes = isinstance(self.stop, Stationarity) and self.point.auditable
        stalled = monitor.stalled(reading, by_slopes) if settled else np.zeros_like(broken)
        if (failed := broken | rose).any():
            x = torch.where(spread(self._on_device(failed), before.x), before.x, self.point.x)
            self.point = self.point.at(x)
            self._precondition()
            progress, reading = self._read(before, inner)
        monitor.record(reading)
        monitor.stop(Status.NON_FINITE, broken)
        monitor.stop(Status.OBJECTIVE_ROSE, rose)

        judge = self._judge(progress, stalled)
        hopeful = judge.ripe if judge else monitor.latest.met > 0
        if (due := self._due(hopeful | stalled)).any():
            del progress, self._gradient, self._free
            self.point = self.point.refreshed(self._on_device(due))
            progress, reading = self._read(before, inner)
            monitor.record(reading, replace=True)
            self._refreshed[0, due], self._refreshed[1, due] = iteration, reading.gradient_norm[due]
        if (found := self._stop(judge, progress, stalled)) is not None:
            now = self._situation()  # An audit may have freed entries that seem blocked.
            now.free = None if now.free is None else torch.ones_like(now.free)
            self.point = now.search(found.to(self.dtype)).point
            progress, reading = self._read(before, inner + found.flatten(1).any(1))
            monitor.record(reading, replace=True)
        self._gained = progress.gained

    def result(self) -> Result:
        point = self.point.at(self.point.x) if self.point.drifts else self.point
        objective = self.objective(point)
        statuses, history = self.monitor.statuses, self.history()
        return Result(self.x, objective, statuses, history, remaining=self.remaining())

    def objective(self, point: Point) -> Tensor:
        return (point.staged(None).value + point.constant()).to(point.x.dtype).view(self.batch)

    @staticmethod
    def _constant(point: Point) -> np.ndarray:
        constant = point.constant()
        return constant.cpu().numpy() if isinstance(constant, Tensor) else np.array(constant)

    def remaining(self) -> Tensor:
        left = self.monitor.best_estimate() + (0 if self.point.stage is None else np.inf)
        return torch.from_numpy(left).view(self.batch)

    def _judge(self, progress: Progress, stalled: np.ndarray) -> Judge | None:
        running, met = self.monitor.running, self.monitor.latest.met > 0
        if (
            isinstance(self.stop, Stationarity)
            and (running & (met | stalled | is_overdue(self.monitor))).any()
        ):
            return Judge(
                self.stop.tolerance, self.monitor, progress, running & met, running & stalled
            )
        return None

    def _stop(self, judge: Judge | None, progress: Progress, stalled: np.ndarray) -> Tensor | None:
        """Stop the items that are done. Returns a step that the others should take, if any."""
        met, step = (self.monitor.latest.met > 0) & (not isinstance(self.stop, Stationarity)), None
        if judge is not None:
            met, stalled, step = judge.verdict(progress, self.box)
        self.monitor.stop(Status.CONVERGED, met)
        if isinstance(self.stop, Unchanging):
            x, total = self.point.x, self.point.total
            settled = self.stop._settled(self.monitor, x[0].numel(), lambda: total(norms_of(x)))
            self.monitor.stop(Status.CONVERGED, settled)
        self.monitor.stop(Status.PRECISION_LIMIT, stalled)
        return step

    def history(self) -> History:
        relaxed = min(self.stages * self._per_stage, self.monitor.iteration)
        return dataclasses.replace(self.monitor.history(self.batch), continuation=relaxed)

    def _advance(self, now: Situation) -> tuple[Point, Tensor | int]:
        first = self.takes_shortcut and self.monitor.iteration == 0
        if not first or (step := now.point.shortcut(now.dtype)) is None:
            return self.method._step(now, self.memory)
        descends = spread(now.point.dot(now.gradient, step) < 0, step)
        if not certainly(descends):
            step = torch.where(descends, step, (-now.gradient / now.diagonal).to(step.dtype))
        return now.search(step).point, 2

    @property
    def _per_stage(self) -> int:
        return self.method._per_stage if self.point.stiff else 1

    def _stage(self, iteration: int) -> int | None:
        stage = iteration // self._per_stage
        return stage if stage < self.stages else None

    def _on_device(self, flags: np.ndarray) -> Tensor:
        """The same flags are sent only once."""
        return constant(flags, self.point.x)

    def _precondition(self) -> None:
        vars(self).pop("scaling", None)  # Make room for the new one.
        vars(self).pop("diagonal", None)
        if isinstance(self.point, LeanPoint):
            self.point.renew_diagonals()
            self.diagonal = preconditioners.Model(self.point).diagonal()
            self.scaling = preconditioners.Scaling(self.diagonal.new_ones(()))
            return
        self.diagonal, self.scaling = preconditioners.build(
            self.method.preconditioner, self.point, self.dtype
        )

    def _situation(self) -> Situation:
        """The projected gradient is handed over, so that a method can free it."""
        point, gradient, free = self.point, vars(self).pop("_gradient"), vars(self).pop("_free")
        if not (running := self.monitor.running).all():
            gradient = torch.where(spread(self._on_device(running), gradient), gradient, 0)
        own = None if self.method.preconditioner == "none" else point.preconditioner()
        precondition: Callable[[Tensor], Tensor] = partial(self.scaling, free=free)
        if own is not None:
            precondition = own if free is None else lambda v: own(v) * free.to(v.dtype)
        if isinstance(point, LeanPoint):
            self.diagonal = spread(self.diagonal.flatten(1).amax(1), gradient)  # For a last resort.
            precondition = preconditioners.for_one_use(point, self.dtype, free)
        return Situation(point, gradient, self.diagonal, precondition, self.dtype, self.box, free)

    def _measure(self, before: Before | None) -> Progress:
        progress = Progress(self.point, self.box, self.diagonal, before, self._gained)
        self._gradient, self._free = progress.gradient, progress.free
        return progress

    def _read(self, before: Before | None, inner: Tensor | int) -> tuple[Progress, Reading]:
        """Measure the current point, with one wait for the device."""
        point, progress = self.point, self._measure(before)
        objective = point.staged(None).value
        # Convergence is never declared during continuation.
        met = self.stop._met(progress) if point.stage is None else 0
        row = [objective, progress.gradient_norm, progress.step_norm, inner]
        row += [progress.promise, progress.decrease, progress.rounding, met]
        reading = Reading(*_table(row).cpu().numpy())
        reading.inner_iterations[:] *= self.monitor.running
        return progress, reading

    def _due(self, ending: np.ndarray) -> np.ndarray:
        """Which items to recompute from scratch. A verdict never rests on updated residuals."""
        monitor, (when, gradient_norm) = self.monitor, self._refreshed
        due = ending | (monitor.iteration - when >= _REFRESH_EVERY)
        due |= monitor.latest.gradient_norm < _REFRESH_FALL * gradient_norm
        return due & monitor.running & self.point.drifts

    def state(self) -> dict[str, Any]:
        """Everything that later iterations depend on, as tensors and plain Python values."""
        return {
            "x": self.point.x,
            "point": self.point.state() if self.point.drifts else None,
            "memory": self.memory,
            "diagonal": self.diagonal,
            "scaling": vars(self.scaling),
            "narrow": self.dtype != self.point.x.dtype,
            "refreshed": self._refreshed.tolist(),
            "gained": self._gained,
            "monitor": self.monitor.state(),
        }

    def load(self, state: dict[str, Any], same_method: bool = True) -> None:
        x = self.point.x
        if (state["x"].shape, state["x"].dtype) != (x.shape, x.dtype):
            raise ValueError(
                f"the saved state is for an unknown of {tuple(state['x'].shape)}, "
                f"{state['x'].dtype}, not {tuple(x.shape)}, {x.dtype}"
            )
        self.monitor.restart(self.stages * self._per_stage)
        self.monitor.load(state["monitor"])
        state = map_tensors(lambda tensor: tensor.to(x.device), state)
        point = self.point.at(state["x"]).staged(self._stage(self.monitor.iteration))
        self.point = point if state["point"] is None else point.restored(state["point"])
        self.memory = state["memory"]
        self.diagonal, self.scaling = state["diagonal"], preconditioners.Scaling(**state["scaling"])
        self.dtype = torch.float32 if state["narrow"] else x.dtype
        self._refreshed = np.array(state["refreshed"])
        self._gained = state.get("gained", torch.from_numpy(self.monitor.gained()).to(x.device))
        if not same_method:
            self.memory = {}
            self._precondition()
        self._measure(None)


@fused
def _table(row: list[Any]) -> Tensor:
    like = row[0]
    return torch.stack(
        [v.to(like.dtype) if isinstance(v, Tensor) else torch.full_like(like, v) for v in row]
    )


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """A copy of nested dicts, lists and tuples, with `function` applied to each tensor."""
    if isinstance(tree, dict):
        return {key: map_tensors(function, value) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [map_tensors(function, value) for value in tree]
    return function(tree) if isinstance(tree, Tensor) else tree
