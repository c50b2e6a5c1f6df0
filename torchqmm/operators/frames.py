"""Frames that each have an operator of their own, as one unknown."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .base import LinearOperator, require_operators
from .batches import batch_of
from .descriptions import describable
from .items import common_traits
from .shapes import Shape, batch_shape
from .traits import Traits

Product = Callable[[Tensor], Tensor]


@describable
class Frames(LinearOperator):
    """Applies one operator to each frame along a new first axis: a block-diagonal matrix.

    The items of a batch never affect each other. Frames are parts of one unknown, so another term
    can couple them, such as one on `Gradient(A.in_shape, dims=0)`.

    >>> A = tq.Frames([tq.Mask([True, False]), tq.Mask([False, True])])
    >>> A(torch.ones(2, 2))
    tensor([[1., 0.],
            [0., 1.]])

    Args:
        operators: One for each frame, all with one input shape; or one operator with a batch of
            its own, whose items are the frames, such as a `Fourier` with a mask for each. Outputs
            of one shape are stacked, after any dimensions that share a norm. Others are flattened
            and joined.
    """

    holds_batches = True

    def __init__(self, operators: Iterable[LinearOperator] | LinearOperator) -> None:
        if isinstance(operators, LinearOperator):
            members, own = [operators], batch_of(operators)
            if len(own) != 1:
                raise ValueError(
                    f"Frames needs a list of operators, or one with a single batch dimension of "
                    f"its own, not {own}; for the same operator on each frame, use Channels"
                )
            count = own[0]
        else:
            require_operators(*(members := list(operators)))
            count, inputs = len(members), {tuple(each.in_shape) for each in members}
            if len(inputs) != 1 or any(map(batch_of, members)):
                raise ValueError(
                    "Frames needs operators with one input shape, and no batch of their own, "
                    f"not {sorted(inputs)}"
                )
        outputs = [tuple(each.out_shape) for each in members]
        alike = all(shape == outputs[0] for shape in outputs)
        groups = min(each.group_dims for each in members)
        if groups and not alike:
            raise ValueError(f"operators whose outputs share norms need one shape, not {outputs}")
        shared, rest = outputs[0][:groups], outputs[0][groups:]
        out_shape = (*shared, count, *rest) if alike else (sum(map(math.prod, outputs)),)
        super().__init__((count, *members[0].in_shape), out_shape)
        self.operators, self._members = nn.ModuleList(members), members
        self.group_dims, self._alike = groups, alike
        self._is_batched = isinstance(operators, LinearOperator)
        self.is_selection = all(each.is_selection for each in members)

    def constructor_arguments(self) -> dict[str, Any]:
        return {"operators": self._members[0] if self._is_batched else self._members}

    def forward(self, x: Tensor) -> Tensor:
        batch = batch_shape(x, self.in_shape, "the input of Frames")
        if self._is_batched:
            return (
                self._members[0](x).movedim(len(batch), len(batch) + self.group_dims).contiguous()
            )
        pairs = zip(self._members, x.unbind(len(batch)), strict=True)
        parts = [operator(frame) for operator, frame in pairs]
        if self._alike:
            return torch.stack(parts, len(batch) + self.group_dims)
        return torch.cat([part.flatten(len(batch)) for part in parts], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._back([each.adjoint for each in self._members], y)

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        return self._back([each.gram_diagonal for each in self._members], weights)

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        return self.gram_diagonal(x) if transposed else None

    def traits(self) -> Traits:
        traits, inverses = common_traits(self._members)
        return replace(traits, inverse=(lambda y: self._back(inverses, y)) if inverses else None)

    def _back(self, functions: list[Product], y: Tensor) -> Tensor:
        """Apply each function to its frame's outputs, and stack what they give."""
        batch = batch_shape(y, self.out_shape, "the input of Frames.adjoint")
        y = y.movedim(len(batch) + self.group_dims, len(batch))
        if self._is_batched:
            return functions[0](y)
        shapes: list[Shape] = [each.out_shape for each in self._members]
        parts = y.flatten(len(batch)).split([math.prod(shape) for shape in shapes], -1)
        frames = [
            function(part.reshape(*batch, *shape))
            for function, part, shape in zip(functions, parts, shapes, strict=True)
        ]
        return torch.stack(frames, len(batch))
