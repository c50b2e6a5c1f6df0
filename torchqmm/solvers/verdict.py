"""Decide whether a run has reached its minimum: the work behind `Stationarity`."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.algebra.vectors import spread, weighted_dot
from ..objectives.nonlinear_point import NonlinearPoint
from ..objectives.sum_point import SumPoint
from ..objectives.surrogate import Point, ResidualPoint, unknowns_of
from ..storage.vectors import filled, run
from .bounds import Box
from .cg_check import Request, check_by_cg, is_smooth, least_curvature
from .monitor import Monitor
from .saddles import step_to_zero, way_down
from .stopping import VANISHING, Progress

# With so few unknowns every verdict is checked exhaustively, or for as long again as the run.
_SMALL, _MEDIUM = 512, 128**2
_PATIENCE = 256  # A small problem that has not converged is checked after so many iterations.
_ROUNDINGS = 100  # So many times what one rounding of x leaves is still put down to rounding.
_LEAST_VARIATION = 1e-8  # Equal unknowns of a model count as varying by this share of their energy.
_INVISIBLE = 30  # So many roundings of the problem's size would hardly show in f.


class Verdict(NamedTuple):
    converged: np.ndarray
    hopeless: np.ndarray  # Rounding has ended progress, short of the minimum.
    step: Tensor | None  # One that a check found, and that the run should take.


class _Sizes(NamedTuple):
    """The sizes of each item's problem, in the units of f. A constant in f changes none."""

    misfit: np.ndarray  # What the residuals cost; if f is no sum of them, its decrease so far.
    variation: np.ndarray  # (x − mean)ᵀ D (x − mean) / 2.
    gained: np.ndarray
    rounding: np.ndarray  # What one rounding, of x and of the data, can leave.
    exact: np.ndarray  # Whether every term is down to its own rounding.
    unknowns: float


class Judge:
    """Judges the items whose gradient is `near` enough to zero, and those that have `stalled`.

    A run converges once its decreases show that little is left. Where they cannot show that,
    because the gradient is down to rounding or progress has stalled, conjugate gradients on the
    surrogate decide. If they find more to gain, the run takes its step and goes on.

    Attributes:
        ripe: The items that may well be done. `verdict` needs their residuals recomputed.
    """

    def __init__(
        self,
        tolerance: float,
        monitor: Monitor,
        progress: Progress,
        near: np.ndarray,
        stalled: np.ndarray,
    ) -> None:
        point, eps = progress.point, torch.finfo(progress.point.x.dtype).eps
        self._tolerance, self._monitor, self._stalled = tolerance, monitor, stalled
        self._sizes = sizes = _measure(progress)
        self._small = sizes.unknowns <= _SMALL and point.properties.checkable
        # A few flat directions can lie unseen under a tolerance that the others meet quickly.
        medium = sizes.unknowns < _MEDIUM and tolerance <= 1e-5 and not point.properties.stiff
        self._deep = self._small or (medium and point.properties.checkable)
        slow = monitor.running & (is_overdue(monitor) and self._small)
        items, scale = near | stalled, np.minimum(sizes.misfit, sizes.variation)
        # A warm start has little to gain, and must show that it has gained most of that, unless
        # it is too little to show in f.
        gainable = np.maximum(tolerance * sizes.gained, eps * sizes.misfit)
        self._asked = np.minimum(tolerance**2 * scale, gainable)
        self._invisible = _INVISIBLE * eps * scale
        self._lenient = np.minimum(_ROUNDINGS * sizes.rounding, self._invisible)
        # No residual can cost less than nothing.
        negligible = sizes.misfit <= tolerance**4 * np.minimum(sizes.variation, sizes.gained)
        if isinstance(point, NonlinearPoint):  # Such a small one is soon down to its rounding.
            negligible &= not self._small
        self._fitted = items & negligible & _sums_residuals(point)
        # Updated residuals are free of the data's rounding, and go on falling below it.
        promise, floor = monitor.latest.promise, monitor.latest.rounding
        self._spent = stalled | (promise <= (floor if point.drifts else sizes.rounding))
        fresh = monitor.iteration == monitor.origin  # Then only a check can tell.
        leeway = self._spent * np.minimum(sizes.rounding, 10 * self._asked)
        self._shown = items & (monitor.remaining(items) <= self._asked + leeway)
        hopeful = self._shown | self._spent | (fresh & (promise <= 2 * self._asked))
        self.ripe = self._fitted | stalled | slow | (items & hopeful & monitor.may_check())

    def verdict(self, progress: Progress, box: Box | None) -> Verdict:
        """Which items are done. A nonlinear one goes on if a step far from here lowers f."""
        found, point = self._stationary(progress, box), progress.point
        if not isinstance(point, NonlinearPoint):
            return found
        ending = (found.converged | found.hopeless) & ~self._fitted & ~self._sizes.exact
        given = self._monitor.running & ~found.converged, self._monitor.path_length(), ending
        going, path, items, least = (
            torch.as_tensor(v, device=point.x.device) for v in (*given, 10 * self._asked)
        )
        step = step_to_zero(point, box, going, path)
        if ending.any():
            items = items & ~step.flatten(1).any(1)
            step = step + way_down(point, box, progress.diagonal, items, least)
        if not (goes_on := _host(moves := step.flatten(1).any(1))).any():
            return found
        step = step if found.step is None else torch.where(spread(moves, step), step, found.step)
        return Verdict(found.converged & ~goes_on, found.hopeless & ~goes_on, step)

    def _stationary(self, progress: Progress, box: Box | None) -> Verdict:
        monitor, point, sizes, asked = self._monitor, progress.point, self._sizes, self._asked
        left, promise = monitor.remaining(self.ripe), monitor.latest.promise
        shown = self.ripe & self._shown & (left <= asked + self._lenient)
        converged = self._fitted | (shown & ((promise == 0) | (not self._deep)))
        if not (due := self.ripe & ~converged).any():
            return Verdict(converged, due, None)

        if point.properties.checkable:
            left, step, conclusive = self._check(progress, box, due & ~sizes.exact)
            conclusive |= shown & (not self._small)  # It only had to find nothing.
            beside = _host(point.dot(step, step * progress.diagonal) <= 4 * progress.rounding)
            rounded = sizes.exact | (conclusive & beside)
        else:  # Only the decreases can tell how much more is left than the last step showed.
            visible = np.maximum(promise, sizes.rounding / _ROUNDINGS)
            left, step, conclusive = np.minimum(left, monitor.shortfall() * visible), None, due
            rounded = left <= sizes.rounding
        stuck = self._spent & (self._stalled | ~(left < monitor.last_check / 2))
        size = sizes.misfit if _sums_residuals(point) else np.inf
        small_part = np.minimum(sizes.variation, size) / 1e4
        coarse = np.maximum(self._invisible, np.minimum(_ROUNDINGS * sizes.rounding, small_part))
        passed = due & conclusive & (left <= asked) & ~sizes.exact
        rounded = due & (rounded | conclusive & (left <= np.where(stuck, coarse, self._lenient)))
        if point.properties.checkable and (rounded & ~passed).any():
            rounded &= _host(is_smooth(point))
            # The diagonal of a `Smooth` term is only a guess, and so is what it makes of rounding.
            if isinstance(point, NonlinearPoint) and not point.properties.only_residuals:
                rounded &= left <= _host(point.unresolved())

        failed = due & ~passed & ~rounded
        hopeless = failed & stuck & (np.isfinite(monitor.last_check) | (step is None))
        monitor.record_check(due, np.where(sizes.exact, sizes.misfit, left), failed)
        if step is not None and (failed := failed & ~hopeless).any():
            step = step * spread(torch.as_tensor(failed, device=step.device), step)
        return Verdict(converged | passed | rounded, hopeless, step if failed.any() else None)

    def _check(
        self, progress: Progress, box: Box | None, items: np.ndarray
    ) -> tuple[np.ndarray, Tensor, np.ndarray]:
        monitor, sizes, x = self._monitor, self._sizes, progress.point.x
        point = progress.point
        if isinstance(point, NonlinearPoint):
            point = point.with_hessian()
        elif self._deep and isinstance(point, SumPoint):
            point = point.widened()
        promise, size = monitor.latest.promise, sizes.misfit
        if not _sums_residuals(point):
            size = np.min([_host(progress.size), sizes.gained, np.abs(monitor.latest.objective)], 0)
        # Under the rounding of the gradient itself, a null space would seem to offer a decrease.
        noise = (4 * torch.finfo(point.x.dtype).eps) ** 2 * (size + promise)
        depth = min(self._tolerance, 1e-3) ** (4 if self._deep else 2) * sizes.misfit
        depth = np.maximum(noise, np.minimum(depth, promise / 100))
        budget = np.maximum(4 * _SMALL if self._small else 50, monitor.products())
        given = items, depth, budget, self._asked
        request = Request(*(torch.as_tensor(v, device=x.device) for v in given))
        left, step, conclusive = check_by_cg(point, box, request, self._small)
        if self._small and point.x.dtype == torch.float32:
            # That rounding may as well hide a decrease, along a direction that is almost null.
            flattest, eps = _host(least_curvature(point, box)), torch.finfo(x.dtype).eps
            hidden = (flattest > 2 * eps**2) & (noise > 1e-3 * flattest * sizes.misfit)
            return _host(left), step, _host(conclusive) & ~hidden
        return _host(left), step.to(x.dtype), _host(conclusive)


