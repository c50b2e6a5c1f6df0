"""The cost h of one bin's counts, as a function of the residual u that a solver keeps.

It is the deviance, which is zero at a perfect fit, so no large constant hides its changes. Under a
`floor` that no solution reaches, h goes on as a parabola, so it is finite everywhere. Its curvature
never grows with u where it is positive, which is all that `bounding` needs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

LEAST_MEAN = 1e-9  # Of the counts.
_BRIGHTEST = 20.0  # The logarithm of the mean over the counts.


class Emitted(NamedTuple):
    """u is the mean.

    Attributes:
        unit: The counts; where there are none, a small number of them.
        counted: One where there are any, and otherwise zero.
    """

    unit: Tensor
    counted: Tensor

    def floor(self) -> Tensor | float:
        return LEAST_MEAN * self.unit

    def at(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """h and its first two derivatives."""
        ratio = u / self.unit
        inverse = self.counted / ratio
        return (
            self.unit * (ratio - self.counted - self.counted * ratio.log()),
            1 - inverse,
            inverse / u,
        )

    def usual(self, u: Tensor) -> Tensor:
        """The curvature of a parabola that leads from u to the counts."""
        return 1 / (u + self.unit * (1 - self.counted))

    def misfit(self, u: Tensor) -> Tensor:
        """How far u is beyond them."""
        return u - self.unit * self.counted


class Transmitted(NamedTuple):
    """The mean is `unit * (exp(−u) + background)`."""

    unit: Tensor
    counted: Tensor
    background: Tensor | None

    def floor(self) -> Tensor | float:
        return -_BRIGHTEST

    def at(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logarithm, share = self._mean(u)
        excess = logarithm.expm1()
        slope = (1 - self.counted) + excess
        value = self.unit * (slope - self.counted * logarithm)
        bend = logarithm.exp() - self.counted * (1 - share)
        return value, -self.unit * share * slope, self.unit * share * bend

    def usual(self, u: Tensor) -> Tensor:
        logarithm, share = self._mean(u)
        # The logarithmic mean of the mean and the counts.
        between = torch.where(logarithm.abs() > 1e-6, logarithm.expm1() / logarithm, 1)
        return self.unit * share * share * torch.where(self.counted > 0, between, logarithm.exp())

    def misfit(self, u: Tensor) -> Tensor:
        return u if self.background is None else u + (1 - self.background).clamp(min=0.1).log()

    def _mean(self, u: Tensor) -> tuple[Tensor, Tensor | float]:
        """Its logarithm over the unit, and the share of it that came through the object."""
        if self.background is None:
            return -u, 1.0
        stray = self.background.log()
        logarithm = torch.maximum(-u, stray) + (-(u + stray).abs()).exp().log1p()
        return logarithm, (-u - logarithm).exp()


Law = Emitted | Transmitted


def continued(law: Law, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """h and its first two derivatives, at any u."""
    value, slope, bend = law.at(edge := u.clamp(min=law.floor()))
    rise = bend * (below := u - edge)
    return value + below * (slope + rise / 2), slope + rise, bend


def bounding(law: Law, u: Tensor, lowest: Tensor) -> Tensor:
    """The least curvature of a parabola that touches h at u, and lies above it from `lowest` on.

    It is the optimal curvature of Erdoğan and Fessler (1999), who take `lowest` where A x is zero.
    """
    (value, slope, bend), (far, _, steepest) = continued(law, u), continued(law, lowest)
    gap, most = u - lowest, steepest.clamp(min=0)
    optimal = 2 * (far - value + slope * gap) / (gap * gap)
    # Over a short gap that cancels, and the greatest curvature is as good.
    useful = (most > 1.1 * bend) & (optimal < most) & (gap * gap > 0)
    return torch.where(useful, optimal.maximum(bend).clamp(min=0), most)
