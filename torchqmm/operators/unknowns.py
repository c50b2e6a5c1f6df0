"""Several unknowns as parts of one tensor."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .descriptions import describable
from .kernel import KernelOperator
from .shapes import Shape, as_shape


@describable
class Unknown(KernelOperator):
    """Picks one of several unknowns out of the tensor that holds them all. See `unknowns`."""

    is_selection = True

    def __init__(self, whole: Shape, shape: Shape, first: int) -> None:
        super().__init__(whole, shape)
        self.unknowns_read = frozenset([first])
        self._margins = first, math.prod(whole) - first - math.prod(shape)

    def bounds(self, lower: float | None, upper: float | None) -> tuple[Tensor, Tensor]:
        """The `bounds` of a solver that hold this unknown within those, and leave the rest free."""
        own = self.adjoint(torch.ones(self.out_shape, dtype=torch.float64)) > 0
        free = torch.full(self.in_shape, math.inf, dtype=torch.float64)
        return (
            -free if lower is None else (-free).masked_fill(own, lower),
            free if upper is None else free.masked_fill(own, upper),
        )

    def constructor_arguments(self) -> dict[str, Any]:
        return {"whole": self.in_shape, "shape": self.out_shape, "first": self._margins[0]}

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        if transposed:
            return pad(x.flatten(1), self._margins)
        return x.flatten(1).narrow(1, self._margins[0], math.prod(self.out_shape)).clone()


def unknowns(*shapes: Sequence[int]) -> tuple[Unknown, ...]:
    """Make an operator for each of an objective's several unknowns, which picks that one out.

    `solve` returns all of them as one tensor. `QMMOptimizer` takes them as a list, in this order.

    >>> U, V = tq.unknowns((2,), (2,))
    >>> f = tq.Term(U + V, [3.0, 3.0]) + tq.Term(U - V, [1.0, -1.0])
    >>> U(tq.solve(f).x).round()
    tensor([2., 1.], dtype=torch.float64)
    """
    if not shapes:
        raise ValueError("give the shape of each unknown")
    each = [as_shape(shape) for shape in shapes]
    sizes, last = [math.prod(shape) for shape in each], min(each, key=len)
    alike = all(shape[-len(last) :] == last for shape in each)
    whole = (sum(sizes) // math.prod(last), *last) if alike else (sum(sizes),)
    return tuple(Unknown(whole, shape, sum(sizes[:k])) for k, shape in enumerate(each))