def is_overdue(monitor: Monitor) -> bool:
    """A small problem that is taking this long is checked now and then, for the step it gives."""
    count = monitor.iteration - monitor.origin
    return count >= _PATIENCE and count % _PATIENCE == 0


def _sums_residuals(point: Point) -> bool:
    return isinstance(point, ResidualPoint) and point.properties.only_residuals


def _measure(progress: Progress) -> _Sizes:
    point, diagonal = progress.point, progress.diagonal
    x, eps = point.x, torch.finfo(point.x.dtype).eps
    mean = point.dot(diagonal, x) / point.dot(diagonal, filled(x, 1.0))
    variation = point.total(run(_energy_about, x, mean, diagonal)) / 2
    if isinstance(point, NonlinearPoint):  # From a far start, it can have gained any amount.
        variation = variation + _LEAST_VARIATION * progress.size
    else:
        variation = variation + VANISHING * progress.gained
    misfit, rounding, exact = progress.gained, progress.rounding, torch.zeros_like(variation)
    if isinstance(point, ResidualPoint):
        misfits, inputs = point.misfits()
        misfit, rounding = misfits.sum(0), rounding.maximum(eps**2 * inputs.sum(0))
        if _sums_residuals(point):
            exact = (misfits <= _ROUNDINGS * eps**2 * inputs).all(0).double()
        else:  # After a far start, the decrease alone would make any point seem near enough.
            misfit = misfit + progress.gained.minimum(point.value.abs())
    count = point.total(torch.full_like(mean, unknowns_of(x)))
    row = _host(torch.stack([misfit, variation, progress.gained, rounding, exact, count]))
    return _Sizes(row[0], row[1], row[2], row[3], row[4] > 0, float(row[5, 0]))


def _energy_about(x: Tensor, mean: Tensor, diagonal: Tensor) -> Tensor:
    centred = x - spread(mean.to(x.dtype), x)
    return weighted_dot(diagonal.expand_as(x), centred, centred)


def _host(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()
