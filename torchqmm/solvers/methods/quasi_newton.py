"""The default method: L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994).

For each remembered step it keeps the direction s, and the gradient's change y for each unit of
length along that. Scaling such a pair changes nothing, so the direction need not be copied.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...kernels.algebra.steps import gradient_change
from ...kernels.algebra.vectors import combine, dots, spread, substituted
from ...kernels.fusion.fused import constant, fused
from ...kernels.runtime import collectives
from ...kernels.runtime.dispatch import certainly
from ...objectives.surrogate import Point
from ...storage.vectors import Vector, filled, lazily, run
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
    iterations_a_stage = 3
    iterations_a_preconditioner = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self.memory, "memory", 1)

    def take_step(self, now: Situation, state: State) -> tuple[Point, Tensor | int]:
        step = now.search(self._direction(now, state))
        del step.images[1:]
        self._remember(now, step, state)
        return step.point, 1

    def _direction(self, now: Situation, state: State) -> Vector:
        """The two-loop recursion. `products` holds sᵢᵀyⱼ for i no newer than j."""
        point, gradient = now.point, now.gradient.to(now.dtype)
        if not state:
            zero = filled(gradient, 0.0)
            state.update(
                steps=[zero] * self.memory,
                changes=[zero] * self.memory,
                products=torch.diag_embed(point.value.new_ones(len(gradient), self.memory)),
                gain=torch.ones_like(point.value),
                slot=0,
            )
        steps, changes, products = state["steps"], state["changes"], state["products"]
        oldest_first = [(state["slot"] + k) % self.memory for k in range(self.memory)]
        shared = point.properties.shared

        first = _first_loop(steps, gradient, products, oldest_first[::-1], shared)
        # The vector is handed over, so that the preconditioner can free it.
        held = [lazily(combine, gradient, first, changes)]
        now.gradient = point.gradient  # The search projects it for itself.
        del gradient
        middle = now.precondition(held.pop())
        middle, second = _second_loop(
            middle, state["gain"], changes, first, products, oldest_first, shared
        )
        return lazily(combine, middle, second, steps)

    def _remember(self, now: Situation, step: line.Step, state: State) -> None:
        """Put the new pair in the place of the oldest, which is freed first."""
        slot, steps, changes = state["slot"], state["steps"], state["changes"]
        gradients = now.point.gradient, step.point.gradient
        steps[slot], changes[slot] = step.images[0], None
        change, column = run(gradient_change, gradients, now.free, step.length, steps)
        (steps[slot], changes[slot]), state["products"], state["gain"] = _entered(
            (steps[slot], change),
            now.point.total(column),
            state["products"],
            slot,
            state["gain"],
            step.ideal,
        )
        state["slot"] = (slot + 1) % self.memory


@fused
def _first_loop(
    steps: list[Vector], gradient: Vector, products: Tensor, order: list[int], shared: bool
) -> Tensor:
    """How much of each change to add to the gradient."""
    right = collectives.total(run(dots, steps, gradient), shared)
    return substituted(products, [-each for each in right.unbind(1)], order)


@fused
def _second_loop(
    middle: Vector,
    gain: Tensor,
    changes: list[Vector],
    first: Tensor,
    products: Tensor,
    order: list[int],
    shared: bool,
) -> tuple[Vector, Tensor]:
    """The preconditioned vector times minus the gain, and how much of each step to add to that."""
    middle, against = run(_scaled_dots, middle, gain, changes)
    against = collectives.total(against, shared).unbind(1)
    right = [products[:, k, k] * first[:, k] - each for k, each in enumerate(against)]
    return middle, substituted(products.mT, right, order)


def _scaled_dots(middle: Tensor, gain: Tensor, changes: list[Tensor]) -> tuple[Tensor, Tensor]:
    middle *= spread(-gain.to(middle.dtype), middle)
    return middle, dots(changes, middle)


@fused
def _entered(
    pair: tuple[Vector, Vector],
    column: Tensor,
    products: Tensor,
    slot: int,
    gain: Tensor,
    ideal: Tensor,
) -> tuple[tuple[Vector, Vector], Tensor, Tensor]:
    """The new pair, the products with its column, and the gain.

    A pair that would make the matrix indefinite is set to zero.
    """
    curved = column[:, slot] > 0
    if not certainly(curved):
        pair = run(_zeroed, pair, ~curved)
    in_column = constant(np.eye(column.shape[1], dtype=bool), column)[slot]
    in_row = in_column[:, None]
    new = torch.where(spread(curved, products), column[..., None].expand_as(products), in_row)
    return pair, new.where(in_column, products.masked_fill(in_row, 0)), _learnt_gain(gain, ideal)


def _zeroed(pair: tuple[Tensor, Tensor], items: Tensor) -> tuple[Tensor, ...]:
    return tuple(vector.masked_fill_(spread(items, vector), 0) for vector in pair)


def _learnt_gain(gain: Tensor, ideal: Tensor) -> Tensor:
    """The factor on the preconditioner moves a little towards the one that makes the unit step
    ideal. The usual scaling sᵀy / yᵀH₀y would apply the preconditioner twice."""
    return (gain * ideal.clamp(0.25, 4) ** 0.3).clamp(1e-3, 1e3)
