"""A `DataTerm`'s share of the surrogate.

A curvature that holds for every x ≥ 0 is many times too large near the minimum. So a direction
comes from the curvature that is usual at x, and the length of the step from a bound along its line.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from ..kernels.algebra import vectors
from ..kernels.fusion.fused import fused
from ..kernels.runtime import collectives
from .flat import FlatTerm, Later
from .parts import ResidualPart, total_dot

Arrays = tuple[Tensor | None, ...]


class FlatDataTerm(FlatTerm):
    """A `DataTerm` with its batch flattened. Its `data` are the shift, so the residual is u.

    Attributes:
        formulas: The term's class. Fused passes take it, and not the term, so that all terms of
            one class share their kernels.
        arrays: What the formulas take after u.
    """

    formulas: Any
    arrays: Arrays

    @cached_property
    def constant(self) -> Tensor | float:
        costs = self.formulas.constant_cost(*_widened(self.arrays)) * self.weight(None)
        return collectives.total(costs.flatten(1).sum(1), self.shared)

    def widened(self) -> Self:
        wide = super().widened()
        wide.arrays = _widened(self.arrays)
        return wide

    def dead(self, like: Tensor, squares: Callable[[Tensor], Tensor]) -> Tensor | float:
        return 0.0


class DataPart(ResidualPart):
    """A `DataTerm` at one point. Its Q is the usual curvature, and only `along` is a bound."""

    flat: FlatDataTerm

    @cached_property
    def _evaluated(self) -> tuple[Tensor, Tensor]:
        value, derivative = _value_and_slopes(*self._arguments())
        return collectives.total(value, self.flat.shared), derivative

    def _arguments(self) -> tuple[Any, Tensor, Arrays, Tensor | float]:
        return self.flat.formulas, self.residual, self.flat.arrays, self.flat.weight(self.stage)

    def computed_value(self) -> Tensor:
        return self._evaluated[0]

    @property
    def derivative(self) -> Tensor:
        return self._evaluated[1]

    @cached_property
    def q(self) -> Tensor:
        if not self.flat.majorizes:
            return _usual_curvature(*self._arguments())
        formulas, u, arrays, weight = self._arguments()
        assert self.flat.data is not None
        ends = u.minimum(-self.flat.data), torch.full_like(u, math.inf)  # Wherever A x ≥ 0.
        return weight * formulas.curvature_bound(u, *ends, *arrays)

    @property
    def owns_residual(self) -> bool:
        return False

    def hessian(self) -> Callable[[Tensor], Tensor]:
        formulas, u, arrays, weight = self._arguments()
        A, curvature = self.flat.operator, weight * formulas.derivatives(u, *arrays)[2]
        return lambda v: A.adjoint(curvature * A(v))

    def unexplained(self) -> Tensor:
        excess = self.flat.formulas.excess(self.residual, *self.flat.arrays)
        return torch.where(self.q > 0, -excess, 0)

    def data_size(self) -> Tensor | float:
        return super().data_size() + self.live_squares(self.residual)

    def misfit(self) -> Tensor:
        formulas, u, arrays, weight = self._arguments()
        costs = formulas.derivatives(u, *arrays)[0].abs() * weight
        costs = costs if (live := self.flat.live(self.x)) is None else costs.where(live, 0)
        return collectives.total(2 * costs.flatten(1).sum(1, dtype=torch.float64), self.flat.shared)

    def slope(self, image: Tensor) -> Later:
        return partial(total_dot, self.derivative, image, self.flat.shared, self.slope_error)

    def along(self, image: Tensor, lengths: tuple[float, float]) -> Later:
        return partial(_along, *self._arguments(), image, lengths, self.flat.shared)

    def state(self) -> list[Tensor]:
        """The last entry only tells this state from one that release 744b82a saved."""
        return [*super().state(), self.x.new_zeros(len(self.x))]

    def restore(self, state: list[Tensor]) -> None:
        """Release 744b82a shifted bins with no counts otherwise, so its u is computed anew."""
        if len(state) == (4 if self.incremental else 2):
            super().restore(state[:-1])


def _widened(arrays: Arrays) -> Arrays:
    return tuple(None if each is None else each.double() for each in arrays)


@fused
def _value_and_slopes(
    formulas: Any, u: Tensor, arrays: Arrays, weight: Tensor | float
) -> tuple[Tensor, Tensor]:
    costs, slopes, _ = formulas.derivatives(u, *arrays)
    return (costs * weight).flatten(1).sum(1, dtype=torch.float64), slopes * weight


@fused
def _usual_curvature(formulas: Any, u: Tensor, arrays: Arrays, weight: Tensor | float) -> Tensor:
    return formulas.usual_curvature(u, *arrays) * weight


def _along(
    formulas: Any,
    u: Tensor,
    arrays: Arrays,
    weight: Tensor | float,
    image: Tensor,
    lengths: tuple[float, float],
    shared: bool,
) -> Tensor:
    first, last = (u.add(image, alpha=length) for length in lengths)
    lowest, highest = first.minimum(last), first.maximum(last)
    del first, last
    curvature = weight * formulas.curvature_bound(u, lowest, highest, *arrays)
    return collectives.total(vectors.weighted_dot(curvature, image, image), shared)
