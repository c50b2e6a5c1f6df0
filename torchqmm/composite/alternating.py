"""Proximal alternating linearized minimization (PALM). With one block it is proximal gradient."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor

from ..kernels.algebra.vectors import spread
from ..objectives.coefficients import checked
from ..solvers.result import Result
from ..solvers.solve import translated
from ..tensors import as_tensor, as_unknown
from .backtracking import backtrack, first_curvature
from .loop import Step, descend, differentiate, rounding, total


@dataclass(frozen=True)
class Penalty:
    """A function g, convex or not, whose proximal map is known.

    Attributes:
        cost: x ↦ a tensor that sums, within each batch item, to g(x).
        prox: (v, step) ↦ a minimizer of g(x) + ‖x − v‖² / (2 step). The step broadcasts against v.
    """

    cost: Callable[[Tensor], Tensor]
    prox: Callable[[Tensor, Tensor], Tensor]

    @classmethod
    def l1(cls, weight: float | Tensor) -> Self:
        """The penalty Σ weight · |x|."""
        checked(weight, "weight", lambda value: value >= 0, "nonnegative")
        weight = weight if isinstance(weight, Real) else as_tensor(weight, "weight")
        return cls(lambda x: weight * x.abs(), lambda v, t: v - v.clamp(-t * weight, t * weight))

    @classmethod
    def constraint(cls, project: Callable[[Tensor], Tensor]) -> Self:
        """The penalty that keeps x in the set that `project` maps onto."""
        return cls(torch.zeros_like, lambda v, _: project(v))


@dataclass(frozen=True, repr=False)
class Blocks(Result):
    """A `Result` whose `x` is all the blocks, flattened and joined.

    Attributes:
        blocks: The blocks, each in its own shape.
    """

    blocks: tuple[Tensor, ...]


def palm(
    f: Callable[..., Tensor],
    penalties: Sequence[Penalty],
    x0: Sequence[Tensor],
    *,
    lipschitz: Callable[..., float | Tensor] | None = None,
    momentum: bool = True,
    **options: Any,
) -> Blocks:
    """Minimize f(x₁, x₂, …) + Σ gᵢ(xᵢ) by one proximal gradient step on each block in turn.

    Args:
        f: A smooth torch function of the blocks.
        penalties: One for each block.
        x0: The start. Each block is first put through its proximal map, with a step of zero.
        lipschitz: `(i, *blocks)` ↦ a Lipschitz constant of the gradient in block i, for each
            batch item. By default it is found by backtracking.
        momentum: Also sweep from an extrapolated point, and keep that if it ends lower. It
            doubles the cost of an iteration, and saves far more of them.
        **options: `stop`, `max_iter`, `callback` and `progress`, as for `solve`. A callback sees
            the blocks joined.
    """
    if len(penalties) != len(x0) or not all(isinstance(g, Penalty) for g in penalties):
        raise ValueError(f"give one composite.Penalty for each of the {len(x0)} blocks")
    x0 = [as_unknown(block) for block in x0]
    with torch.no_grad():
        start = [g.prox(x, x.new_zeros(())) for g, x in zip(penalties, x0, strict=True)]
        sweep = _Sweep(f, penalties, start, lipschitz)
    result = descend(_Momentum(sweep) if momentum else sweep, sweep.join(start), **options)
    return Blocks(**vars(result), blocks=tuple(sweep.split(result.x)))


def proximal_gradient(
    f: Callable[[Tensor], Tensor],
    penalty: Penalty,
    x0: Tensor,
    *,
    lipschitz: float | None = None,
    **options: Any,
) -> Result:
    """Minimize f + g, for a smooth torch function or a sum of terms f. See `palm` for the options.

    With `momentum=False` and an ℓ₁ penalty, this is ISTA.
    """
    if lipschitz is not None and not 0 < lipschitz < math.inf:
        raise ValueError(f"lipschitz must be a positive number, not {lipschitz}")
    x0 = as_unknown(x0)
    constant = None if lipschitz is None else lambda *_: lipschitz
    options["callback"] = translated(options.get("callback"), x=lambda x: x.view(x0.shape))
    result = palm(f, [penalty], [x0], lipschitz=constant, **options)
    ending = result.objective, result.statuses, result.history
    return Result(result.blocks[0], *ending, remaining=result.remaining)


def alternating_projections(
    first: Callable[[Tensor], Tensor],
    second: Callable[[Tensor], Tensor],
    x0: Tensor,
    **options: Any,
) -> Blocks:
    """A nearest pair of points in two sets, given the projections onto them.

    The objective is half their squared distance, so it is zero if the sets meet.
    """
    sets = [Penalty.constraint(first), Penalty.constraint(second)]
    options = {"lipschitz": lambda *_: 1.0, "momentum": False, **options}
    return palm(lambda x, y: (x - y).square().sum() / 2, sets, [x0, x0], **options)


class _Sweep:
    """One step on each block in turn. S(x) is the decrease of the blocks' models together."""

    def __init__(
        self,
        f: Callable[..., Tensor],
        penalties: Sequence[Penalty],
        blocks: list[Tensor],
        lipschitz: Callable[..., float | Tensor] | None,
    ) -> None:
        self._f, self._penalties, self._lipschitz = f, penalties, lipschitz
        self._batch, self._shapes = f(*blocks).shape, [block.shape for block in blocks]
        if any(shape[: len(self._batch)] != self._batch for shape in self._shapes):
            raise ValueError(
                f"f has shape {tuple(self._batch)}, so each block must start with that"
            )
        self._curvatures: dict[int, Tensor] = {}

    def copy(self) -> Self:
        """A copy whose backtracking leaves this sweep's curvatures as they are."""
        other = copy.copy(self)
        other._curvatures = dict(self._curvatures)
        return other

    def join(self, blocks: list[Tensor]) -> Tensor:
        return torch.cat([block.reshape(*self._batch, -1) for block in blocks], -1)

    def split(self, x: Tensor) -> list[Tensor]:
        parts = x.split([math.prod(shape[len(self._batch) :]) for shape in self._shapes], -1)
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def objective(self, x: Tensor) -> Tensor:
        value = self._f(*(blocks := self.split(x)))
        pairs = zip(self._penalties, blocks, strict=True)
        return sum((total(g.cost(block), value) for g, block in pairs), value)

    def __call__(self, x: Tensor) -> Step:
        following, decrease = self.advance(x)
        return Step(self.objective(x), following, decrease)

    def advance(self, x: Tensor) -> tuple[Tensor, Tensor]:
        blocks, decrease = self.split(x), x.new_zeros(self._batch)
        for i in range(len(blocks)):
            blocks[i], gain = self._update(i, blocks)
            decrease = decrease + gain
        return self.join(blocks), decrease

    def _update(self, i: int, blocks: list[Tensor]) -> tuple[Tensor, Tensor]:
        def f(block: Tensor) -> Tensor:
            return self._f(*blocks[:i], block, *blocks[i + 1 :])

        x, g = blocks[i], self._penalties[i]
        value, gradient = differentiate(f, x)
        summed = partial(total, like=value)
        cost = g.cost(x)
        noise = rounding(value.abs() + summed(cost.abs()))

        def attempt(curvature: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor, Tensor, Tensor]:
            step = spread(1 / curvature, x)
            y = g.prox(x - step * gradient, step)
            squared = summed((y - x) ** 2)
            rise = summed(gradient * (y - x)) + curvature / 2 * squared
            decrease = summed(cost - g.cost(y)) - rise
            # Where rounding hides the decrease, the step's length still shows it.
            decrease = decrease.maximum((curvature / 2 * squared).minimum(noise))
            excess = f(y) - value - rise if self._lipschitz is None else value
            return (y, decrease), excess, noise, squared

        if self._lipschitz is not None:
            given = value.new_zeros(value.shape) + self._lipschitz(i, *blocks)
            if (given < 0).any() or given.isinf().any():
                raise ValueError("lipschitz must give finite, nonnegative constants")
            return attempt(given.clamp(min=torch.finfo(value.dtype).tiny ** 0.5))[0]
        if i not in self._curvatures:
            self._curvatures[i] = first_curvature(
                value, summed(gradient**2).sqrt(), summed(x**2).sqrt()
            )
        found, self._curvatures[i] = backtrack(attempt, self._curvatures[i])
        return found


class _Momentum:
    """Also sweeps from an extrapolated point, and keeps whichever of the two ends lower."""

    def __init__(self, sweep: _Sweep) -> None:
        self._sweep = sweep
        # The last iterate, and the steps since a restart.
        self._last: tuple[Tensor, Tensor] | None = None

    def __call__(self, x: Tensor) -> Step:
        step = self._sweep(x)
        previous, run = self._last or (x, torch.zeros_like(step.value))
        # An extrapolated point may lie anywhere, even outside f's domain: learn nothing from it.
        bold = self._sweep.copy().advance(x + spread(run / (run + 3), x) * (x - previous))[0]
        plain = self._sweep.objective(step.x)
        keep = self._sweep.objective(bold) <= plain
        self._last = x, torch.where(keep, run + 1, 1)
        return step._replace(x=torch.where(spread(keep, x), bold, step.x))
