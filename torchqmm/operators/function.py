"""Any linear function as an operator."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..tensors import as_tensor, has_tangent
from .base import LinearOperator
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
    ) -> None:
        super().__init__(in_shape, out_shape)
        self.function, self.adjoint_function, self.batched = function, adjoint, batched
        self._traits = traits or Traits()

    def traits(self) -> Traits:
        return self._traits

    def _is_foreign(self) -> bool:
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
        """One of the two functions, with the other as its backward."""
        function = self.adjoint_function if transposed else self.function
        assert function is not None
        source, target = (self.in_shape, self.out_shape)[:: -1 if transposed else 1]
        # Autograd follows the function's own parameters, if it can, but not its input.
        out = self._call(function, x.detach(), source, target)
        return _Attach.apply(x, out, self, transposed) if x.requires_grad or has_tangent(x) else out

    def _call(
        self, function: Callable[[Tensor], Tensor], x: Tensor, source: Shape, target: Shape
    ) -> Tensor:
        batch = batch_shape(x, source, "the input of FunctionOperator")
        flat = x.reshape(-1, *source)
        if self.batched:
            out = as_tensor(function(flat), "its output")
        else:
            out = torch.stack([as_tensor(function(item), "its output") for item in flat])
        if out.shape != (len(flat), *target):
            raise ValueError(
                f"the function mapped {tuple(flat.shape)} to {tuple(out.shape)}, not to "
                f"{(len(flat), *target)}: correct the shapes, or pass batched=False"
            )
        return out.reshape(*batch, *target).to(x)


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, out: Tensor, operator: FunctionOperator, transposed: bool
    ) -> Tensor:
        ctx.operator, ctx.transposed = operator, transposed
        return out.clone()

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        return ctx.operator._paired(tangents[0], ctx.transposed) + tangents[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        return ctx.operator._paired(gradients[0], not ctx.transposed), gradients[0], None, None
