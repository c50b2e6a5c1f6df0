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

    group_dims, slice_reach = 1, 1

    def __init__(self, shape: Sequence[int], spacing: float | Sequence[float] = 1.0) -> None:
        shape = as_shape(shape)
        super().__init__(shape, (len(shape), *shape))
        self.spacing = per_axis(spacing, len(shape), "spacing")

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        return (differences.adjoint if transposed else differences.forward)(
            x, self.spacing, squared
        )


class SymmetricGradient(KernelOperator):
    """(∂ᵢvⱼ + ∂ⱼvᵢ) / 2 of a field like a `Gradient`'s output, for total generalized variation.

    It is zero on the gradient of a ramp. In a `Term`, the entries at one pixel share one norm.

    >>> tq.SymmetricGradient((8, 9)).out_shape
    (2, 2, 8, 9)

    The arguments are those of `Gradient`.
    """

    group_dims = 2

    def __init__(self, shape: Sequence[int], spacing: float | Sequence[float] = 1.0) -> None:
        axes = len(shape := as_shape(shape))
        super().__init__((axes, *shape), (axes, axes, *shape))
        self.spacing = per_axis(spacing, axes, "spacing")

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        if transposed:
            return differences.adjoint(self._mixed(x, squared).flatten(0, 1), self.spacing, squared)
        steps = differences.forward(x.flatten(0, 1), self.spacing, squared)
        return self._mixed(steps.view(len(x), *self.out_shape), squared)

    def _mixed(self, steps: Tensor, squared: bool) -> Tensor:
        out = (steps + steps.transpose(1, 2)) / (4 if squared else 2)
        for axis in range(len(self.spacing)):
            own = out[:, axis, axis].copy_(steps[:, axis, axis])
            own.movedim(1 + axis, 0)[-2:] = 0  # A gradient's last entry is no difference.
        return out
