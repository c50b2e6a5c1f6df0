"""Operators that differ between the items of a batch."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .base import LinearOperator, require_operators
from .batches import batch_of, broadcast
from .descriptions import describable
from .shapes import Shape, as_shape, batch_shape
from .traits import Traits


@describable
class PerItem(LinearOperator):
    """One operator for each batch item: its own kernel, mask or angles.

    >>> A = tq.PerItem([2 * tq.Identity((2,)), tq.Mask([True, False])])
    >>> A(torch.ones(2, 2))
    tensor([[2., 2.],
            [1., 0.]])

    Args:
        operators: They must all have the same shapes.
        batch: The batch dimensions that they fill, in row-major order; by default one. For
            `(items, channels, ...)` tensors it is `(items, 1)`.
    """

    def __init__(
        self, operators: Iterable[LinearOperator], batch: Sequence[int] | None = None
    ) -> None:
        require_operators(*(members := list(operators)))
        shapes = {(tuple(each.in_shape), tuple(each.out_shape)) for each in members}
        if len(shapes) != 1 or any(map(batch_of, members)):
            raise ValueError(
                f"PerItem needs operators of one shape, with no batch of their own: {shapes}"
            )
        batch = as_shape(batch or len(members))
        if math.prod(batch) != len(members):
            raise ValueError(f"{len(members)} operators do not fill a batch of {batch}")
        super().__init__(*shapes.pop(), batch=batch)
        self.operators, self._members = nn.ModuleList(members), members
        self.channel_dims = max(each.channel_dims for each in members)
        self.group_dims = min(each.group_dims for each in members)
        self.is_selection = all(each.is_selection for each in members)

    def constructor_arguments(self) -> dict[str, Any]:
        return {"operators": self._members, "batch": self.own_batch}

    def forward(self, x: Tensor) -> Tensor:
        return self._each(self._members, x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._each([each.adjoint for each in self._members], y, True)

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        return self._each([each.gram_diagonal for each in self._members], weights, True)

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        return self.gram_diagonal(x) if transposed else None

    def traits(self) -> Traits:
        traits, inverses = common_traits(self._members)
        inverse = partial(self._each, inverses, transposed=True) if inverses else None
        return replace(traits, inverse=inverse)

    def _each(
        self, functions: Sequence[Callable[[Tensor], Tensor]], x: Tensor, transposed: bool
    ) -> Tensor:
        def apply(rows: Tensor) -> Tensor:
            return torch.stack(
                [function(row) for function, row in zip(functions, rows, strict=True)]
            )

        return by_item(apply, self.own_batch, x, self.out_shape if transposed else self.in_shape)


def common_traits(
    operators: Sequence[LinearOperator],
) -> tuple[Traits, list[Callable[[Tensor], Tensor]]]:
    """The first one's traits if all are of one kind, and their inverses if all have one."""
    every = [each.traits() for each in operators]
    if len({(each.costly, each.spectrum) for each in every}) > 1:
        return Traits(), []
    inverses = [each.inverse for each in every if each.inverse]
    return every[0], inverses if len(inverses) == len(every) else []


def by_item(function: Callable[[Tensor], Tensor], own: Shape, x: Tensor, shape: Shape) -> Tensor:
    """Apply `function` to x as `(items of its own batch, inputs that share each, *shape)`."""
    whole = broadcast(own, batch_shape(x, shape, "the input"))
    axes = tuple(k for k, size in enumerate(own, len(whole) - len(own)) if size > 1)
    front = tuple(range(len(axes)))
    x = x.expand(*whole, *shape).movedim(axes, front)
    out = function(x.reshape(math.prod(own), -1, *shape))
    return out.reshape(*x.shape[: len(whole)], *out.shape[2:]).movedim(front, axes).contiguous()


class Flattened(LinearOperator):
    """An operator with a batch of its own, for the solvers, which keep `batch` as one dimension."""

    def __init__(self, operator: LinearOperator, batch: Shape) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator, self._whole, self.is_selection = operator, batch, operator.is_selection

    def forward(self, x: Tensor) -> Tensor:
        return self._through(self.operator, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._through(self.operator.adjoint, y)

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        return self._through(self.operator.gram_diagonal, weights)

    def traits(self) -> Traits:
        inverse = (traits := self.operator.traits()).inverse
        return replace(traits, inverse=inverse and (lambda y: self._through(inverse, y)))

    def _through(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return function(x.unflatten(0, self._whole)).flatten(0, len(self._whole) - 1)


@torch.no_grad()
def differs_by_item(operator: LinearOperator, like: Tensor) -> bool:
    """Whether it treats the items of that flat batch differently. A user's operator is tried."""
    if batch_of(operator) or not operator.has_user_code or like.is_meta:
        return bool(batch_of(operator))
    one = torch.rand(like[:1].shape, generator=torch.Generator().manual_seed(0), device="cpu")
    images = operator(one.to(like).expand_as(like).contiguous())
    try:
        alone = operator(one.to(like))
    except Exception:  # It takes nothing but the whole batch.
        return True
    return len(alone) > 1 or bool((images - alone).norm() > 1e-4 * images.norm())
