"""Minimize in one call."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..objectives.terms import Objective
from . import methods
from .bounds import Bounds
from .driver import Driver, Problem
from .method import Method
from .result import ConvergenceWarning, Result, Status
from .stopping import OuterRule, require_count

_DEFAULT_MAX_ITER = 10_000


@dataclass(frozen=True)
class Iterate:
    """What a callback sees after each iteration. It must not change `x` in place."""

    iteration: int
    x: Tensor
    objective: Tensor
    gradient_norm: Tensor


Callback = Callable[[Iterate], bool | None]


def solve(
    f: Problem,
    x0: Tensor | None = None,
    *,
    method: str | Method | None = None,
    stop: OuterRule | None = None,
    bounds: Bounds | None = None,
    max_iter: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimize `f`. Once any continuation has ended, the objective never rises.

    >>> f = tq.Term(tq.Identity((3,)), data=torch.tensor([1.0, -2.0, 3.0]))
    >>> tq.solve(f, bounds=(0, None)).x.round(decimals=4)
    tensor([1., 0., 3.])

    Args:
        f: A sum of terms, or a function from x to a `Surrogate`.
        x0: The start, which is not changed; by default zero, with the data's dtype and device.
        method: `"quasi-newton"`, `"qmm"`, `"3mg"`, `"gradient"`, or one of `tq.methods`.
            By default 3MG for least squares without bounds, and otherwise quasi-Newton.
        stop: One of `tq.stopping`'s outer rules; by default `Stationarity()`.
        bounds: `(lower, upper)`, each a number, a tensor or `None`. Every iterate meets them.
        max_iter: A limit on the iterations, continuation included; by default 10,000.
        callback: Called with an `Iterate` after each iteration. Returning `True` stops the run.
        progress: Whether to show a progress bar.

    Warns:
        ConvergenceWarning: If the run ends unconverged, other than by your `max_iter` or callback.
    """
    if x0 is None:
        if not isinstance(f, Objective):
            raise TypeError("solve needs a start x0 unless f is a sum of terms")
        x0 = f._zeros()
    with torch.no_grad(), torch.autocast(x0.device.type, enabled=False):
        driver = Driver.of(f, x0, methods._resolve(method, f, bounds is not None), stop, bounds)
        del x0
        driver.start()
        return run(driver, max_iter, callback, progress)


def run(driver: Driver, max_iter: int | None, callback: Callback | None, progress: bool) -> Result:
    """Iterate a started driver to its end."""
    limit = _DEFAULT_MAX_ITER if max_iter is None else max_iter
    require_count(limit, "max_iter", 0)
    monitor = driver.monitor
    with tqdm(initial=monitor.iteration, disable=not progress, unit=" iterations") as bar:
        while not driver.finished and monitor.iteration < limit:
            driver.step()
            objective, gradient_norm = monitor.latest[:2]
            if progress:
                bar.set_postfix_str(
                    f"f={objective.sum():.6g} |∇f|={gradient_norm.max():.2g}", False
                )
                bar.update()
            if callback is not None:
                values = (torch.tensor(v).view(driver.batch) for v in (objective, gradient_norm))
                if callback(Iterate(monitor.iteration, driver.x, *values)) is True:
                    monitor.stop(Status.INTERRUPTED)
    monitor.stop(Status.ITERATION_LIMIT)
    result = driver.result()
    expected = {Status.CONVERGED, Status.INTERRUPTED}
    if max_iter is not None:
        expected.add(Status.ITERATION_LIMIT)
    for status in set(result.statuses) - expected:
        message = f"stopped after {result.iterations} iterations: {status.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result
