"""Any linear function as an operator."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..tensors import as_tensor, in_precision
from . import user_code
from .base import LinearOperator
from .batches import with_batch
from .items import by_item
from .shapes import Shape, batch_shape
from .traits import Traits


class FunctionOperator(LinearOperator):
    """Wraps a linear function or module. Check the result with `dot_test`.

    >>> flip = tq.FunctionOperator(lambda x: x.flip(-1)[..., :2], (3,), (2,))
    >>> flip.adjoint(torch.tensor([1.0, 2.0]))
    tensor([0., 2., 1.])

    Args:
        function: Maps `(n, *in_shape)` to `(n, *out_shape)`.
        in_shape: The shape of one input.
        out_shape: The shape of one output.
        adjoint: The transpose of `function`; taken from autograd if not given. With it, neither
            function needs to be written in torch.
        batched: If false, the functions take one item at a time, with no batch dimension.
        traits: What solvers may make use of.
        batch: If the function differs between items, their number or their dimensions. It is then
            always given one input for each. Solvers find that out for a batch of one dimension.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        in_shape: Sequence[int],
        out_shape: Sequence[int],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        *,
        batched: bool = True,
        traits: Traits | None = None,
        batch: Sequence[int] | int = (),
    ) -> None:
        super().__init__(in_shape, out_shape, batch=batch)
        self.function, self.adjoint_function, self.batched = function, adjoint, batched
        self._traits = traits or Traits()

    def traits(self) -> Traits:
        return self._traits

    def is_user_code(self) -> bool:
        return True

    @property
    def has_own_adjoint(self) -> bool:
        return self.adjoint_function is not None

    def forward(self, x: Tensor) -> Tensor:
        function = partial(self._call, self.function, self.in_shape, self.out_shape)
        if self.adjoint_function is None:
            return user_code.product(self, function, x, False)
        return user_code.paired(self, function, with_batch(self, x, self.in_shape), False)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.adjoint_function is None:
            return super().adjoint(y)
        function = partial(self._call, self.adjoint_function, self.out_shape, self.in_shape)
        return user_code.paired(self, function, with_batch(self, y, self.out_shape), True)

    def _call(
        self, function: Callable[[Tensor], Tensor], source: Shape, target: Shape, x: Tensor
    ) -> Tensor:
        def mapped(flat: Tensor) -> Tensor:
            results = [function(flat)] if self.batched else map(function, flat)
            outs = [as_tensor(each, "its output", real=False) for each in results]
            out = outs[0] if self.batched else torch.stack(outs)
            # One input may broadcast against what the function holds for each item.
            if out.shape[1:] != target or len(flat) not in (1, len(out)):
                raise ValueError(
                    f"the function mapped {tuple(flat.shape)} to {tuple(out.shape)}, not to "
                    f"{(len(flat), *target)}: correct the shapes, or pass batched=False"
                )
            return in_precision(out, x).to(x.device)

        def in_turn(rows: Tensor) -> Tensor:
            return torch.stack([mapped(column) for column in rows.unbind(1)], 1)

        batch = batch_shape(x, source, "the input of FunctionOperator")
        if self.own_batch:
            return by_item(in_turn, self.own_batch, x, source)
        out = mapped(x.reshape(-1, *source))
        return out.reshape(*batch, *target) if len(out) == math.prod(batch) else out
