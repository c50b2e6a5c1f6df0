"""When to end the outer iteration, and the inner conjugate gradients."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.algebra.steps import measure
from ..kernels.algebra.vectors import dot, ratio, signs, spread
from ..kernels.fusion.fused import fused
from ..objectives.surrogate import Point, ResidualPoint, unknowns_of
from ..operators.descriptions import describable
from ..storage.vectors import Vector, run
from .bounds import Box, limits_of
from .monitor import Monitor
from .pcg import InnerTest

# Where x tends to zero it has no size of its own, and this share of the decrease stands for one.
VANISHING = 1e-16


class Before(NamedTuple):
    """The previous iterate."""

    x: Vector
    gradient: Vector
    value: Tensor | None  # None if that was on a relaxed objective.


class Progress:
    """What an outer rule may look at, for each item.

    Attributes:
        gradient: The gradient, projected on the bounds.
        free: Zero where a bound blocks descent.
        diagonal: The curvature's diagonal, which is positive and may be a few iterations old.
        promise: ∇fᵀ D⁻¹ ∇f: twice the decrease that a Jacobi step would bring if W were diagonal.
        size: xᵀ D x.
        rounding: The `promise` that rounding x to its precision can leave at the exact minimum.
        decrease: What the last step gained. If the values hardly differ, the slopes give it.
        gained: The decrease since the objective last changed.
    """

    def __init__(
        self, point: Point, box: Box | None, diagonal: Vector, before: Before | None, gained: Tensor
    ) -> None:
        self.point, self.diagonal, self.before = point, diagonal, before
        here, eps = (point.x, point.gradient), torch.finfo(point.x.dtype).eps
        earlier = here if before is None else (before.x, before.gradient)
        given = *here, diagonal, limits_of(box), earlier
        if isinstance(point.x, Tensor):
            self.free, self.gradient, sums = measure(*given)
        else:  # These two are quicker to compute again than to store.
            sums, self.free = run(_sums, *given), None if box is None else box.free(*here)
            self.gradient = point.gradient if box is None else point.gradient * self.free
        _, self.promise, self.size, *_ = sums = point.total(sums)
        values = None if before is None or before.value is None else (before.value, point.value)
        self.gradient_norm, self.step_norm, self.rounding, self.decrease, self.gained = _derived(
            sums, values, gained, eps
        )


def _sums(*given: Any) -> Tensor:
    return measure(*given).sums


@fused
def _derived(
    sums: Tensor, values: tuple[Tensor, Tensor] | None, gained: Tensor, eps: float
) -> tuple[Tensor, ...]:
    square, _, size, length, slopes = sums
    decrease = torch.zeros_like(square)
    if values is not None:
        decrease = _decrease(values[0] - values[1], values[1], slopes, eps)
    return square.sqrt(), length.sqrt(), eps**2 * size, decrease, gained + decrease


def _decrease(fall: Tensor, value: Tensor, slopes: Tensor, eps: float) -> Tensor:
    """The `fall` in the value or, where rounding hides that, what the slopes at both ends show."""
    return torch.where((fall + slopes / 2).abs() <= 1e3 * eps * value.abs(), slopes / -2, fall)


@dataclass(frozen=True)
class OuterRule(ABC):
    tolerance: float

    def __post_init__(self) -> None:
        if not 0 <= self.tolerance < math.inf:
            raise ValueError(f"a tolerance must be finite and nonnegative, not {self.tolerance}")

    def constructor_arguments(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance}

    @abstractmethod
    def is_met(self, progress: Progress) -> Tensor: ...


@describable
@dataclass(frozen=True)
class Stationarity(OuterRule):
    """The decrease that is still possible is at most tolerance² times the size of the problem.

    That size is what the residuals cost or, if f is no sum of terms, how far it has fallen; and
    never more than the energy in x's variation about its mean. Units, a constant in f and an
    offset in x change neither. What is left is extrapolated from the run's decreases, and checked
    by conjugate gradients on the surrogate if the problem is small or rounding hides those.
    The rule is also met where x is as near to the minimizer as its precision allows.
    """

    tolerance: float = 1e-5

    def is_met(self, progress: Progress) -> Tensor:
        """Whether it may be met, since one Jacobi step promises little. `verdict.py` decides."""
        size = progress.point.value if isinstance(progress.point, ResidualPoint) else None
        sums = progress.promise, progress.size, progress.gained, progress.rounding
        return _promises_little(*sums, size, self.tolerance)


@fused
def _promises_little(
    promise: Tensor,
    size: Tensor,
    gained: Tensor,
    rounding: Tensor,
    value: Tensor | None,
    tolerance: float,
) -> Tensor:
    scale = gained if value is None else value.abs()
    asked = 2 * tolerance**2 * scale + tolerance**4 * (size + VANISHING * gained)
    return promise <= asked + 1e3 * rounding


@dataclass(frozen=True)
class Unchanging(Stationarity):
    """`Stationarity`; or sooner, once the image has stopped changing for the eye.

    That is when two steps in a row move it by under `visible`, as a root mean square over the
    object, and each take at most the share `gain` off the objective; and at most the share `gap`
    of that is estimated to be left. A share of `None` sets no limit.
    """

    visible: float = 0.0
    gap: float | None = None
    gain: float | None = None

    def has_settled(self, monitor: Monitor, point: Point) -> np.ndarray:
        """Which items have stopped changing."""
        (steps, gains), size = monitor.recent_steps(2), np.abs(monitor.latest.objective)
        quiet = monitor.running & (steps < self.visible * math.sqrt(unknowns_of(point.x)))
        if self.gain is not None:
            quiet &= gains <= self.gain * size
        if not quiet.any():
            return quiet
        # So many entries of one size would have the same sum and the same energy. Air has none.
        total, energy = point.total(run(_norms, point.x))
        quiet &= steps <= self.visible * ratio(total**2, energy).sqrt().cpu().numpy()
        return quiet if self.gap is None else monitor.remaining(quiet) <= self.gap * size


def _norms(x: Tensor) -> Tensor:
    """Σ |x| and Σ x², for each item."""
    return torch.stack([x.flatten(1).norm(1, 1).double(), dot(x, x)])


@describable
@dataclass(frozen=True)
class GradientNorm(OuterRule):
    """‖∇f‖ ≤ tolerance · max(1, |f|)."""

    def is_met(self, progress: Progress) -> Tensor:
        return progress.gradient_norm <= self.tolerance * progress.point.value.abs().clamp(min=1)


@describable
@dataclass(frozen=True)
class StepSize(OuterRule):
    """‖xₚ₊₁ − xₚ‖ ≤ tolerance · max(1, ‖xₚ‖)."""

    def is_met(self, progress: Progress) -> Tensor:
        if progress.before is None or progress.before.value is None:
            return progress.gradient_norm == 0
        size = progress.point.dot(progress.before.x, progress.before.x).sqrt()
        return progress.step_norm <= self.tolerance * size.clamp(min=1)


@describable
@dataclass(frozen=True)
class ObjectiveDecrease(OuterRule):
    """f(xₚ) − f(xₚ₊₁) ≤ tolerance · max(1, |f(xₚ)|)."""

    def is_met(self, progress: Progress) -> Tensor:
        if progress.before is None or progress.before.value is None:
            return progress.gradient_norm == 0
        earlier = progress.before.value
        return earlier - progress.point.value <= self.tolerance * earlier.abs().clamp(min=1)


class InnerRule(ABC):
    @abstractmethod
    def test_at(self, point: Point) -> InnerTest:
        """The test for one run of conjugate gradients on the surrogate at `point`."""


@dataclass(frozen=True)
class EnergyNorm(InnerRule):
    """The delayed test (12.24) of Robini et al. (2024).

    It stops when the last `delay` iterations brought at most the fraction `contraction` of the
    decrease so far. With a long enough delay, that is the fraction of the surrogate's possible
    decrease which was left `delay` iterations ago.
    """

    contraction: float = 1e-3
    delay: int = 5

    def __post_init__(self) -> None:
        if not 0 < self.contraction < 1:
            raise ValueError(f"contraction must lie between 0 and 1, not {self.contraction}")
        require_count(self.delay, "delay", 1)

    def test_at(self, point: Point) -> InnerTest:
        def enough(gains: list[Tensor], *_: object) -> Tensor | None:
            if len(gains) <= self.delay:
                return None
            return _contracted(gains[-1], gains[-1 - self.delay], self.contraction)

        return enough


@fused
def _contracted(gained: Tensor, earlier: Tensor, contraction: float) -> Tensor:
    return gained - earlier <= contraction * gained


@dataclass(frozen=True)
class BackwardError(InnerRule):
    """The test (7.11) of Robini, Yang and Zhu (2018): ‖v − W y‖ ≤ tolerance · (‖W‖ ‖y‖ + ‖v‖).

    ‖W‖ is estimated from below by three power iterations in each outer iteration.
    """

    tolerance: float = 1e-14

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, not {self.tolerance}")

    def test_at(self, point: Point) -> InnerTest:
        def norm(vector: Vector) -> Tensor:
            return point.dot(vector, vector).sqrt()

        right_side = norm(point.probe(point.x)[1]() - point.gradient)
        vector = run(_smooth_and_rough, point.x)
        for _ in range(3):
            unit = spread(ratio(torch.ones_like(right_side), norm(vector)).to(vector.dtype), vector)
            vector = point.probe(vector * unit)[1]()
        matrix = norm(vector)

        def enough(gains: list[Tensor], step: Vector, residual: Callable[[], Vector]) -> Tensor:
            return norm(residual()) <= self.tolerance * (matrix * norm(point.x + step) + right_side)

        return enough


def _smooth_and_rough(like: Tensor) -> Tensor:
    """The largest eigenvector is smooth for a data term and rough for a regularizer."""
    return (1 + next(signs(like.shape[1:], like, 1))).expand_as(like)


@dataclass(frozen=True)
class FixedCount(InnerRule):
    """The same number of conjugate-gradient iterations every time."""

    count: int

    def __post_init__(self) -> None:
        require_count(self.count, "count", 1)

    def test_at(self, point: Point) -> InnerTest:
        return lambda gains, *_: None if len(gains) < self.count else gains[0].isfinite()


def require_count(value: object, name: str, least: int) -> None:
    if not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
