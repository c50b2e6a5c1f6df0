"""Operators made from operators."""

import math

import torch
from torch import Tensor, nn

from .base import LinearOperator, batch_shape


def _require_operators(*candidates: object) -> None:
    for candidate in candidates:
        if not isinstance(candidate, LinearOperator):
            raise TypeError(
                f"expected a LinearOperator, not {type(candidate).__name__}: "
                "wrap it in FunctionOperator or SparseMatrix"
            )


class Transpose(LinearOperator):
    """`A.T`."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.out_shape, operator.in_shape)
        self.operator = operator
        self._selects = operator._selects

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    def _squared(self, x: Tensor, transposed: bool) -> Tensor | None:
        return self.operator._squared(x, not transposed)


class Scaled(LinearOperator):
    """`factor * A`."""

    def __init__(self, operator: LinearOperator, factor: float) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator, self.factor = operator, factor
        self.group_dims, self._selects = operator.group_dims, operator._selects
        self._undersampling = operator._undersampling

    def forward(self, x: Tensor) -> Tensor:
        return self.factor * self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.factor * self.operator.adjoint(y)

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        return self.factor**2 * self.operator.gram_diagonal(weights)

    def _squared(self, x: Tensor, transposed: bool) -> Tensor | None:
        return self.operator._squared(self.factor**2 * x, transposed)


class Composition(LinearOperator):
    """`outer @ inner`."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        _require_operators(outer, inner)
        if tuple(outer.in_shape) != tuple(inner.out_shape):
            raise ValueError(
                f"in A @ B, B's output {inner.out_shape} must be A's input {outer.in_shape}"
            )
        super().__init__(inner.in_shape, outer.out_shape)
        self.outer, self.inner = outer, inner
        in_place = outer._selects and outer.in_shape == outer.out_shape
        self.group_dims = (inner if in_place else outer).group_dims
        self._selects = outer._selects and inner._selects
        if outer._selects or (inner._selects and inner.in_shape == inner.out_shape):
            self._undersampling = outer._undersampling or inner._undersampling

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def _squared(self, x: Tensor, transposed: bool) -> Tensor | None:
        # An entry of the product is a single product of entries only if one factor selects.
        if not (self.outer._selects or self.inner._selects):
            return None
        first, second = (self.outer, self.inner) if transposed else (self.inner, self.outer)
        middle = first._squared(x, transposed)
        return None if middle is None else second._squared(middle, transposed)


class Sum(LinearOperator):
    """`left + right`."""

    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        _require_operators(left, right)
        if (left.in_shape, left.out_shape) != (right.in_shape, right.out_shape):
            raise ValueError(
                f"cannot add operators {left.extra_repr()} and {right.extra_repr()}: "
                "their shapes differ; Stack keeps both outputs"
            )
        super().__init__(left.in_shape, left.out_shape)
        self.left, self.right = left, right
        self.group_dims = min(left.group_dims, right.group_dims)

    def forward(self, x: Tensor) -> Tensor:
        return self.left(x) + self.right(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.left.adjoint(y) + self.right.adjoint(y)


class Stack(LinearOperator):
    """Several operators on one input: [A; B; …].

    Outputs of one shape are stacked along a new first axis; otherwise they are flattened and
    joined. In a `Term`, every entry of the output is then a residual of its own.

    >>> tq.Stack([tq.Identity((4, 4)), tq.Gradient((4, 4))]).out_shape
    (48,)
    """

    def __init__(self, operators: list[LinearOperator]) -> None:
        _require_operators(*operators)
        inputs = {tuple(operator.in_shape) for operator in operators}
        if len(inputs) != 1:
            raise ValueError(f"Stack needs operators with one input shape, not {sorted(inputs)}")
        shapes = [tuple(operator.out_shape) for operator in operators]
        sizes = [math.prod(shape) for shape in shapes]
        alike = len(set(shapes)) == 1
        super().__init__(inputs.pop(), (len(shapes), *shapes[0]) if alike else (sum(sizes),))
        self.operators, self._members, self._sizes = nn.ModuleList(operators), [*operators], sizes

    def forward(self, x: Tensor) -> Tensor:
        return self._join(x, [operator(x) for operator in self._members])

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([operator.adjoint(part) for operator, part in self._split(y)]).sum(0)

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        parts = [operator.gram_diagonal(part) for operator, part in self._split(weights)]
        return torch.stack(parts).sum(0)

    def _squared(self, x: Tensor, transposed: bool) -> Tensor | None:
        pairs = self._split(x) if transposed else [(operator, x) for operator in self._members]
        found = [operator._squared(part, transposed) for operator, part in pairs]
        parts = [part for part in found if part is not None]
        if len(parts) < len(found):
            return None
        return torch.stack(parts).sum(0) if transposed else self._join(x, parts)

    def _join(self, x: Tensor, parts: list[Tensor]) -> Tensor:
        batch = batch_shape(x, self.in_shape, "the input of Stack")
        flat = torch.cat([part.flatten(len(batch)) for part in parts], -1)
        return flat.reshape(*batch, *self.out_shape)

    def _split(self, y: Tensor) -> list[tuple[LinearOperator, Tensor]]:
        batch = batch_shape(y, self.out_shape, "the input of Stack.adjoint")
        parts = y.flatten(len(batch)).split(self._sizes, -1)
        return [
            (operator, part.reshape(*batch, *operator.out_shape))
            for operator, part in zip(self._members, parts, strict=True)
        ]
