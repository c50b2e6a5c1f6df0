"""The potential of a learnt prior."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.filters import bank
from ...operators.base import keep
from ..coefficients import Coefficient
from .base import Potential


class Mixture(Potential):
    """For each filter, a sum of powers of 1 + t², from total variation's to a bounded one.

    Each power is concave in t² and each gain is an exponential, so any parameters are admissible.

    Args:
        log_gains: The logarithm of each power's factor for each filter, as `(powers, filters)`.
        shares: A factor for each plane of a `FilterBank`.
        axes: The number of axes of that bank's input.
    """

    log_gains: Tensor

    def __init__(
        self, log_gains: Tensor, shares: Sequence[float], axes: int, scale: Coefficient
    ) -> None:
        super().__init__(scale)
        keep(self, "log_gains", log_gains)
        self.shares, self.axes = tuple(shares), axes

    def gains(self, like: Tensor) -> Tensor:
        """The factors as `(powers, norms)`. A filter and its mirror image have the same."""
        each = self.log_gains.to(like).exp()
        return torch.cat([share * each for share in self.shares for _ in range(2)], 1)

    def profile(self, squared: Tensor) -> Tensor:
        return bank.profile(squared, self.gains(squared)[(..., *[None] * self.axes)])

    def curvature(self, squared: Tensor) -> Tensor:
        return bank.curvature(squared, self.gains(squared)[(..., *[None] * self.axes)])
