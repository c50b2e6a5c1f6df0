"""A term as the solvers see it: with one batch dimension, and without autograd."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..kernels import potentials as compiled
from ..kernels.algebra import vectors
from ..kernels.fusion.fused import fused
from ..kernels.runtime.dispatch import certainly, compiled_for
from ..operators.base import LinearOperator
from ..operators.batches import batch_of
from ..operators.items import Flattened, differs_by_item
from ..operators.kernel import KernelOperator
from ..operators.shapes import Shape
from . import coefficients
from .coefficients import Coefficient
from .potentials.base import Component, Potential, of_squares
from .potentials.catalogue import Square, as_formulas, cpu_recipe
from .schedules import Schedule

Later = Callable[[], Tensor]
"""A result that is computed when called. It is a `functools.partial`, so that a fused function that
needs it can compute it in its own pass."""


def norms_shape(operator: LinearOperator, grouped: tuple[int, ...]) -> Shape:
    """The shape of the operator's output, with one entry along the dimensions that share a norm."""
    return (1,) * len(grouped) + tuple(operator.out_shape[len(grouped) :])


class FlatTerm:
    """A term with its batch flattened, and whatever stays the same from point to point.

    Attributes:
        grouped: The output dimensions that share a norm, counted from the end.
        weights: The part of the weight that varies from norm to norm, if any does.
        relaxes: Whether the term changes during continuation.
        quadratic: Whether the potential is the square.
        is_ours: Whether each product is a new tensor, which nothing else holds.
        shared: Whether this rank holds only a share of the outputs, so that sums need all ranks.
        shares_x: Whether it also holds only a share of x.
        constant_diagonal: The diagonal of W, once it is known, if it is the same at every point.
        holds_diagonal: Whether the diagonal is kept in that way although it changes.
        majorizes: Whether W must lie above f wherever A x ≥ 0, which solvers do not need.
    """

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
        self.shared = bool(operator.split_between_ranks)
        self.shares_x = operator.split_between_ranks == "both"
        is_kernel = isinstance(operator, KernelOperator)
        self.is_ours = is_kernel and not operator.has_user_code and not self.shared
        self.quadratic = type(potential) is Square
        self.data = self.per_item(data, operator.out_shape, like)
        # The weight is a number, or a schedule, times a tensor. A learnt strength is one number,
        # and takes the same fast paths as any other.
        if isinstance(weight, Tensor) and weight.ndim == 0 and weight.is_cpu:
            weight = float(weight.detach())
        factors: object = known
        if isinstance(weight, Tensor):
            weight, factors = 1.0, weight if known is None else weight * known
        self._number = weight
        self.weights = self.per_item(factors, norms_shape(operator, grouped), like)
        self.scale_varies = any(held.ndim for held in potential.state_dict().values())
        self.constant_diagonal: Tensor | None = None
        self._curvature: dict[int | None, Tensor] = {}
        self.holds_diagonal = False
        self._dead: Tensor | float = 0.0
        self._live: list[Tensor | None] = []

    @cached_property
    def constant(self) -> Tensor | float:
        """What the term costs beyond the value of its `Part`, whatever x is."""
        return 0.0

    def varies(self, like: Tensor) -> bool:
        """Whether the operator differs between the items."""
        if self._varies is None:
            self._varies = len(like) > 1 and differs_by_item(self.operator, like)
        return self._varies

    def live(self, like: Tensor) -> Tensor | None:
        """Which outputs x can change, or `None` if all. The others add a constant to f."""
        if not self._live:
            live = None if self.data is None else self._probed(like) != 0
            self._live.append(None if live is None or certainly(live) else live)
        return self._live[0]

    def dead(self, like: Tensor, squares: Callable[[Tensor], Tensor]) -> Tensor | float:
        """The `squares` of the data that x cannot change. This saves the memory of the mask that
        `live` keeps, which returns `None` from then on."""
        if not self._live:
            self._live.append(None)
            if self.data is not None:
                unseen = self._probed(like).eq_(0).to(like.dtype)
                self._dead = squares(
                    unseen.mul_(self.data) if len(self.data) == 1 else unseen * self.data
                )
        return self._dead

    def _probed(self, like: Tensor) -> Tensor:
        """A x for a random positive x, which is zero only where x has no effect."""
        generator = torch.Generator().manual_seed(0)
        probe = torch.rand(like.shape[1:], generator=generator, device="cpu").add_(1)
        probe = probe.to(like.device, torch.float32 if self.traits.costly else like.dtype)
        return self.operator(
            probe.expand(like.shape).contiguous() if self.varies(like) else probe[None]
        )

    def widened(self) -> Self:
        """A copy in float64."""
        wide = copy.copy(self)
        wide.data, wide.weights = (
            v if v is None else v.double() for v in (self.data, self.weights)
        )
        wide.constant_diagonal, wide._curvature = None, {}
        return wide

    def per_item(self, value: object, shape: Shape, like: Tensor) -> Tensor | None:
        """A tensor as a contiguous `(items, *shape)`, or `(1, *shape)` if all items share it."""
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
        """The value and Q, by the fastest way. t² is `norms` or, if `square`, their squares."""
        potential, number = self.potential, float(coefficients.at(self._number, stage))
        components = as_formulas(potential, stage, like)
        if components and compiled_for(like) and (recipe := cpu_recipe(components, number)):
            return compiled.weigh(recipe, norms(), square, self.weights)
        if self.quadratic and square and not self.scale_varies:
            values = norms()
            if stage not in self._curvature:  # It is the same at every point.
                unit = of_squares(potential.components_at(stage), values.new_zeros(()))[1]
                self._curvature = {stage: unit * self.weight(stage)}
            curvature = self._curvature[stage].expand_as(values)
            return _half_squares(curvature, values), curvature
        if components:
            return _weighed(norms, square, components, number, self.weights)
        return self.weigh_in_torch(norms() ** 2 if square else norms(), stage)

    def weigh_in_torch(self, squared: Tensor, stage: int | None) -> tuple[Tensor, Tensor]:
        """The value and Q at t² = `squared`, for any potential, in a way that autograd follows."""
        batched, weight = squared.reshape(*self.batch, *squared.shape[1:]), self.weight(stage)
        costs, curvature = (
            v.reshape(squared.shape)
            for v in of_squares(self.potential.components_at(stage), batched)
        )
        return (costs * weight).flatten(1).sum(1, dtype=torch.float64), curvature * weight

    def weight(self, stage: int | None) -> float | Tensor:
        """The whole weight at that continuation step."""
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
