"""Exact and inexact MM: Algorithms 1 and 2 of Beck and Pan (2018)."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..kernels.algebra.vectors import spread
from ..solvers.bounds import Bounds, Box
from ..solvers.result import Result
from ..tensors import as_unknown
from .loop import Step, descend, rounding


@dataclass(frozen=True)
class Model:
    """A function h(·, x) that lies above F and touches it at x.

    Any function from x to a `Model` is a majorizer, and can be given to `minimize`.

    >>> def median(x, points=torch.tensor([0.0, 1.0, 7.0])):  # |r| ≤ r² / 2|r₀| + |r₀| / 2
    ...     sizes = (points - x).abs()
    ...     bound = lambda y: ((points - y) ** 2 / sizes + sizes).sum() / 2
    ...     best = (points / sizes).sum() / (1 / sizes).sum()
    ...     return tq.composite.Model(sizes.sum(), bound, best)
    >>> round(float(tq.composite.minimize(median, torch.tensor(3.0)).x), 3)
    1.0

    Attributes:
        value: F(x). Its dimensions, if any, are the batch.
        bound: y ↦ h(y, x).
        minimizer: A minimizer of h(·, x). Or, for inexact MM, a generator of ever better pairs: a
            candidate, and a lower bound on the minimum, such as a dual value.
    """

    value: Tensor
    bound: Callable[[Tensor], Tensor]
    minimizer: Tensor | Iterable[tuple[Tensor, Tensor]]


class Majorizer(ABC):
    """A function from x to a `Model`, whose minimizer can also be kept within bounds."""

    def __call__(self, x: Tensor, bounds: Bounds | None = None) -> Model:
        return self._model(x, None if bounds is None else Box(bounds, tuple(x.shape), x))

    @abstractmethod
    def _model(self, x: Tensor, box: Box | None) -> Model: ...


def minimize(
    majorizer: Callable[[Tensor], Model],
    x0: Tensor,
    *,
    bounds: Bounds | None = None,
    accuracy: float = 0.5,
    **options: Any,
) -> Result:
    """Minimize F by minimizing its majorizers. `history.stationarity` holds each S(x).

    Args:
        majorizer: One of this module's, a sum of them, or a function from x to a `Model`.
        x0: The start, which is not changed.
        bounds: `(lower, upper)`, for this module's majorizers.
        accuracy: γ, the least share of the majorizer's possible decrease that an inexact step
            must achieve. Its S(x) is then a bound from above, at most 1 / γ times too large.
        **options: `stop`, `max_iter`, `callback` and `progress`, as for `solve`.
    """
    if not 0 < accuracy <= 1:
        raise ValueError(f"accuracy must lie in (0, 1], not {accuracy}")
    model, x0 = _boxed(majorizer, x0, bounds)
    return descend(lambda x: step_of(model(x), x, accuracy), x0, **options)


@torch.no_grad()
def stationarity(
    majorizer: Callable[[Tensor], Model], x: Tensor, *, bounds: Bounds | None = None
) -> Tensor:
    """S(x) = F(x) − min h(·, x). It is zero just where x is strongly stationary."""
    model, inside = _boxed(majorizer, x := as_unknown(x), bounds)
    if not torch.equal(inside, x):
        raise ValueError("x lies outside the bounds")
    return step_of(model(x), x, 1 - 1e-6).stationarity.clamp(min=0)


def _boxed(
    majorizer: Callable[[Tensor], Model], x: Tensor, bounds: Bounds | None
) -> tuple[Callable[[Tensor], Model], Tensor]:
    x = as_unknown(x)
    if bounds is None:
        return majorizer, x
    if not isinstance(majorizer, Majorizer):
        raise ValueError("a majorizer of your own takes no bounds: keep its minimizer inside them")
    box = Box(bounds, tuple(x.shape), x)
    return partial(majorizer._model, box=box), box.clamp(x)


def step_of(model: Model, x: Tensor, accuracy: float, most: int = 2000) -> Step:
    """Take the first candidate that passes the gap test (18), or shows x to be stationary."""
    if not isinstance(model, Model):
        raise TypeError(f"a majorizer must return a composite.Model, not {type(model).__name__}")
    value = model.value.detach()
    if isinstance(model.minimizer, Tensor):
        return Step(value, model.minimizer.detach(), value - model.bound(model.minimizer).detach())

    best, decrease, possible = x, torch.zeros_like(value), torch.full_like(value, torch.inf)
    done, negligible = ~value.isfinite(), rounding(value)
    for y, lower in itertools.islice(model.minimizer, most):
        better = ~done & ((gain := value - model.bound(y)) > decrease)
        best = torch.where(spread(better, y), y, best)
        decrease = torch.where(better, gain, decrease)
        possible = torch.where(done, possible, torch.fmin(possible, value - lower))
        done |= (decrease >= accuracy * possible) | (possible <= negligible)
        if done.all():
            break
    possible = torch.where(possible.abs() <= rounding(value), 0, possible)
    return Step(value, best.detach(), possible.detach(), done)
