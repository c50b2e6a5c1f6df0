"""Prox-linear and moving balls: linearize, add enough curvature, and solve the model's dual."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from ..kernels.algebra.vectors import ratio
from ..kernels.runtime.dispatch import with_autograd
from ..solvers.result import Result
from ..tensors import as_unknown
from . import separable
from .backtracking import backtrack, first_curvature
from .compositions import composed, sum_of_maxima
from .dual import Components, Dual, onto_simplices
from .loop import Step, descend, rounding
from .model import Model, step_of

Function = Callable[[Tensor], Tensor]
_ACCURACY = 0.5  # A step must achieve this share of its model's possible decrease.
_MOST_CANDIDATES = 200  # If the dual needs more, a stiffer model is the quicker remedy.


def prox_linear(
    residuals: Function, x0: Tensor, outer: Literal["l1", "max", "linf"] = "l1", **options: Any
) -> Result:
    """Minimize the sum of absolute values, the maximum, or the largest size of smooth functions.

    >>> t = torch.arange(6.0)
    >>> y = (-0.5 * t).exp() + 9 * (t == 3)  # One gross outlier.
    >>> tq.composite.prox_linear(lambda x: (x * t).exp() - y, -torch.ones(1)).x.round(decimals=3)
    tensor([-0.5000])

    Args:
        residuals: A torch function from `(..., n)` to `(..., m)`. Its Jacobian is stored.
        x0: The start.
        outer: How the m values are combined.
        **options: `stop`, `max_iter`, `callback` and `progress`, as for `solve`.
    """
    if outer not in ("l1", "max", "linf"):
        raise ValueError(f"outer must be 'l1', 'max' or 'linf', not {outer!r}")

    def signed(values: Tensor, dim: int = -1) -> Tensor:
        if outer == "max":
            return values
        return torch.stack([values, -values], dim).flatten(dim - 1, dim)

    x0, linearized = as_unknown(x0), _remembering(residuals)
    values, jacobian = linearized(x0)
    size = 2 if outer == "l1" else signed(values).shape[-1]
    groups, dual = signed(values).shape[-1] // size, Dual(partial(onto_simplices, size=size))
    curvature = first_curvature(values.norm(dim=-1), jacobian.norm(dim=(-2, -1)), x0.norm(dim=-1))

    def step(x: Tensor) -> Step:
        nonlocal curvature
        values, jacobian = linearized(x)

        def attempt(curvature: Tensor) -> tuple[Step, Tensor, Tensor, Tensor]:
            h = _quadratics(x, signed(values), signed(jacobian, -2), curvature[..., None] / groups)
            model = composed(x, h, size, dual)
            found = step_of(model, x, _ACCURACY, _MOST_CANDIDATES)
            excess = sum_of_maxima(signed(residuals(found.x)), size) - model.bound(found.x)
            noise = rounding(found.value)
            return found, excess, noise, (found.x - x).square().sum(-1)

        found, curvature = backtrack(attempt, curvature)
        curvature = curvature * _easing(found)
        return found

    return descend(step, x0, **options)


def moving_balls(f: Function, constraints: Function, x0: Tensor, **options: Any) -> Result:
    """Minimize a smooth f subject to smooth `constraints(x) <= 0`. Every iterate meets them.

    >>> disc = lambda x: x.square().sum(-1, keepdim=True) - 2
    >>> tq.composite.moving_balls(torch.sum, disc, torch.zeros(2).double()).x.round(decimals=3)
    tensor([-1., -1.], dtype=torch.float64)

    Args:
        f: A torch function from `(..., n)` to `(...)`.
        constraints: A torch function from `(..., n)` to `(..., m)`. Its Jacobian is stored.
        x0: A feasible start.
        **options: `stop`, `max_iter`, `callback` and `progress`, as for `solve`.
    """

    def stacked(x: Tensor) -> Tensor:
        return torch.cat([f(x)[..., None], constraints(x).reshape(*x.shape[:-1], -1)], -1)

    x0, linearized = as_unknown(x0), _remembering(stacked)
    values, jacobian = linearized(x0)
    if not (values[..., 1:] <= 0).all():
        raise ValueError(
            f"the start violates a constraint by {values[..., 1:].max():g}: find a feasible one, "
            "say by prox_linear(constraints, x0, 'max', callback=lambda it: it.objective < 0)"
        )
    is_f = torch.arange(values.shape[-1], device=x0.device) == 0
    dual = Dual(lambda weights: torch.where(is_f, 1, weights.clamp(min=0)))
    slopes = jacobian.norm(dim=-1)
    # No ball may start smaller than f's own step.
    reach = ratio(values[..., :1].abs(), slopes[..., :1])
    curvature = first_curvature(values, slopes, reach.maximum(x0.norm(dim=-1, keepdim=True)))

    def step(x: Tensor) -> Step:
        nonlocal curvature
        values, jacobian = linearized(x)

        def attempt(curvature: Tensor) -> tuple[Step, Tensor, Tensor, Tensor]:
            h = _quadratics(x, values, jacobian, curvature)
            model = Model(values[..., 0], lambda y: h(y - x)[..., 0], _inside_balls(x, h, dual))
            found = step_of(model, x, _ACCURACY, _MOST_CANDIDATES)
            there, bound = stacked(found.x), h(found.x - x)
            noise = rounding(values.abs() + (jacobian * x[..., None, :]).abs().sum(-1))
            # Rounding excuses no violation: a stiffer model then takes a shorter step.
            noise = torch.where(is_f | (there <= 0), noise, -torch.inf)
            return found, there - bound, noise, (found.x - x).square().sum(-1)

        found, curvature = backtrack(attempt, curvature)
        curvature = curvature * _easing(found)[..., None]
        feasible = (stacked(found.x)[..., 1:] <= 0).all(-1, keepdim=True)
        return found._replace(x=torch.where(feasible, found.x, x))

    return descend(step, x0, **options)


def _easing(step: Step) -> Tensor:
    """The factor on the curvature for the next step. It is raised if this one was inaccurate.

    Too little curvature makes the dual a linear program, on which gradient steps crawl.
    """
    assert step.accurate is not None
    return torch.where(step.accurate, 1, 8)


def _inside_balls(x: Tensor, h: Components, dual: Dual) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the dual's steps, each shortened until it lies in all the balls."""
    # A constraint's units are arbitrary, and the dual is best conditioned if they are alike.
    slopes = h.coefficients[0].norm(dim=-1) + (h.values * h.coefficients[1, ..., 0]).abs().sqrt()
    gains = torch.where(slopes > 0, slopes[..., :1] / slopes, 1)
    gains[..., 0] = 1
    balanced = Components(h.values * gains, h.coefficients * gains[..., None], h.limits)
    room, (gradients, halves) = -h.values[..., 1:], h.coefficients[..., 1:, :]
    for d, lower in dual.candidates(balanced):
        rise = (gradients * d[..., None, :]).sum(-1)
        quadratic = (halves * d[..., None, :] ** 2).sum(-1)
        root = (rise**2 + 4 * quadratic * room).sqrt()
        reach = torch.where(
            rise > 0, ratio(2 * room, rise + root), ratio(root - rise, 2 * quadratic)
        )
        yield x + d * (reach.amin(-1, keepdim=True) * (1 - 1e-3)).clamp(max=1), lower


