"""Keep some entries and zero the rest."""

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..tensors import as_tensor, has_values
from .descriptions import describable
from .kernel import KernelOperator


@describable
class Mask(KernelOperator):
    """x ↦ x where `keep` is true and 0 elsewhere. The output has the shape of the input.

    >>> tq.Mask([True, False, True])(torch.tensor([1.0, 2.0, 3.0]))
    tensor([1., 0., 3.])

    For one mask for each batch item, see `PerItem`.
    """

    keep: Tensor
    is_selection = True

    def __init__(self, keep: Tensor | ArrayLike) -> None:
        mask = as_tensor(keep, "keep", masked=0)
        if has_values(mask) and not ((mask == 0) | (mask == 1)).all():
            raise ValueError("a mask holds only true and false; put other weights on the Term")
        super().__init__(mask.shape, mask.shape)
        self.register_buffer("keep", mask != 0)

    def constructor_arguments(self) -> dict[str, Any]:
        return {"keep": self.keep}

    def product(self, x: Tensor, transposed: bool) -> Tensor:
        """Autograd follows `where`, and saves the mask for less than we could."""
        fits = isinstance(x, Tensor) and x.shape[-self.keep.ndim :] == self.in_shape
        if fits and x.requires_grad and not self.keep.is_inference():
            return self.multiply(x, transposed, False).contiguous()
        return super().product(x, transposed)

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        return torch.where(self.keep.to(x.device, torch.bool), x, 0)
