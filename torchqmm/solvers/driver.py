"""The one outer loop: continuation, preconditioning, bounds, and deciding when to stop."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.fusion.fused import constant, fused
from ..kernels.runtime.dispatch import certainly
from ..objectives.low_memory import LowMemoryPoint
from ..objectives.slab_point import SlabObjective, SlabPoint
from ..objectives.surrogate import Point, Surrogate, TermsPoint, UserPoint, unknowns_of
from ..objectives.terms import Objective
from ..operators.checks import require_linear
from ..operators.shapes import Shape
from ..storage.vectors import Vector, chosen, reshaped
from ..tensors import as_unknown
from . import preconditioners
from .bounds import Box, box_of
from .footprint import require_memory
from .methods.base import Method, Situation, State
from .monitor import Monitor, Reading
from .result import History, Result, Status
from .stopping import Before, OuterRule, Progress, Stationarity, Unchanging
from .verdict import Judge, is_overdue

Problem = Objective | Callable[[Tensor], Surrogate]

# Updated residuals are recomputed after this many iterations, or this fall of the gradient norm.
_REFRESH_EVERY, _REFRESH_FALL = 100, 1e-4
# Directions are float32 from this many unknowns on, if magnitudes stay well inside its range.
_NARROW_FROM, _NARROW_RANGE = 128**2, 1e12
# With more unknowns, the updated residuals give the value well enough, and save a product.
_RECOMPUTED_UP_TO = 1 << 22


class Driver:
    """Runs a method on a problem, one iteration at a time. Call it under `torch.no_grad()`.

    Attributes:
        memory: What the method remembers from one step to the next.
        takes_shortcut: Whether the first step is the problem's own, and not the method's.
        dtype: The precision of directions.
    """

    preconditioner: preconditioners.Preconditioner

    def __init__(
        self,
        point: Point,
        batch: Shape,
        shape: Shape,
        method: Method,
        stop: OuterRule | None,
        bounds: Any = None,
        stages: int = 0,
    ) -> None:
        if not isinstance(stop, OuterRule | None):
            raise TypeError(
                f"stop must be a rule, such as tq.stopping.GradientNorm(1e-5), not {stop}"
            )
        self.method, self.stop, self.stages = method, stop or Stationarity(), stages
        self.batch, self.shape = batch, shape
        self.monitor = Monitor(len(point.x), torch.finfo(point.x.dtype).eps)
        self.monitor.rebase(_on_host(_constant(point)))
        self.box: Box | None = box_of(bounds, shape, point.x)
        self.point = point if self.box is None else point.at(self.box.clamp(point.x))
        self.memory: State = {}
        self.takes_shortcut = False
        self.dtype = point.x.dtype
        self._gained = torch.zeros(len(point.x), dtype=torch.float64, device=point.x.device)
        self._refreshed = np.zeros((2, len(point.x)))  # When, and the gradient norms then.

    @classmethod
    def of(
        cls,
        f: Problem | SlabObjective,
        x: Vector,
        method: Method,
        stop: OuterRule | None,
        bounds: Any,
        low_memory: bool = False,
    ) -> "Driver":
        """A driver at the start x, which it does not change."""
        if isinstance(f, SlabObjective):
            first = SlabPoint(f, reshaped(x, (1, *f.in_shape)), None)
            return cls(first, (), f.in_shape, method, stop, bounds, f.continuation_steps)
        x = as_unknown(x)
        if isinstance(f, Objective):
            require_memory(f, x, method, bounds, low_memory)
        x = x.detach().clone(memory_format=torch.contiguous_format)
        if not isinstance(f, Objective):
            user = UserPoint(f, x)
            return cls(user, user.batch, tuple(x.shape), method, stop, bounds)
        point, batch = f.point_at(x)
        point = LowMemoryPoint(point.parts, None) if low_memory else point
        for term in f.terms:
            require_linear(term.operator, point.x)
        return cls(point, batch, (*batch, *f.in_shape), method, stop, bounds, f.continuation_steps)

    @property
    def x(self) -> Vector:
        return reshaped(self.point.x, self.shape)

    @property
    def finished(self) -> bool:
        return not self.monitor.running.any()

    def start(self) -> None:
        """Evaluate the current point: at first, and again if the problem has been changed."""
        monitor = self.monitor
        monitor.rebase(_on_host(_constant(self.point)))
        self.point = self.point.staged(self._stage(max(monitor.iteration, 0)))
        self._precondition()
        progress, reading = self._read(None, 0)
        if self.dtype == torch.float64:
            sizes = torch.stack([progress.gradient_norm, progress.promise.sqrt()])
            unknowns = self.point.total(torch.full_like(sizes, unknowns_of(self.point.x)))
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
        monitor.restart(max(monitor.iteration, self._relaxed))
        self._refreshed[0], self._refreshed[1] = monitor.iteration, reading.gradient_norm
        monitor.stop(Status.NON_FINITE, ~np.isfinite(reading.objective + reading.gradient_norm))
        nobody = np.zeros_like(monitor.running)
        self._stop(self._judge(progress, nobody), progress, nobody)

    def step(self) -> None:
        """One iteration: move, measure the new point, and stop the items that are done."""
        monitor, point, settled = self.monitor, self.point, self.point.stage is None
        before = Before(point.x, point.gradient, point.value if settled else None)
        del point
        self.point, inner = self._advance(self._situation())
        iteration = monitor.iteration + 1
        self.point = self.point.staged(self._stage(iteration))
        if self.method.rebuilds_at(iteration):
            self._precondition()
        else:
            self.preconditioner.follow(self.point)

        # An item that has become non-finite, or has risen, goes back to where it was.
        progress, reading = self._read(before, inner)
        broken = monitor.running & ~np.isfinite(reading.objective + reading.gradient_norm)
        rose = monitor.rose(reading) if settled else np.zeros_like(broken)
        by_slopes = isinstance(self.stop, Stationarity) and self.point.properties.checkable
        stalled = monitor.stalled(reading, by_slopes) if settled else np.zeros_like(broken)
        if (failed := broken | rose).any():
            self.point = self.point.at(chosen(self._on_device(failed), before.x, self.point.x))
            self._precondition()
            progress, reading = self._read(before, inner)
        monitor.record(reading)
        monitor.stop(Status.NON_FINITE, broken)
        monitor.stop(Status.OBJECTIVE_ROSE, rose)

        judge = self._judge(progress, stalled)
        hopeful = judge.ripe if judge else monitor.latest.met > 0
        if (due := self._due(hopeful | stalled)).any() and isinstance(self.point, TermsPoint):
            del progress, self._gradient, self._free
            self.point = self.point.refreshed(self._on_device(due))
            progress, reading = self._read(before, inner)
            monitor.record(reading, replace=True)
            self._refreshed[0, due], self._refreshed[1, due] = iteration, reading.gradient_norm[due]
        if (found := self._stop(judge, progress, stalled)) is not None:
            now = self._situation()  # The check may have freed entries that seem blocked.
            now.free = None if now.free is None else torch.ones_like(now.free)
            self.point = now.search(found.to(self.dtype)).point
            progress, reading = self._read(before, inner := inner + found.flatten(1).any(1))
            if (broken := monitor.running & ~np.isfinite(reading.objective)).any():
                self.point = self.point.at(
                    chosen(self._on_device(broken), now.point.x, self.point.x)
                )
                progress, reading = self._read(before, inner)
                monitor.stop(Status.NON_FINITE, broken)
            monitor.record(reading, replace=True)
        self._gained = progress.gained

    def result(self) -> Result[Vector]:
        objective = self.objective(self.without_drift())
        statuses, history = self.monitor.statuses, self.history()
        return Result(self.x, objective, statuses, history, remaining=self.remaining())

    def without_drift(self) -> Point:
        """The current point, computed from scratch unless the problem is large."""
        point, small = self.point, math.prod(self.shape) <= _RECOMPUTED_UP_TO
        return point.at(point.x) if point.drifts and small else point

    def objective(self, point: Point) -> Tensor:
        return (point.staged(None).value + _constant(point)).to(point.x.dtype).view(self.batch)

    def remaining(self) -> Tensor:
        left = self.monitor.best_estimate() + (0 if self.point.stage is None else np.inf)
        return torch.from_numpy(left).view(self.batch)

    def history(self) -> History:
        relaxed = min(self._relaxed, self.monitor.iteration)
        return dataclasses.replace(self.monitor.history(self.batch), continuation=relaxed)

    def state(self) -> dict[str, Any]:
        """Everything that later iterations depend on, as vectors and plain Python values."""
        point = self.point
        return {
            "x": point.x,
            "point": point.state() if isinstance(point, TermsPoint) and point.drifts else None,
            "memory": self.memory,
            **self.preconditioner.state(),
            "narrow": self.dtype != point.x.dtype,
            "refreshed": self._refreshed.tolist(),
            "gained": self._gained,
            "monitor": self.monitor.state(),
        }

    def load(self, state: dict[str, Any], same_method: bool = True) -> None:
        """Continue from a `state`. What another method remembered is of no use, and is dropped."""
        x = self.point.x
        if (state["x"].shape, state["x"].dtype) != (x.shape, x.dtype):
            raise ValueError(
                f"the saved state is for an unknown of {tuple(state['x'].shape)}, "
                f"{state['x'].dtype}, not {tuple(x.shape)}, {x.dtype}"
            )
        self.monitor.restart(self._relaxed)
        self.monitor.load(state["monitor"])
        state = map_tensors(lambda tensor: tensor.to(x.device), state)
        self.point = self.point.at(state["x"]).staged(self._stage(self.monitor.iteration))
        if state["point"] is not None and isinstance(self.point, TermsPoint):
            self.point = self.point.restored(state["point"])
        self.dtype = torch.float32 if state["narrow"] else x.dtype
        self._refreshed = np.array(state["refreshed"])
        self._gained = state.get("gained", torch.from_numpy(self.monitor.gained()).to(x.device))
        if same_method:
            self.memory, choice = state["memory"], self.method.preconditioner
            self.preconditioner = preconditioners.restored(state, choice, self.point, self.dtype)
        else:
            self.memory = {}
            self._precondition()
        self._measure(None)

    def _advance(self, now: Situation) -> tuple[Point, Tensor | int]:
        point, first = now.point, self.takes_shortcut and self.monitor.iteration == 0
        step = point.shortcut(now.dtype) if first and isinstance(point, TermsPoint) else None
        if step is None:
            return self.method.take_step(now, self.memory)
        if not certainly(descends := point.dot(now.gradient, step) < 0):
            step = chosen(descends, step, (-now.gradient / now.diagonal).to(step.dtype))
        return now.search(step).point, 2

    def _situation(self) -> Situation:
        """What a method needs for a step. It gets the projected gradient, and may free it."""
        point, gradient, free = self.point, vars(self).pop("_gradient"), vars(self).pop("_free")
        if not (running := self.monitor.running).all():
            gradient = chosen(self._on_device(running), gradient, 0)
        precondition, own = self.preconditioner.at(point, free), point.preconditioner
        if own is not None and self.method.preconditioner != "none":
            precondition = own if free is None else lambda v: own(v) * free.to(v.dtype)
        diagonal = self.preconditioner.diagonal
        return Situation(point, gradient, diagonal, precondition, self.dtype, self.box, free)

    def _precondition(self) -> None:
        vars(self).pop("preconditioner", None)  # This makes room for the new one.
        choice = self.method.preconditioner
        self.preconditioner = preconditioners.build(choice, self.point, self.dtype)

    def _measure(self, before: Before | None) -> Progress:
        diagonal = self.preconditioner.diagonal
        progress = Progress(self.point, self.box, diagonal, before, self._gained)
        self._gradient, self._free = progress.gradient, progress.free
        return progress

    def _read(self, before: Before | None, inner: Tensor | int) -> tuple[Progress, Reading]:
        """Measure the current point, with one wait for the device."""
        point, progress = self.point, self._measure(before)
        objective = point.staged(None).value
        # Convergence is never declared during continuation.
        met = self.stop.is_met(progress) if point.stage is None else 0
        row = [objective, progress.gradient_norm, progress.step_norm, inner]
        row += [progress.promise, progress.decrease, progress.rounding, met]
        reading = Reading(*_table(row).cpu().numpy())
        reading.inner_iterations[:] *= self.monitor.running
        return progress, reading

    def _judge(self, progress: Progress, stalled: np.ndarray) -> Judge | None:
        """The test behind `Stationarity`, if that is the rule and some item may be done."""
        monitor, met = self.monitor, self.monitor.latest.met > 0
        asked = monitor.running & (met | stalled | is_overdue(monitor))
        if not (isinstance(self.stop, Stationarity) and asked.any()):
            return None
        return Judge(self.stop.tolerance, monitor, progress, asked & met, asked & stalled)

    def _stop(self, judge: Judge | None, progress: Progress, stalled: np.ndarray) -> Tensor | None:
        """Stop the items that are done. Returns a step that the others should take, if any."""
        met, step = (self.monitor.latest.met > 0) & (not isinstance(self.stop, Stationarity)), None
        if judge is not None:
            met, stalled, step = judge.verdict(progress, self.box)
        self.monitor.stop(Status.CONVERGED, met)
        if isinstance(self.stop, Unchanging):
            self.monitor.stop(Status.CONVERGED, self.stop.has_settled(self.monitor, self.point))
        self.monitor.stop(Status.PRECISION_LIMIT, stalled)
        return step

    def _due(self, ending: np.ndarray) -> np.ndarray:
        """Which items to recompute from scratch. A verdict never rests on updated residuals."""
        monitor, (when, gradient_norm) = self.monitor, self._refreshed
        due = ending | (monitor.iteration - when >= _REFRESH_EVERY)
        due |= monitor.latest.gradient_norm < _REFRESH_FALL * gradient_norm
        return due & monitor.running & self.point.drifts

    @property
    def _relaxed(self) -> int:
        """How many iterations continuation takes."""
        return self.stages * (self.method.iterations_a_stage if self.point.properties.stiff else 1)

    def _stage(self, iteration: int) -> int | None:
        return iteration * self.stages // self._relaxed if iteration < self._relaxed else None

    def _on_device(self, flags: np.ndarray) -> Tensor:
        """The flags as a tensor. The same ones are sent to a device only once."""
        return constant(flags, self._gained)


def _constant(point: Point) -> Tensor | float:
    return point.constant() if isinstance(point, TermsPoint) else 0.0


def _on_host(values: Tensor | float) -> np.ndarray:
    return values.cpu().numpy() if isinstance(values, Tensor) else np.array(values)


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