def _remembering(function: Function) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """Linearize, keeping the last result: the start's serves the curvature and the first step."""
    last: list[Tensor] = []

    def linearized(x: Tensor) -> tuple[Tensor, Tensor]:
        if not (last and torch.equal(x, last[0])):
            last[:] = x, *_linearize(function, x)
        return last[1], last[2]

    return linearized


def _linearize(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """The values `(..., m)` and the Jacobian `(..., m, n)`."""
    values = function(x).detach()
    if x.ndim == 0 or values.ndim != x.ndim or values.shape[:-1] != x.shape[:-1]:
        raise ValueError(
            f"the function must map (..., n) to (..., m), not {tuple(x.shape)} to "
            f"{tuple(values.shape)}"
        )

    # Items do not affect each other, so the sum over the batch has all their derivatives.
    def total(y: Tensor) -> Tensor:
        return function(y).reshape(-1, values.shape[-1]).sum(0)

    summed = with_autograd(
        lambda: torch.autograd.functional.jacobian(total, x.clone(), vectorize=True)
    )
    return values, summed.movedim(0, -2)


def _quadratics(x: Tensor, values: Tensor, jacobian: Tensor, curvature: Tensor) -> Components:
    coefficients = torch.stack([jacobian, (curvature[..., None] / 2).expand_as(jacobian)])
    return Components(values, coefficients, separable.limits_of(None, x))
