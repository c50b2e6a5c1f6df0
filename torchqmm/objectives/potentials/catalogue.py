"""The mother functions of Robini, Yang and Zhu (2018), and which have a fused kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...kernels import potentials as fused
from ..coefficients import Coefficient, at
from .base import Component, Potential

_SERIES_BELOW = 0.05  # Up to this t, the series below are exact to rounding.


def _root(squared: Tensor) -> Tensor:
    """t, kept just above zero so that it can be divided by and differentiated."""
    return squared.clamp(min=torch.finfo(squared.dtype).tiny ** 0.5).sqrt()


def _with_series(squared: Tensor, far: Callable[[Tensor], Tensor], series: list[float]) -> Tensor:
    """`far(t)`, but `t² Σ series[k] tᵏ` near zero, where `far` cancels."""
    t = _root(squared)
    small, total = t.clamp(max=_SERIES_BELOW), torch.zeros_like(t)
    for coefficient in reversed(series):
        total = total * small + coefficient
    return torch.where(t < _SERIES_BELOW, squared * total, far(t))


class Square(Potential):
    """t², with no half: least squares."""

    convex = True

    def profile(self, squared: Tensor) -> Tensor:
        return squared

    def curvature(self, squared: Tensor) -> Tensor:
        return torch.full_like(squared, 2)


class MinimalSurfaces(Potential):
    """√(1 + t²) − 1: convex and linear far out. On a gradient, it is smoothed total variation."""

    convex = True

    def profile(self, squared: Tensor) -> Tensor:
        return squared / (1 + (1 + squared).sqrt())

    def curvature(self, squared: Tensor) -> Tensor:
        return (1 + squared).rsqrt()


class Green(Potential):
    """ln cosh t: convex and linear far out."""

    convex = True

    def profile(self, squared: Tensor) -> Tensor:
        def far(t: Tensor) -> Tensor:
            capped = t.clamp(max=20)  # Beyond that it is linear to rounding, and sinh overflows.
            return (2 * (capped / 2).sinh() ** 2).log1p() + (t - capped)

        series = [1 / 2, 0, -1 / 12, 0, 1 / 45, 0, -17 / 2520, 0, 31 / 14175]
        return _with_series(squared, far, series)

    def curvature(self, squared: Tensor) -> Tensor:
        t = _root(squared)
        return t.tanh() / t


class Lange1(Potential):
    """t² / (1 + t): convex and linear far out."""

    convex = True

    def profile(self, squared: Tensor) -> Tensor:
        return squared / (1 + _root(squared))

    def curvature(self, squared: Tensor) -> Tensor:
        inverse = 1 / (1 + _root(squared))
        return inverse * (1 + inverse)


class Lange2(Potential):
    """t + exp(−t) − 1: convex and linear far out."""

    convex = True

    def profile(self, squared: Tensor) -> Tensor:
        series = [(-1) ** k / math.factorial(k + 2) for k in range(9)]
        return _with_series(squared, lambda t: t + (-t).expm1(), series)

    def curvature(self, squared: Tensor) -> Tensor:
        t = _root(squared)
        return -(-t).expm1() / t


class Lange3(Potential):
    """t − ln(1 + t): convex and linear far out."""

    convex = True

    def profile(self, squared: Tensor) -> Tensor:
        series = [(-1) ** k / (k + 2) for k in range(12)]
        return _with_series(squared, lambda t: t - t.log1p(), series)

    def curvature(self, squared: Tensor) -> Tensor:
        return 1 / (1 + _root(squared))


class Lange4(Potential):
    """2 t arctan t − ln(1 + t²): convex and linear far out."""

    convex = True

    def profile(self, squared: Tensor) -> Tensor:
        return squared * self.curvature(squared) - squared.log1p()

    def curvature(self, squared: Tensor) -> Tensor:
        t = _root(squared)
        return 2 * t.atan() / t


class Huber(Potential):
    """t² / 2 up to 1, then t − 1/2: the usual data term against outliers."""

    convex = True

    def profile(self, squared: Tensor) -> Tensor:
        return torch.where(squared <= 1, squared / 2, _root(squared) - 0.5)

    def curvature(self, squared: Tensor) -> Tensor:
        return squared.clamp(min=1).rsqrt()


class Lorentzian(Potential):
    """ln(1 + t²): nonconvex and unbounded, so it keeps edges sharp."""

    def profile(self, squared: Tensor) -> Tensor:
        return squared.log1p()

    def curvature(self, squared: Tensor) -> Tensor:
        return 2 / (1 + squared)


class GemanMcClure(Potential):
    """t² / (1 + t²): bounded."""

    def profile(self, squared: Tensor) -> Tensor:
        return squared / (1 + squared)

    def curvature(self, squared: Tensor) -> Tensor:
        return 2 * (1 + squared).reciprocal() ** 2


class Welsch(Potential):
    """1 − exp(−t²): bounded."""

    def profile(self, squared: Tensor) -> Tensor:
        return -(-squared).expm1()

    def curvature(self, squared: Tensor) -> Tensor:
        return 2 * (-squared).exp()


class HyperbolicTangent(Potential):
    """tanh t²: bounded."""

    def profile(self, squared: Tensor) -> Tensor:
        return squared.tanh()

    def curvature(self, squared: Tensor) -> Tensor:
        decay = (-2 * squared).exp()
        return 8 * decay / (1 + decay) ** 2


class TukeyBiweight(Potential):
    """1 − (1 − t²/6)³ up to √6, then 1: it ignores large residuals altogether."""

    def profile(self, squared: Tensor) -> Tensor:
        u = (squared / 6).clamp(max=1)
        return u * (3 - u * (3 - u))

    def curvature(self, squared: Tensor) -> Tensor:
        return (1 - squared / 6).clamp(min=0) ** 2


class AndrewsSine(Potential):
    """sin² t up to π/2, then 1: it ignores large residuals altogether."""

    def profile(self, squared: Tensor) -> Tensor:
        t = _root(squared)
        return torch.where(t < math.pi / 2, squared * (t.sin() / t) ** 2, 1)

    def curvature(self, squared: Tensor) -> Tensor:
        t = _root(squared)
        return torch.where(t < math.pi / 2, (2 * t).sin().abs() / t, 0)


class SmoothedIdentity(MinimalSurfaces):
    """√(scale² + t²) − scale, which tends to t as the scale falls.

    It is `scale * MinimalSurfaces(scale)`, so its slope stays put when the scale changes.
    """

    def components_at(self, step: int | None) -> list[Component]:
        scale = at(self.scale, step)
        return [(self, scale, scale)]


class SmoothedPower(Potential):
    """(scale² + t²)^(exponent/2) − scale^exponent, which tends to t^exponent as the scale falls.

    The default is the smoothed square root. The exponent lies in (0, 2]; under 1 it is nonconvex.
    """

    def __init__(self, scale: Coefficient = 1.0, exponent: float = 0.5) -> None:
        super().__init__(scale)
        if not 0 < exponent <= 2:
            raise ValueError(f"exponent must lie in (0, 2], not {exponent}")
        self.exponent, self.convex = exponent, exponent >= 1

    def profile(self, squared: Tensor) -> Tensor:
        near = (self.exponent / 2 * squared.clamp(max=1).log1p()).expm1()
        return torch.where(squared < 1, near, (1 + squared) ** (self.exponent / 2) - 1)

    def curvature(self, squared: Tensor) -> Tensor:
        return self.exponent * (1 + squared) ** (self.exponent / 2 - 1)

    def components_at(self, step: int | None) -> list[Component]:
        scale = at(self.scale, step)
        return [(self, scale, scale**self.exponent)]


# By exact type: a subclass may have changed the formulas.
_FUSED: dict[type, int] = {
    MinimalSurfaces: fused.MINIMAL_SURFACES,
    SmoothedIdentity: fused.MINIMAL_SURFACES,
    SmoothedPower: fused.SQUARE_ROOT,
    Lorentzian: fused.LORENTZIAN,
    GemanMcClure: fused.GEMAN_MCCLURE,
    Huber: fused.HUBER,
}


def cpu_recipe(components: list[Component], weight: float) -> fused.Recipe | None:
    """Weighted components from `as_formulas` as the CPU's kernel takes them, if it has them all."""
    recipe = []
    for mother, scale, gain in components:
        if type(mother) not in _FUSED or getattr(mother, "exponent", 0.5) != 0.5:
            return None
        scale, gain = (v.item() if isinstance(v, Tensor) else v for v in (scale, gain))
        recipe.append((_FUSED[type(mother)], scale**-2, weight * gain))
    return recipe


def as_formulas(potential: Potential, step: int | None, like: Tensor) -> list[Component] | None:
    """The components as a fused pass takes them, or `None` if it cannot.

    Each must be from this file and have one scale. Mothers with the same formula become the same
    object, so that they share a kernel.
    """
    found = []
    for mother, *numbers in potential.components_at(step):
        varies = any(isinstance(value, Tensor) and value.numel() > 1 for value in numbers)
        kind: Any = type(mother)
        if varies or kind.__module__ != __name__:
            return None
        scale, gain = (
            v if not isinstance(v, Tensor) else v.view(()) if v.device == like.device else v.item()
            for v in numbers
        )
        found.append((_mother(kind, getattr(mother, "exponent", None)), scale, gain))
    return found


@functools.cache
def _mother(kind: Callable[..., Potential], exponent: float | None) -> Potential:
    return kind() if exponent is None else kind(exponent=exponent)
