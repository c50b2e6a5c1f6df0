"""The default method."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...kernels.algebra.steps import remember
from ...kernels.algebra.vectors import combine, dots, spread, substituted
from ...kernels.fusion.fused import constant, fused
from ...kernels.runtime import buffers, collectives
from ...kernels.runtime.dispatch import certainly
from ...objectives.surrogate import Point
from .. import preconditioners
from ..stopping import require_count
from . import line
from .base import Method, Situation, State


@dataclass(frozen=True)
class QuasiNewton(Method):
    """A preconditioned L-BFGS direction, with a length that the surrogate vouches for.

    An iteration applies each operator and its adjoint once. This is the default of `solve`.

    Attributes:
        memory: How many steps are remembered; each takes two images' worth of memory.
        preconditioner: `"auto"`, `"jacobi"`, `"none"` or an `IncompleteCholesky`.
    """

    memory: int = 5
    preconditioner: preconditioners.Choice = "auto"
    _per_stage = 3
    _per_preconditioner = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self.memory, "memory", 1)

    def _step(self, now: Situation, state: State) -> tuple[Point, Tensor | int]:
        step = now.search(self._direction(now, state))
        del step.images[1:]
        self._remember(now, step, state)
        return step.point, 1

    def _direction(self, now: Situation, state: State) -> Tensor:
        point, gradient = now.point, now.gradient.to(now.dtype)
        if not state:
            rows = (len(gradient), self.memory)
            slots = gradient[:, None].expand(*rows, *gradient.shape[1:])
            state.update(
                steps=buffers.empty_like(slots).zero_(),
                changes=buffers.empty_like(slots).zero_(),
                products=torch.diag_embed(point.value.new_ones(rows)),
                gain=torch.ones_like(point.value),
                slot=0,
            )
        steps, changes, products = state["steps"], state["changes"], state["products"]
        oldest_first = [(state["slot"] + k) % self.memory for k in range(self.memory)]

        # The two-loop recursion in compact form: `products` holds sᵢᵀyⱼ for i no newer than j.
        first = _first_loop(steps, gradient, products, oldest_first[::-1], point.shared)
        held = [combine(gradient, first, changes)]  # So that the preconditioner can let go of it.
        now.gradient = point.gradient  # The search projects it for itself.
        del gradient
        middle = now.precondition(held.pop())
        second = _second_loop(
            middle, state["gain"], changes, first, products, oldest_first, point.shared
        )
        return combine(middle, second, steps)

    def _remember(self, now: Situation, step: line.Step, state: State) -> None:
        slot, steps, changes = state["slot"], state["steps"], state["changes"]
        gradients = now.point.gradient, step.point.gradient
        taken = slot, step.length, step.images[0], gradients, now.free
        column = now.point.total(remember(steps, changes, *taken))
        pair = steps[:, slot], changes[:, slot]
        state["products"], state["gain"] = _entered(
            pair, column, state["products"], slot, state["gain"], step.ideal
        )
        state["slot"] = (slot + 1) % self.memory


@dataclass(frozen=True)
class Lean(QuasiNewton):
    """For a sum of terms that would not fit otherwise. No preconditioner is kept for it."""

    memory: int = 1


@fused
def _first_loop(
    steps: Tensor, gradient: Tensor, products: Tensor, order: list[int], shared: bool
) -> Tensor:
    """The factors of the changes."""
    right = collectives.total(dots(steps, gradient), shared)
    return substituted(products, [-each for each in right.unbind(1)], order)


@fused
def _second_loop(
    middle: Tensor,
    gain: Tensor,
    changes: Tensor,
    first: Tensor,
    products: Tensor,
    order: list[int],
    shared: bool,
) -> Tensor:
    """The factors of the steps, once `middle` has been scaled in place."""
    middle *= spread(-gain.to(middle.dtype), middle)
    against = collectives.total(dots(changes, middle), shared).unbind(1)
    right = [products[:, k, k] * first[:, k] - each for k, each in enumerate(against)]
    return substituted(products.mT, right, order)


@fused
def _entered(
    pair: tuple[Tensor, Tensor],
    column: Tensor,
    products: Tensor,
    slot: int,
    gain: Tensor,
    ideal: Tensor,
) -> tuple[Tensor, Tensor]:
    """The products and the gain, with a new pair. One that would make the matrix indefinite is
    blanked."""
    curved = column[:, slot] > 0
    if not certainly(curved):
        for vector in pair:
            vector.masked_fill_(~spread(curved, vector), 0)
    in_column = constant(np.eye(column.shape[1], dtype=bool), column)[slot]
    in_row = in_column[:, None]
    new = torch.where(spread(curved, products), column[..., None].expand_as(products), in_row)
    return new.where(in_column, products.masked_fill(in_row, 0)), learnt_gain(gain, ideal)


def learnt_gain(gain: Tensor, ideal: Tensor) -> Tensor:
    """The usual scaling sᵀy / yᵀH₀y would apply the preconditioner twice."""
    return (gain * ideal.clamp(0.25, 4) ** 0.3).clamp(1e-3, 1e3)
