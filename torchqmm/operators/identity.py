"""The identity."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .descriptions import describable
from .kernel import KernelOperator


@describable
class Identity(KernelOperator):
    """x ↦ x: the data operator of denoising, and the regularizer of ridge regression.

    >>> tq.Identity((2,))(torch.tensor([1.0, 2.0]))
    tensor([1., 2.])
    """

    is_selection, slice_reach = True, 0

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape, shape)

    def constructor_arguments(self) -> dict[str, Any]:
        return {"shape": self.in_shape}

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        return x.clone()
