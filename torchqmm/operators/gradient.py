"""Finite differences."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..kernels.filters import differences
from .descriptions import describable
from .kernel import KernelOperator
from .shapes import as_axes, as_shape, per_axis


@describable
class Gradient(KernelOperator):
    """Forward differences along each of `dims`, zero at the far edge: `(len(dims), *shape)`.

    In a `Term`, the components at one pixel share one norm, which makes total variation isotropic.

    >>> tq.Gradient((3,))(torch.tensor([1.0, 4.0, 9.0]))
    tensor([[3., 5., 0.]])

    Args:
        shape: The shape of an image or volume, in any number of dimensions.
        spacing: What the differences are divided by: one number, or one for each axis of `shape`
            or of `dims`.
        dims: The axes of `shape` to take differences along; by default all.

    Attributes:
        spacing: One number for each axis of `shape`, which is infinite for those left out.
    """

    group_dims, slice_reach = 1, 1

    def __init__(
        self,
        shape: Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        *,
        dims: int | Sequence[int] | None = None,
    ) -> None:
        axes = len(shape := as_shape(shape))
        chosen = tuple(range(axes)) if dims is None else as_axes(dims, axes)
        super().__init__(shape, (len(chosen), *shape))
        if dims is None or (isinstance(spacing, Sequence) and len(spacing) == axes):
            steps = dict(enumerate(per_axis(spacing, axes, "spacing")))
        else:
            steps = dict(zip(chosen, per_axis(spacing, len(chosen), "spacing"), strict=True))
        self.dims = chosen
        self.spacing = tuple(steps[axis] if axis in chosen else math.inf for axis in range(axes))

    def constructor_arguments(self) -> dict[str, Any]:
        spacing = [step if axis in self.dims else 1.0 for axis, step in enumerate(self.spacing)]
        return {"shape": self.in_shape, "spacing": spacing, "dims": self.dims}

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        product = differences.adjoint if transposed else differences.forward
        return product(x, self.spacing, squared, self.dims)


@describable
class SymmetricGradient(KernelOperator):
    """(∂ᵢvⱼ + ∂ⱼvᵢ) / 2 of a field like a `Gradient`'s output, for total generalized variation.

    It is zero on the gradient of a ramp. In a `Term`, the entries at one pixel share one norm.

    >>> tq.SymmetricGradient((8, 9)).out_shape
    (2, 2, 8, 9)

    The arguments are the first two of `Gradient`.
    """

    group_dims = 2

    def __init__(self, shape: Sequence[int], spacing: float | Sequence[float] = 1.0) -> None:
        axes = len(shape := as_shape(shape))
        super().__init__((axes, *shape), (axes, axes, *shape))
        self.spacing = per_axis(spacing, axes, "spacing")

    def constructor_arguments(self) -> dict[str, Any]:
        return {"shape": self.in_shape[1:], "spacing": self.spacing}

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
