"""Several operators side by side."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .base import LinearOperator, require_operators
from .batches import with_batch
from .descriptions import describable
from .shapes import batch_shape


@describable
class Stack(LinearOperator):
    """Several operators on one input: [A; B; …].

    Outputs of one shape are stacked along a new first axis; otherwise they are flattened and
    joined. In a `Term`, every entry of the output is then a residual of its own.

    >>> tq.Stack([tq.Identity((4, 4)), tq.Gradient((4, 4))]).out_shape
    (48,)
    """

    def __init__(self, operators: list[LinearOperator]) -> None:
        require_operators(*operators)
        inputs = {tuple(operator.in_shape) for operator in operators}
        if len(inputs) != 1:
            raise ValueError(f"Stack needs operators with one input shape, not {sorted(inputs)}")
        shapes = [tuple(operator.out_shape) for operator in operators]
        sizes = [math.prod(shape) for shape in shapes]
        alike = len(set(shapes)) == 1
        super().__init__(inputs.pop(), (len(shapes), *shapes[0]) if alike else (sum(sizes),))
        self.operators, self._members, self._sizes = nn.ModuleList(operators), [*operators], sizes
        self.channel_dims = max(operator.channel_dims for operator in operators)

    def constructor_arguments(self) -> dict[str, Any]:
        return {"operators": self._members}

    def forward(self, x: Tensor) -> Tensor:
        x = with_batch(self, x, self.in_shape)
        return self._join(x, [operator(x) for operator in self._members])

    def adjoint(self, y: Tensor) -> Tensor:
        first, *rest = (operator.adjoint(part) for operator, part in self._split(y))
        return sum(rest, first)

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        parts = [operator.gram_diagonal(part) for operator, part in self._split(weights)]
        return torch.stack(parts).sum(0)

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        pairs = self._split(x) if transposed else [(operator, x) for operator in self._members]
        found = [operator.squared_product(part, transposed) for operator, part in pairs]
        parts = [part for part in found if part is not None]
        if len(parts) < len(found):
            return None
        return torch.stack(parts).sum(0) if transposed else self._join(x, parts)

    def _join(self, x: Tensor, parts: list[Tensor]) -> Tensor:
        batch = batch_shape(x, self.in_shape, "the input of Stack")
        flat = torch.cat([part.flatten(len(batch)) for part in parts], -1)
        return flat.reshape(*batch, *self.out_shape)

    def _split(self, y: Tensor) -> list[tuple[LinearOperator, Tensor]]:
        y = with_batch(self, y, self.out_shape)
        batch = batch_shape(y, self.out_shape, "the input of Stack.adjoint")
        parts = y.flatten(len(batch)).split(self._sizes, -1)
        return [
            (operator, part.reshape(*batch, *operator.out_shape))
            for operator, part in zip(self._members, parts, strict=True)
        ]
