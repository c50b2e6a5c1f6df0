"""Minimize in one call."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm.auto import tqdm

from ..kernels.runtime import buffers
from ..kernels.runtime.dispatch import outside_compiler
from ..kernels.runtime.precision import full_precision
from ..objectives.slab_point import SlabObjective
from ..objectives.surrogate import Point
from ..objectives.terms import Objective
from ..storage.vectors import Vector
from ..tensors import as_unknown, transforms_are_active
from . import implicit, transformed
from .bounds import Bounds
from .checkpoint import Checkpoints
from .driver import Driver, Problem
from .footprint import is_short
from .layouts import real_problem
from .methods.base import Method
from .methods.choice import choose_method
from .methods.quasi_newton import QuasiNewton
from .result import ConvergenceWarning, Result, Status
from .stopping import OuterRule, Stationarity, require_count

DEFAULT_MAX_ITER = 10_000


@dataclass(frozen=True)
class Iterate:
    """What a callback sees after each iteration. It must not change `x` in place."""

    iteration: int
    x: Tensor
    objective: Tensor
    gradient_norm: Tensor


Callback = Callable[[Iterate], bool | None]


def translated(callback: Callback | None, **changes: Callable[[Tensor], Tensor]) -> Callback | None:
    """The callback for a solver that works in other variables. `changes` maps the fields back."""

    def call(iterate: Iterate) -> bool | None:
        fields: dict[str, Any] = {k: change(getattr(iterate, k)) for k, change in changes.items()}
        return None if callback is None else callback(replace(iterate, **fields))

    return None if callback is None else call


@outside_compiler
def solve(
    f: Problem,
    x0: Tensor | ArrayLike | None = None,
    *,
    method: str | Method | None = None,
    stop: OuterRule | None = None,
    bounds: Bounds | None = None,
    max_iter: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | Path | None = None,
    checkpoint_seconds: float = 60.0,
) -> Result:
    """Minimize `f`. Once any continuation has ended, the objective never rises.

    For a sum of terms, the result's `x` and `objective` carry gradients to whatever in `f` or in
    `bounds` requires them, at a cost in memory that does not grow with the iterations.

    >>> f = tq.Term(tq.Identity((3,)), data=torch.tensor([1.0, -2.0, 3.0]))
    >>> tq.solve(f, bounds=(0, None)).x.round(decimals=4)
    tensor([1., 0., 3.])

    Args:
        f: A sum of terms, or a function from x to a `Surrogate`.
        x0: The start, which is not changed; by default zero, with the data's dtype and device.
            The unknown is complex if it is. For an `Emission`, the default is an even image.
            With neither `x0` nor `method`, the first step of a convex CT problem is along its FBP.
        method: `"quasi-newton"`, `"qmm"`, `"3mg"`, `"gradient"`, or one of `tq.methods`.
            By default 3MG for least squares without bounds, and otherwise quasi-Newton;
            if memory is short, a form of that which keeps half as much. With a `Nonlinear` term
            and no `Smooth` one, it is QMM.
        stop: One of `tq.stopping`'s outer rules; by default `Stationarity()`.
        bounds: `(lower, upper)`, each a number, a tensor or `None`. Every iterate meets them.
        max_iter: A limit on the iterations, continuation included; by default 10,000.
        callback: Called with an `Iterate` after each iteration. Returning `True` stops the run.
        progress: Whether to show a progress bar.
        checkpoint: A file to save the run in, and to continue from if it exists. Ctrl-C and
            SIGTERM then save it too, and return the current image with the status `interrupted`.
        checkpoint_seconds: The time between checkpoints.

    Raises:
        MemoryError: At once, if the run cannot fit.

    Warns:
        ConvergenceWarning: If the run ends unconverged, other than by your `max_iter` or callback.
    """
    options: dict[str, Any] = {"progress": progress, "checkpoint": checkpoint, "callback": callback}
    options |= {"max_iter": max_iter, "checkpoint_seconds": checkpoint_seconds}
    return solve_with(f, x0, bounds, method=method, stop=stop, **options)


@outside_compiler
def solve_with(
    f: Problem, x0: Tensor | ArrayLike | None = None, bounds: Bounds | None = None, **options: Any
) -> Result:
    """`solve`, with any of the options of `minimize`."""
    method, stop, from_scratch = options.get("method"), options.get("stop"), x0 is None
    if x0 is None:
        if not isinstance(f, Objective):
            raise TypeError("solve needs a start x0 unless f is a sum of terms")
        x0 = f.default_start(f.zero_start())
    x0 = as_unknown(x0, real=False)
    if isinstance(f, Objective):
        implicit.refuse_tangents(f, x0, bounds)
    real = real_problem(f, x0, bounds)
    options["callback"] = translated(options.get("callback"), x=real.unpack)
    options["from_scratch"] = from_scratch

    def minimum(f: Problem, x0: Tensor, bounds: Bounds | None) -> Result:
        return minimize(f, x0, bounds=bounds, **options)

    def run_of(result: Result) -> implicit.Run:
        terms = f.terms if isinstance(f, Objective) and from_scratch and method is None else []
        return implicit.Run(
            (stop or Stationarity()).tolerance,
            result.status,
            choose_method(method, f, bounds is not None).preconditioner,
            any(term.operator.traits().inverse for term in terms),
        )

    f, bounds, x0 = real.f, real.bounds, real.pack(x0)
    with full_precision(x0):
        if isinstance(f, Objective) and transforms_are_active():
            result = transformed.solve(minimum, f, x0, bounds, run_of)
        else:
            with torch.no_grad():
                result = minimum(f, x0, bounds)
            if torch.is_grad_enabled() and isinstance(f, Objective):
                found = implicit.attach(f, result.x, x0, bounds, run_of(result))
                result = replace(result, x=found[0], objective=found[1]) if found else result
    return replace(result, x=real.unpack(result.x))


def with_gradients(
    f: Objective, x: Tensor, x0: Tensor, bounds: Bounds | None, stop: OuterRule, status: Status
) -> Tensor:
    """The x that the default method has found from x0, with the gradients that `solve` gives it."""
    real, run = real_problem(f, x, bounds), implicit.Run(stop.tolerance, status)
    assert isinstance(real.f, Objective)
    with full_precision(x):
        found = implicit.attach(real.f, real.pack(x), real.pack(x0), real.bounds, run)
    return x if found is None else real.unpack(found[0])


def minimize(
    f: Problem | SlabObjective,
    x0: Vector,
    *,
    method: str | Method | None = None,
    stop: OuterRule | None = None,
    bounds: Any = None,
    max_iter: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | Path | None = None,
    checkpoint_seconds: float = 60.0,
    from_scratch: bool = False,
    remembered: int | None = None,
    low_memory: bool = False,
    at_the_end: Callable[[Point], None] | None = None,
) -> Result[Vector]:
    """What `solve` does once the problem is real and autograd is off, for vectors in any storage.

    `from_scratch` says that x0 is the default start, and `remembered` is the default's memory.
    With `low_memory`, the default method takes the form that it has when memory is short.
    `at_the_end` is shown the last point, which knows more than a result keeps.
    """
    chosen = choose_method(method, f, bounds is not None, remembered)
    if method is None and isinstance(f, Objective):
        low_memory = low_memory or is_short(f, x0, chosen, bounds)
    else:
        low_memory = False
    driver = Driver.of(f, x0, QuasiNewton(1) if low_memory else chosen, stop, bounds, low_memory)
    driver.takes_shortcut = from_scratch and method is None
    saver = None
    if checkpoint is not None:
        saver = Checkpoints(Path(checkpoint), checkpoint_seconds, f, driver, method is None)
    with contextlib.nullcontext() if saver is None else saver.catching_signals():
        driver.start() if saver is None else saver.resume_or_start()
        # Idle buffers would count against a run that is short of memory.
        short = low_memory or isinstance(f, SlabObjective)
        result = run(driver, max_iter, callback, progress, saver, reuse_buffers=not short)
    if at_the_end is not None:
        at_the_end(driver.point)
    return result


def _is_true(answer: object) -> bool:
    """Only a truth value stops a run, not whatever else a callback happens to return."""
    if isinstance(answer, Tensor) and answer.dtype == torch.bool:
        return bool(answer.all())
    return isinstance(answer, bool | np.bool_) and bool(answer)


def run(
    driver: Driver,
    max_iter: int | None,
    callback: Callback | None,
    progress: bool,
    saver: Checkpoints | None = None,
    reuse_buffers: bool = True,
) -> Result[Vector]:
    """Iterate a started driver to its end."""
    limit = DEFAULT_MAX_ITER if max_iter is None else max_iter
    require_count(limit, "max_iter", 0)
    monitor, halted, signalled = driver.monitor, False, False
    with (
        buffers.reusing() if reuse_buffers else contextlib.nullcontext(),
        tqdm(initial=monitor.iteration, disable=not progress, unit=" iterations") as bar,
    ):
        while not (driver.finished or halted or signalled) and monitor.iteration < limit:
            driver.step()
            objective, gradient_norm = monitor.objective, monitor.latest.gradient_norm
            if progress:
                bar.set_postfix_str(
                    f"f={objective.sum():.6g} |∇f|={gradient_norm.max():.2g}", False
                )
                bar.update()
            if callback is not None:
                values = (torch.tensor(v).view(driver.batch) for v in (objective, gradient_norm))
                halted = _is_true(callback(Iterate(monitor.iteration, driver.x, *values)))
            signalled = saver is not None and saver.poll()
    if saver is not None and not driver.finished:
        saver.save()
    monitor.stop(Status.INTERRUPTED if halted or signalled else Status.ITERATION_LIMIT)
    result = driver.result()
    expected = {Status.CONVERGED, Status.INTERRUPTED} if halted else {Status.CONVERGED}
    if max_iter is not None:
        expected.add(Status.ITERATION_LIMIT)
    for status in set(result.statuses) - expected:
        message = f"stopped after {result.iterations} iterations: {status.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=8)
    return result
