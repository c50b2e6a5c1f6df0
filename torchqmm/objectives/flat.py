"""A term as the solvers see it."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from ..kernels import potentials as compiled
from ..kernels.algebra import vectors
from ..kernels.fusion.fused import fused
from ..kernels.runtime.dispatch import certainly, compiled_for
from ..operators.base import LinearOperator, batch_of
from ..operators.items import Flattened, differs_by_item
from ..operators.kernel import KernelOperator
from ..operators.shapes import Shape
from . import coefficients
from .coefficients import Coefficient
from .potentials.base import Component, Potential, of_squares
from .potentials.catalogue import Square, as_formulas, fused_recipe
from .schedules import Schedule

Later = Callable[[], Tensor]
"""A partial function, which a GPU can then compute in one pass with whatever needs it."""


def norms_shape(operator: LinearOperator, grouped: tuple[int, ...]) -> Shape:
    """That of the operator's output, with one entry along the dimensions that share a norm."""
    return (1,) * len(grouped) + tuple(operator.out_shape[len(grouped) :])


class FlatTerm:
    """A term with its batch flattened, and whatever stays the same from point to point.

    Attributes:
        constant: What the term has beyond its parts' values.
        majorizes: Whether W must lie above f for all x ≥ 0, where a solver would not need that.
    """

    constant: Tensor | float = 0.0
    majorizes = False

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
        operator = Flattened(operator, batch) if batch_of(operator) else operator
        self.operator, self.potential = operator, potential
        self._varies: bool | None = None
        self.grouped, self.batch, self.traits = grouped, batch, operator.traits()
        self.relaxes = (
            isinstance(weight, Schedule) or coefficients.continuation_steps(potential) > 0
        )
        # Whether each product is a new tensor, which nothing else holds.
        self.is_ours = (
            isinstance(operator, KernelOperator)
            and not operator.has_user_code
            and not operator.split_between_ranks
        )
        self.shared, self.shares_x = (
            bool(operator.split_between_ranks),
            operator.split_between_ranks == "both",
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
        self.holds_diagonal = False  # Whether it is taken for constant, though it is not.
        self._dead: Tensor | float = 0.0
        self._live: list[Tensor | None] = []

    def varies(self, like: Tensor) -> bool:
        """Whether the operator differs between the items."""
        if self._varies is None:
            self._varies = len(like) > 1 and differs_by_item(self.operator, like)
        return self._varies

    def live(self, like: Tensor) -> Tensor | None:
        """Which outputs x can change, unless that is all. The others add a constant to f."""
        if not self._live:
            live = None if self.data is None else self._probed(like) != 0
            self._live.append(None if live is None or certainly(live) else live)
        return self._live[0]

    def dead(self, like: Tensor, squares: Callable[[Tensor], Tensor]) -> Tensor | float:
        """The `squares` of the data that x cannot change. From then on, all count as `live`."""
        if not self._live:
            self._live.append(None)
            if self.data is not None:
                unseen = self._probed(like).eq_(0).to(like.dtype)
                self._dead = squares(
                    unseen.mul_(self.data) if len(self.data) == 1 else unseen * self.data
                )
        return self._dead

    def _probed(self, like: Tensor) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        probe = torch.rand(like.shape[1:], generator=generator, device="cpu").add_(1)
        probe = probe.to(like.device, torch.float32 if self.traits.costly else like.dtype)
        return self.operator(
            probe.expand(like.shape).contiguous() if self.varies(like) else probe[None]
        )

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

    def weigh(
        self, norms: Later, square: bool, stage: int | None, like: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The value and Q, at t² = `norms` or, if `square`, their squares."""
        potential, number = self.potential, float(coefficients.at(self._number, stage))
        if compiled_for(like) and (recipe := fused_recipe(potential, stage, number)):
            return compiled.weigh(recipe, norms(), square, self.weights)
        if self.quadratic and square and not self.scale_varies:
            values = norms()
            if stage not in self._curvature:  # It is the same at every point.
                unit = potential._of_squares(values.new_zeros(()), stage)[1]
                self._curvature = {stage: unit * self.weight(stage)}
            curvature = self._curvature[stage].expand_as(values)
            return _half_squares(curvature, values), curvature
        if (components := as_formulas(potential, stage, like)) is not None:
            return _weighed(norms, square, components, number, self.weights)
        return self.weigh_in_torch(norms() ** 2 if square else norms(), stage)

    def weigh_in_torch(self, squared: Tensor, stage: int | None) -> tuple[Tensor, Tensor]:
        batched, weight = squared.reshape(*self.batch, *squared.shape[1:]), self.weight(stage)
        costs, curvature = (
            v.reshape(squared.shape) for v in self.potential._of_squares(batched, stage)
        )
        return (costs * weight).flatten(1).sum(1, dtype=torch.float64), curvature * weight

    def weight(self, stage: int | None) -> float | Tensor:
        number = coefficients.at(self._number, stage)
        if self.weights is None:
            return number
        return self.weights if number == 1 else number * self.weights


@fused
def _half_squares(curvature: Tensor, values: Tensor) -> Tensor:
    return vectors.weighted_dot(curvature, values, values) / 2


@fused
def _weighed(
    norms: Later, square: bool, components: list[Component], number: float, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    costs, curvature = of_squares(components, norms() ** 2 if square else norms())
    weight = number if weights is None else number * weights
    return (costs * weight).flatten(1).sum(1, dtype=torch.float64), curvature * weight
