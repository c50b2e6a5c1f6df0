"""Run any MM step on the driver of the smooth solvers.

The driver asks for a gradient and a curvature. It gets those of the parabola that has the same
step and the same decrease S(x) as the majorizer, so every stopping rule keeps its meaning.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..kernels.algebra.vectors import ratio, spread
from ..kernels.runtime.dispatch import with_autograd
from ..objectives.surrogate import Point, Probe, Properties
from ..solvers.driver import Driver
from ..solvers.methods.base import Method, Situation, State
from ..solvers.result import Result
from ..solvers.solve import Callback, run
from ..solvers.stopping import OuterRule

_OPTIONS = "stop, max_iter, callback and progress"


class Step(NamedTuple):
    value: Tensor  # F(x).
    x: Tensor  # The next iterate.
    stationarity: Tensor  # S(x), or a bound from above. Only its size is used.
    accurate: Tensor | None = None  # For an inexact step, whether it passed the gap test.


def total(terms: Tensor, like: Tensor) -> Tensor:
    """The sum within each batch item, shaped like the values `like`."""
    return terms.reshape(*like.shape, -1).sum(-1)


def rounding(value: Tensor) -> Tensor:
    return 16 * torch.finfo(value.dtype).eps * value.abs()


def differentiate(f: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the gradient."""

    def both() -> tuple[Tensor, Tensor]:
        value = f(leaf := x.detach().clone().requires_grad_())
        if not value.requires_grad:
            raise TypeError("autograd cannot follow the function: write it in torch")
        return value.detach(), torch.autograd.grad(value.sum(), leaf)[0]

    return with_autograd(both)


@torch.no_grad()
def descend(
    step: Callable[[Tensor], Step],
    x0: Tensor,
    *,
    stop: OuterRule | None = None,
    max_iter: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    **unknown: Any,
) -> Result:
    if unknown:
        raise TypeError(f"this solver takes no {', '.join(unknown)}; it takes {_OPTIONS}")
    point = _StepPoint(step, x0.detach().clone(memory_format=torch.contiguous_format))
    driver = Driver(point, point.batch, tuple(x0.shape), _Take(), stop)
    driver.start()
    result = run(driver, max_iter, callback, progress)
    assert isinstance(driver.point, _StepPoint)
    measures = torch.stack([*driver.memory.get("measures", []), driver.point.measure])
    history = dataclasses.replace(
        result.history, stationarity=measures.view(-1, *point.batch).cpu()
    )
    return dataclasses.replace(result, history=history)


class _StepPoint(Point):
    properties = Properties(checkable=False)  # The parabola holds only along the next step.

    def __init__(self, step: Callable[[Tensor], Step], x: Tensor) -> None:
        self._step, self._shape, self.given = step, x.shape, step(x)
        self.batch = tuple(self.given.value.shape)
        if x.shape[: len(self.batch)] != self.batch or self.given.x.shape != x.shape:
            raise ValueError(
                f"for x of shape {tuple(x.shape)} the next iterate must have that shape and the "
                f"value its batch dimensions, not {tuple(self.given.x.shape)} and {self.batch}"
            )
        self.x = x.reshape(math.prod(self.batch), -1)
        self.proposal = self.given.x.reshape(self.x.shape).to(x.dtype)
        self.measure = self.given.stationarity.double().reshape(-1).abs()

    @property
    def value(self) -> Tensor:
        return self.given.value.double().reshape(-1)

    @cached_property
    def _parabola(self) -> tuple[Tensor, Tensor]:
        back = self.x - self.proposal
        # A step that failed must not pass for a zero gradient: give it a tiny length.
        stuck = spread((self.dot(back, back) == 0) & (self.measure > 0), back)
        back = torch.where(stuck, torch.finfo(back.dtype).eps ** 0.5 * (self.x.abs() + 1), back)
        squared = self.dot(back, back)
        curvature = ratio(2 * self.measure, squared)
        runaway = ~(squared + self.dot(self.x, self.x) < torch.finfo(back.dtype).max ** 0.9)
        curvature = spread(curvature.masked_fill(runaway, torch.nan).to(back.dtype), back)
        return curvature * back, curvature.expand_as(back)

    @property
    def gradient(self) -> Tensor:
        return self._parabola[0]

    def diagonal(self) -> Tensor:
        return self._parabola[1]

    def probe(self, v: Tensor) -> Probe:
        return self.dot(v, self.diagonal() * v), lambda: self.diagonal() * v

    def at(self, x: Tensor) -> Self:
        return type(self)(self._step, x.reshape(self._shape))


class _Take(Method):
    memory, preconditioner = 0, "jacobi"

    def take_step(self, now: Situation, state: State) -> tuple[Point, Tensor | int]:
        point = now.point
        assert isinstance(point, _StepPoint)
        state.setdefault("measures", []).append(point.measure)
        running = now.gradient.any(1, keepdim=True)
        return point.at(torch.where(running, point.proposal, point.x)), 1
