"""What the two Poisson likelihoods share: their counts, and how their curvature is bounded."""

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...operators.base import LinearOperator
from ..coefficients import Coefficient, has_values
from .base import DataTerm, PerBin

Derivatives = tuple[Tensor, Tensor, Tensor]
FEW_COUNTS = 0.3  # The unit of a bin that has no counts: clearly less than one photon.
_NEARLY_EVEN = 1.1  # Within this factor, the greatest h″ is about as good as the optimal curvature.


class Poisson(DataTerm):
    """Σ weight · (m − counts · ln m), for a mean m that depends on A x.

    h is the deviance: that cost, less its value at m = counts. In the formulas, the counts are
    `unit * counted`, where `unit` is their size, which is positive even if there are none, and
    `counted` is one or zero.
    """

    def __init__(
        self, A: LinearOperator, counts: Tensor | ArrayLike, weight: Coefficient, **levels: PerBin
    ) -> None:
        super().__init__(A, counts, weight=weight, **levels)
        if has_values(self.data) and (self.data < 0).any():
            raise ValueError(
                f"counts cannot be negative, and the least is {float(self.data.min()):g}: subtract "
                "nothing from them, and give what they hold beside the signal as the background"
            )
        for name in levels:
            if has_values(level := getattr(self, name)) and (level < 0).any():
                raise ValueError(f"{name} must be nonnegative, not {level.min().item():g}")

    def expected_counts(self, prediction: Tensor) -> Tensor:
        """The mean m, given A x."""
        raise NotImplementedError

    @classmethod
    def curvature_bound(cls, u: Tensor, lowest: Tensor, highest: Tensor, *arrays: Any) -> Tensor:
        """The least curvature of a parabola that touches h at u and lies above it from `lowest` on.

        It holds since h″ never grows with u where it is positive. It is the optimal curvature of
        Erdoğan and Fessler (1999), who take `lowest` where A x is zero.
        """
        value, slope, curvature = cls.derivatives(u, *arrays)
        far, greatest = cls.derivatives(lowest, *arrays)[::2]
        gap, greatest = u - lowest, greatest.clamp(min=0)
        optimal = 2 * (far - value + slope * gap) / (gap * gap)  # It cancels over a short gap.
        useful = (greatest > _NEARLY_EVEN * curvature) & (optimal < greatest) & (gap * gap > 0)
        return torch.where(useful, optimal.maximum(curvature).clamp(min=0), greatest)

    @staticmethod
    def constant_cost(unit: Tensor, counted: Tensor, *_: Any) -> Tensor:
        return unit * counted * (1 - unit.where(unit > 0, 1).log())


def unit_and_counted(counts: Tensor, otherwise: Tensor | float) -> tuple[Tensor, Tensor]:
    """The cost does not depend on the unit, so gradients reach the counts through `counted`."""
    unit = torch.where(counts > 0, counts, otherwise).detach()
    return unit, counts / unit


def continued(derivatives: Derivatives, distance: Tensor) -> Derivatives:
    """The derivatives at that distance along the parabola that has the given ones."""
    value, slope, curvature = derivatives
    rise = curvature * distance
    return value + distance * (slope + rise / 2), slope + rise, curvature
