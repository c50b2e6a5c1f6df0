"""A term as the solvers see it."""

import copy
from typing import Self

import torch
from torch import Tensor

from ..kernels import potentials as fused
from ..kernels.algebra import vectors
from ..kernels.runtime import collectives
from ..kernels.runtime.dispatch import certainly, compiled_for
from ..operators.base import LinearOperator
from ..operators.shapes import Shape
from . import coefficients
from .coefficients import Coefficient
from .potentials.base import Potential
from .potentials.catalogue import Square, fused_recipe
from .schedules import Schedule


def norms_shape(operator: LinearOperator, grouped: tuple[int, ...]) -> Shape:
    """That of the operator's output, with one entry along the dimensions that share a norm."""
    return (1,) * len(grouped) + tuple(operator.out_shape[len(grouped) :])


class FlatTerm:
    """A term with its batch flattened, and whatever stays the same from point to point."""

    def __init__(
        self,
        operator: LinearOperator,
        data: Tensor | None,
        potential: Potential,
        weight: Coefficient,
        known: Tensor | None,
        grouped: tuple[int, ...],
        batch: Shape,
        like: Tensor,
    ) -> None:
        self.operator, self.potential = operator, potential
        self.grouped, self.batch, self.traits = grouped, batch, operator.traits()
        self.relaxes = (
            isinstance(weight, Schedule) or coefficients.continuation_steps(potential) > 0
        )
        self.quadratic = type(potential) is Square
        self.data = self._flat(data, operator.out_shape, like)
        # The weight is a number, or a schedule, times a tensor. A learnt strength is one number,
        # and takes the same fast paths as any other.
        if isinstance(weight, Tensor) and weight.ndim == 0 and weight.is_cpu:
            weight = float(weight.detach())
        factors: object = known
        if isinstance(weight, Tensor):
            weight, factors = 1.0, weight if known is None else weight * known
        self._number, self.weights = (
            weight,
            self._flat(factors, norms_shape(operator, grouped), like),
        )
        self.scale_varies = any(held.ndim for held in potential.state_dict().values())
        self.constant_diagonal: Tensor | None = None
        self._curvature: dict[int | None, Tensor] = {}
        self._live: list[Tensor | None] = []

    def live(self, like: Tensor) -> Tensor | None:
        """Which outputs x can change, unless that is all. The others add a constant to f."""
        if not self._live:
            live = None
            if self.data is not None:
                generator = torch.Generator().manual_seed(0)
                probe = 1 + torch.rand(like.shape[1:], generator=generator, device="cpu")
                probe = probe.to(like.device, torch.float32 if self.traits.costly else like.dtype)
                live = self.operator(probe[None]) != 0
            self._live.append(None if live is None or certainly(live) else live)
        return self._live[0]

    def widened(self) -> Self:
        wide = copy.copy(self)
        wide.data, wide.weights = (
            v if v is None else v.double() for v in (self.data, self.weights)
        )
        wide.constant_diagonal, wide._curvature = None, {}
        return wide

    def _flat(self, value: object, shape: Shape, like: Tensor) -> Tensor | None:
        if not isinstance(value, Tensor):
            return None
        if value.device != like.device and value.ndim:
            raise ValueError(
                f"x is on {like.device} but a term's data or weight is on {value.device}: "
                "move the objective with .to(device)"
            )
        value = value.detach().to(like)
        batch = self.batch if value.ndim > len(shape) else ()
        return value.expand(*batch, *shape).reshape(-1, *shape).contiguous()

    def total(self, share: Tensor) -> Tensor:
        """The whole of a sum over the operator's outputs."""
        return collectives.total(share) if self.operator._sharded else share

    def total_over_x(self, share: Tensor) -> Tensor:
        return collectives.total(share) if self.operator._sharded == "both" else share

    def weigh(self, values: Tensor, square: bool, stage: int | None) -> tuple[Tensor, Tensor]:
        """The value and Q, at t² = `values` or, if `square`, their squares."""
        potential, number = self.potential, float(coefficients.at(self._number, stage))
        if compiled_for(values) and (recipe := fused_recipe(potential, stage, number)):
            return fused.weigh(recipe, values, square, self.weights)
        if self.quadratic and square and not self.scale_varies:
            if stage not in self._curvature:  # It is the same at every point.
                unit = potential._of_squares(values.new_zeros(()), stage)[1]
                self._curvature = {stage: unit * self._weight(stage)}
            curvature = self._curvature[stage].expand_as(values)
            return vectors.weighted_dot(curvature, values, values) / 2, curvature
        return self.weigh_in_torch(values**2 if square else values, stage)

    def weigh_in_torch(self, squared: Tensor, stage: int | None) -> tuple[Tensor, Tensor]:
        batched, weight = squared.reshape(*self.batch, *squared.shape[1:]), self._weight(stage)
        costs, curvature = (
            v.reshape(squared.shape) for v in self.potential._of_squares(batched, stage)
        )
        return (costs * weight).flatten(1).sum(1, dtype=torch.float64), curvature * weight

    def _weight(self, stage: int | None) -> float | Tensor:
        number = coefficients.at(self._number, stage)
        if self.weights is None:
            return number
        return self.weights if number == 1 else number * self.weights
