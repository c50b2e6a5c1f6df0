"""A user's smooth function, which stands where a term otherwise has its linear operator."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .calling import Function, find_calling, holds_items
from .function import FunctionOperator
from .shapes import Shape, as_shape, batch_shape


class SmoothFunction(FunctionOperator):
    """It is called as an operator is, but has no adjoint. `Linearization` gives its derivatives.

    Args:
        function: It takes one input or, which is faster, several along a first axis.
        shape: The shape of one input.
        data: What its outputs will be compared with, if anything.
        batched: Which of the two it takes; by default that is found out.
        batch: The batch dimensions that the function has itself, as for a `FunctionOperator`.
        scalar: Whether it must give one number for each item.

    Attributes:
        gives_numbers: Whether an item's output has no axis, and so is given one of size one.
    """

    def __init__(
        self,
        function: Function,
        shape: Sequence[int],
        data: Tensor | None = None,
        batched: bool | None = None,
        batch: Sequence[int] | int = (),
        scalar: bool = False,
    ) -> None:
        def fits(out: Shape) -> bool:
            if scalar:
                return math.prod(out) == 1
            return data is None or data.shape[data.ndim - len(out) :] == out

        if not callable(function):
            raise TypeError(f"expected a function or a module, not {type(function).__name__}")
        shape, own = as_shape(shape), as_shape(batch) if batch else ()
        items, is_guessed = math.prod(own) if own else None, batched is None
        batched, x, out = find_calling(function, shape, data, fits, batched, items)
        if scalar and out.numel() > 1:
            if batched or not holds_items(function, x.expand(len(out), *shape), tuple(out.shape)):
                raise ValueError(
                    f"the function gives {tuple(out.shape)} for each item, not one number: sum it "
                    "over all but the first axis, or use Nonlinear"
                )
            own, batched = (len(out),), True
        self.gives_numbers = scalar or not out.ndim
        out_shape = (1,) if self.gives_numbers else out.shape
        super().__init__(function, shape, out_shape, batched=batched, batch=own)
        self.takes_only_complex, self.gives_complex = x.is_complex(), out.is_complex()
        self._given_shape = tuple(out.shape)
        self._is_guessed, self._counts_tried = is_guessed, {1}
        # Tells a solver where to put the unknown, if nothing else does.
        self.register_buffer("_anchor", x.real.new_empty(0), persistent=False)

    @property
    def has_nonlinear_part(self) -> bool:
        return True

    def forward(self, x: Tensor) -> Tensor:
        if self.takes_only_complex:
            x = x.to(x.dtype.to_complex())
        count = math.prod(batch_shape(x, self.in_shape, "the input of the function"))
        is_new = not (torch.compiler.is_compiling() or count in self._counts_tried)
        if is_new and self._is_guessed and not self.batched:
            if holds_items(
                self.function, x.detach().reshape(count, *self.in_shape), self._given_shape
            ):
                raise ValueError(
                    f"the function seems to hold a tensor for each of the {count} items: let it "
                    f"keep their axis, and give a Nonlinear term batch={count}. If that tensor is "
                    "the same for all items, pass batched=False"
                )
            self._counts_tried.add(count)
        return self._call(self._on_copy, self.in_shape, self.out_shape, x)

    def adjoint(self, y: Tensor) -> Tensor:
        raise TypeError("a nonlinear function has no adjoint")

    def _on_copy(self, x: Tensor) -> Tensor:
        """Call the function, which may change its argument in place."""
        out = self.function(x.clone())
        if not self.gives_numbers:
            return out
        return out.reshape(-1, 1) if self.batched else out.reshape(1)
