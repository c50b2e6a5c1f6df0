"""A likelihood's share of the surrogate.

A curvature that holds for every x ≥ 0 is many times too large near the minimum. So directions come
from the curvature that is usual here, and one that holds along its line vouches for each step.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from ..kernels.algebra import vectors
from ..kernels.fusion.fused import fused
from ..kernels.runtime import collectives
from .flat import FlatTerm, Later
from .parts import ResidualPart
from .poisson import Law, bounding, continued


class FlatCounts(FlatTerm):
    """The residual A x − data is the argument of its `law`."""

    law: Law

    def hold(self, law: Law, like: Tensor) -> None:
        self.law = _each(law, lambda v: self._flat(v, self.operator.out_shape, like))
        counts = self.law.unit.double() * self.law.counted
        shares = (counts - counts.xlogy(counts)) * self.weight(None)
        self.constant = collectives.total(shares.flatten(1).sum(1), self.shared)

    def widened(self) -> Self:
        wide = super().widened()
        wide.law = _each(self.law, Tensor.double)
        return wide

    def dead(self, like: Tensor, squares: Any) -> Tensor | float:
        return 0.0


def _each(law: Any, change: Callable[[Tensor], Any]) -> Law:
    return law._make(v if v is None else change(v) for v in law)


class CountsPart(ResidualPart):
    flat: FlatCounts

    @cached_property
    def _evaluated(self) -> tuple[Tensor, Tensor]:
        value, pull = _evaluated(self.flat.law, self.residual, self.flat.weight(self.stage))
        return collectives.total(value, self.flat.shared), pull

    def _value(self) -> Tensor:
        return self._evaluated[0]

    @property
    def _pull(self) -> Tensor:
        return self._evaluated[1]

    @cached_property
    def q(self) -> Tensor:
        flat, u = self.flat, self.residual
        if flat.majorizes:
            assert flat.data is not None
            return flat.weight(self.stage) * bounding(flat.law, u, u.minimum(-flat.data))
        return _usual(flat.law, u, flat.weight(self.stage))

    @property
    def owns_residual(self) -> bool:
        return False

    def second_derivative(self) -> Tensor:
        return self.flat.weight(None) * continued(self.flat.law, self.residual)[2]

    def unexplained(self) -> Tensor:
        return torch.where(self.q > 0, -self.flat.law.misfit(self.residual), 0)

    def data_size(self) -> Tensor | float:
        return super().data_size() + self._live_squares(self.residual)

    def misfit(self) -> Tensor:
        costs = continued(self.flat.law, self.residual)[0].abs() * self.flat.weight(self.stage)
        costs = costs if (live := self.flat.live(self.x)) is None else costs.where(live, 0)
        return collectives.total(2 * costs.flatten(1).sum(1, dtype=torch.float64), self.flat.shared)

    def slope(self, image: Tensor) -> Later:
        return partial(_slope, self._pull, image, self.flat.shared, self._slope_error)

    def along(self, image: Tensor, lengths: tuple[float, float]) -> Later:
        held = self.flat.law, self.residual, self.flat.weight(self.stage)
        return partial(_along, *held, image, lengths, self.flat.shared)


@fused
def _evaluated(law: Law, u: Tensor, weight: Tensor | float) -> tuple[Tensor, Tensor]:
    costs, slopes, _ = continued(law, u)
    return (costs * weight).flatten(1).sum(1, dtype=torch.float64), slopes * weight


@fused
def _usual(law: Law, u: Tensor, weight: Tensor | float) -> Tensor:
    return law.usual(u.clamp(min=law.floor())) * weight


def _slope(pull: Tensor, image: Tensor, shared: bool, error: Tensor | None) -> Tensor:
    slope = collectives.total(vectors.dot(pull, image), shared)
    return slope if error is None else slope + error


def _along(
    law: Law,
    u: Tensor,
    weight: Tensor | float,
    image: Tensor,
    lengths: tuple[float, float],
    shared: bool,
) -> Tensor:
    lowest = u + torch.minimum(lengths[0] * image, lengths[1] * image)
    curvature = weight * bounding(law, u, lowest)
    return collectives.total(vectors.weighted_dot(curvature, image, image), shared)
