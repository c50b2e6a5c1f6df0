"""The identity."""

from collections.abc import Sequence

from torch import Tensor

from .kernel import KernelOperator


class Identity(KernelOperator):
    """x ↦ x: the data operator of denoising, and the regularizer of ridge regression.

    >>> tq.Identity((2,))(torch.tensor([1.0, 2.0]))
    tensor([1., 2.])
    """

    is_selection, slice_reach = True, 0

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape, shape)

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        return x.clone()
