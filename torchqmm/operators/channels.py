"""One operator on several channels whose edges coincide."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .base import LinearOperator, require_operators
from .batches import batch_of, with_batch
from .descriptions import describable
from .shapes import Shape, batch_shape
from .traits import Traits


@describable
class Channels(LinearOperator):
    """Applies `operator` to each of `count` channels. In a `Term`, the channels share each norm.

    On a `Gradient`, an edge then costs less where the other channels have one too. If the
    operator has a batch of its own, each of its items serves all the channels of an item of the
    input. For an operator for each channel, see `Frames`.

    >>> tq.Channels(tq.Gradient((8, 8)), 3).out_shape
    (3, 2, 8, 8)
    """

    def __init__(self, operator: LinearOperator, count: int) -> None:
        require_operators(operator)
        super().__init__((count, *operator.in_shape), (count, *operator.out_shape))
        self.operator, self.group_dims = operator, 1 + operator.group_dims
        self.is_selection, self.channel_dims = operator.is_selection, 1 + operator.channel_dims

    def constructor_arguments(self) -> dict[str, Any]:
        return {"operator": self.operator, "count": self.in_shape[0]}

    def forward(self, x: Tensor) -> Tensor:
        return self._each(self.operator, x, self.in_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._each(self.operator.adjoint, y, self.out_shape)

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        return self._each(self.operator.gram_diagonal, weights, self.out_shape)

    def traits(self) -> Traits:
        return replace(self.operator.traits(), inverse=None)

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        if batch_of(self.operator):
            return self.gram_diagonal(x) if transposed else None
        return self.operator.squared_product(x, transposed)

    def reads_as_frames(self, batch: Shape) -> bool:
        """Whether the operator's items can only be meant for the channels of an input that has
        this batch. Broadcasting would put every channel through each of them."""
        return not batch and batch_of(self.operator) == self.in_shape[:1] != (1,)

    def _each(self, function: Callable[[Tensor], Tensor], x: Tensor, shape: Shape) -> Tensor:
        batch = batch_shape(x, shape, "the input of Channels")
        if not batch_of(self.operator) or self.reads_as_frames(batch):
            return function(x)
        x = with_batch(self, x, shape)  # The operator's own batch must stay last.
        return function(x.movedim(-len(shape), 0)).movedim(0, x.ndim - len(shape)).contiguous()
