"""The default method."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.algebra.steps import remember
from ...kernels.algebra.vectors import combine, dots, spread
from ...kernels.runtime import buffers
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

        # The two-loop recursion in compact form: `products` holds sᵢᵀyⱼ for i no newer than j.
        first = torch.linalg.solve_ex(products, point.total(dots(steps, gradient)))[0]
        middle = now.precondition(combine(gradient, -first, changes))
        middle *= spread(-state["gain"].to(now.dtype), middle)
        right = products.diagonal(dim1=1, dim2=2) * first + point.total(dots(changes, middle))
        direction = combine(middle, -torch.linalg.solve_ex(products.mT, right)[0], steps)
        del gradient, middle

        step = now.search(direction)
        # The usual scaling sᵀy / yᵀH₀y would apply the preconditioner twice. Learn it instead.
        state["gain"] = (state["gain"] * step.ideal.clamp(0.25, 4) ** 0.3).clamp(1e-3, 1e3)
        self._remember(now, step, state)
        return step.point, 1

    def _remember(self, now: Situation, step: line.Step, state: State) -> None:
        slot, steps, products = state["slot"], state["steps"], state["products"]
        s, y = steps[:, slot], state["changes"][:, slot]
        gradients = now.point.gradient, step.point.gradient
        taken = slot, step.length, step.images[0], gradients, now.free
        column = now.point.total(remember(steps, state["changes"], *taken))
        curved = column[:, slot] > 0
        if not certainly(curved):  # Such a pair would make the matrix indefinite: blank it.
            for vector in (s, y, column):
                vector.masked_fill_(~spread(curved, vector), 0)
            column[:, slot] += ~curved
        products[:, slot], products[:, :, slot] = 0, column
        state["slot"] = (slot + 1) % self.memory
