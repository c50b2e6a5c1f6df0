"""The Poisson likelihood of photons that pass through the object."""

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...operators.base import LinearOperator
from ...tensors import has_tangent
from ..coefficients import Coefficient, has_values
from .base import PerBin
from .poisson import FEW_COUNTS, Derivatives, Poisson, continued, unit_and_counted

_BRIGHTEST = 20.0  # Where m exceeds e²⁰ times the counts, solvers continue h as a parabola.
_LEAST_SIGNAL = 0.1  # The share of the counts that the FBP takes to have come through the object.


class Transmission(Poisson):
    """Σ m − counts · ln m, with m = blank · exp(−A x) + background: CT with few photons.

    With a background it is not convex. Bins whose blank is zero are left out.

    >>> f = tq.Transmission(tq.Identity((2,)), [100, 10], blank=100.0)
    >>> tq.solve(f).x.round(decimals=3).abs()
    tensor([0.0000, 2.3030])

    Args:
        A: A linear operator.
        counts: Shaped like its output, after any batch dimensions.
        blank: The mean counts with no object: a number, or a tensor that broadcasts.
        background: The mean counts that did not come through the object, likewise.
        weight: As for a `Term`.
    """

    blank: Tensor
    background: Tensor

    def __init__(
        self,
        A: LinearOperator,
        counts: Tensor | ArrayLike,
        blank: PerBin,
        background: PerBin = 0.0,
        *,
        weight: Coefficient = 1.0,
    ) -> None:
        super().__init__(A, counts, weight, blank=blank, background=background)
        # With no counts either, it may be a slab of dead detector rows.
        if has_values(self.blank) and not self.blank.any() and self.data.any():
            raise ValueError("the blank is zero everywhere: it is the mean count with no object")

    def expected_counts(self, prediction: Tensor) -> Tensor:
        return self.blank.to(prediction) * prediction.neg().exp() + self.background.to(prediction)

    @staticmethod
    def prepared(
        counts: Tensor, blank: Tensor, background: Tensor
    ) -> tuple[Tensor, tuple[Tensor, Tensor, Tensor | None]]:
        """The shift makes m = unit · (exp(−u) + stray). A unit of zero leaves a bin out."""
        lit = blank > 0
        blank = blank.where(lit, 1)
        unit, counted = unit_and_counted(counts, FEW_COUNTS * blank.clamp(max=1))
        if background.requires_grad or has_tangent(background):
            # At zero, its logarithm would have no derivative.
            background = background + torch.finfo(background.dtype).tiny ** 0.5
        stray = background / unit if not has_values(background) or background.any() else None
        return (blank / unit).log(), (unit * lit, counted, stray)

    @staticmethod
    def derivatives(u: Tensor, *arrays: Any) -> Derivatives:
        edge = u.clamp(min=-_BRIGHTEST)
        return continued(_deviance(edge, *arrays), u - edge)

    @staticmethod
    def exact_cost(u: Tensor, *arrays: Any) -> Tensor:
        return _deviance(u, *arrays)[0]

    @staticmethod
    def usual_curvature(u: Tensor, unit: Tensor, counted: Tensor, stray: Tensor | None) -> Tensor:
        """With no background, the parabola with this curvature has its minimum at the counts: it
        is the logarithmic mean of m and the counts."""
        logarithm, share = _mean(u.clamp(min=-_BRIGHTEST), stray)
        between = torch.where(logarithm.abs() > 1e-6, logarithm.expm1() / logarithm, 1)
        return unit * share * share * torch.where(counted > 0, between, logarithm.exp())

    @staticmethod
    def excess(u: Tensor, unit: Tensor, counted: Tensor, stray: Tensor | None) -> Tensor:
        return u if stray is None else u + (1 - stray).clamp(min=_LEAST_SIGNAL).log()


def _deviance(u: Tensor, unit: Tensor, counted: Tensor, stray: Tensor | None) -> Derivatives:
    """h and its first two derivatives, written so that nothing cancels near a perfect fit."""
    logarithm, share = _mean(u, stray)
    surplus = (1 - counted) + logarithm.expm1()  # (m − counts) / unit.
    value = unit * (surplus - counted * logarithm)
    curvature = logarithm.exp() - counted * (1 - share)
    return value, -unit * share * surplus, unit * share * curvature


def _mean(u: Tensor, stray: Tensor | None) -> tuple[Tensor, Tensor | float]:
    """ln(m / unit), and the share of m that came through the object."""
    if stray is None:
        return -u, 1.0
    floor = stray.log()
    logarithm = torch.maximum(-u, floor) + (-(u + floor).abs()).exp().log1p()
    return logarithm, (-u - logarithm).exp()
