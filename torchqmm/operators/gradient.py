"""Finite differences."""

from collections.abc import Sequence

from torch import Tensor

from ..kernels.filters import differences
from .kernel import KernelOperator
from .shapes import as_shape, per_axis


class Gradient(KernelOperator):
    """Forward differences along every axis, zero at the far edge: `(len(shape), *shape)`.

    In a `Term`, the components at one pixel share one norm, which makes total variation isotropic.

    >>> tq.Gradient((3,))(torch.tensor([1.0, 4.0, 9.0]))
    tensor([[3., 5., 0.]])

    Args:
        shape: The shape of an image or volume, in any number of dimensions.
        spacing: What the differences are divided by: one number, or one for each axis.
    """

    group_dims = 1

    def __init__(self, shape: Sequence[int], spacing: float | Sequence[float] = 1.0) -> None:
        shape = as_shape(shape)
        super().__init__(shape, (len(shape), *shape))
        self.spacing = per_axis(spacing, len(shape), "spacing")

    def _multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        return (differences.adjoint if transposed else differences.forward)(
            x, self.spacing, squared
        )
