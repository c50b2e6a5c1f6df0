"""One operator on several channels whose edges coincide."""

from torch import Tensor

from .base import LinearOperator


class Channels(LinearOperator):
    """Applies `operator` to each of `count` channels. In a `Term`, the channels share one norm."""

    def __init__(self, operator: LinearOperator, count: int) -> None:
        super().__init__((count, *operator.in_shape), (count, *operator.out_shape))
        self.operator, self.group_dims = operator, 1 + operator.group_dims

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y)

    def _squared(self, x: Tensor, transposed: bool) -> Tensor | None:
        return self.operator._squared(x, transposed)
