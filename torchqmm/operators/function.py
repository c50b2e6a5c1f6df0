"""Any linear function as an operator."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..tensors import as_tensor, has_tangent, in_precision, is_transformed
from .base import LinearOperator, with_batch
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

    def forward(self, x: Tensor) -> Tensor:
        if self.adjoint_function is None:
            return self._call(self.function, x, self.in_shape, self.out_shape)
        return self._paired(x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.adjoint_function is None:
            return super().adjoint(y)
        return self._paired(y, transposed=True)

    def _paired(self, x: Tensor, transposed: bool) -> Tensor:
        """Apply one of the two functions, with the other as its backward."""
        function = self.adjoint_function if transposed else self.function
        assert function is not None
        source, target = (self.in_shape, self.out_shape)[:: -1 if transposed else 1]
        x = with_batch(self, x, source)
        # Autograd follows the function's own parameters, if it can, but not its input.
        out = self._call(function, x.detach(), source, target)
        followed = x.requires_grad or is_transformed(x) or has_tangent(x)
        return _Attach.apply(x, out, self, transposed) if followed else out

    def _call(
        self, function: Callable[[Tensor], Tensor], x: Tensor, source: Shape, target: Shape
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


class _Attach(torch.autograd.Function):
    """Gives a product that was computed without autograd the other product as its backward."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, out: Tensor, operator: FunctionOperator, transposed: bool) -> Tensor:
        return out.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        x, _, ctx.operator, ctx.transposed = inputs
        ctx.real = not x.is_complex()

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        return ctx.operator._paired(tangents[0], ctx.transposed) + tangents[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        back = ctx.operator._paired(gradients[0], not ctx.transposed)
        return back.real if ctx.real else back, gradients[0], None, None
