"""Keep every so many samples."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .descriptions import describable
from .kernel import KernelOperator
from .shapes import as_shape, counts_per_axis


@describable
class Decimation(KernelOperator):
    """`x[::factor]` along every axis. After a `Convolution`, it models a low-resolution camera.

    >>> tq.Decimation((5,), 2)(torch.arange(5.0))
    tensor([0., 2., 4.])
    """

    is_selection = True

    def __init__(self, shape: Sequence[int], factor: int | Sequence[int]) -> None:
        shape = as_shape(shape)
        factors = counts_per_axis(factor, len(shape), "factor")
        super().__init__(
            shape, [-(-size // step) for size, step in zip(shape, factors, strict=True)]
        )
        self._factors = factors
        self._kept = (slice(None), *(slice(None, None, step) for step in factors))

    def constructor_arguments(self) -> dict[str, Any]:
        return {"shape": self.in_shape, "factor": self._factors}

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        if not transposed:
            return x[self._kept].clone()
        out = x.new_zeros(len(x), *self.in_shape)
        out[self._kept] = x
        return out
