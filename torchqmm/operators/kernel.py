"""Operators that run on our kernels."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.runtime.dispatch import outside_compiler
from ..kernels.runtime.precision import full_precision
from ..tensors import is_followed
from .base import LinearOperator
from .compiling import as_one_node
from .saving import SavedModule
from .shapes import batch_shape


class KernelOperator(LinearOperator):
    """An operator whose products autograd cannot follow: each is the other's backward.

    A subclass writes `multiply`, which computes in the precision and on the device of its input.
    What it keeps through `cached` is dropped whenever the module is moved, cast, loaded or copied.
    """

    is_kernel = True

    def __init__(self, in_shape: Sequence[int], out_shape: Sequence[int]) -> None:
        super().__init__(in_shape, out_shape)
        self._cache: dict[Any, Any] = {}
        # Follows `.double()` and `.to(device)`, to tell a solver where to put the unknown.
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        """Compute A x or Aᵀ x for one batch dimension, with each entry of A squared if asked."""
        raise NotImplementedError

    @as_one_node
    def forward(self, x: Tensor) -> Tensor:
        return self.product(x, False)

    @as_one_node
    def adjoint(self, y: Tensor) -> Tensor:
        return self.product(y, True)

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        return self._batched(x, transposed, squared=True)

    def product(self, x: Tensor, transposed: bool) -> Tensor:
        """Compute A x or Aᵀ x for any batch, real or complex, in a way that autograd follows."""
        if isinstance(x, Tensor) and x.is_complex():  # The matrix is real.
            return torch.complex(*self.product(torch.stack([x.real, x.imag]), transposed))
        if isinstance(x, Tensor) and is_followed(x):
            return _Product.apply(x, self, transposed)
        with torch.no_grad():
            return self._batched(x, transposed)

    def _batched(self, x: Tensor, transposed: bool, squared: bool = False) -> Tensor:
        source, target = (self.in_shape, self.out_shape)[:: -1 if transposed else 1]
        name = type(self).__name__ + (".adjoint" if transposed else "")
        batch = batch_shape(x, source, f"the input of {name}")
        if not x.is_floating_point():
            raise TypeError(f"{name} takes floating-point tensors, not {x.dtype}: use .float()")
        if x.numel() == 0:
            return x.new_zeros(*batch, *target)
        flat = x.reshape(-1, *source).to(torch.promote_types(x.dtype, torch.float32))
        with full_precision(x):
            out = self.multiply(flat.contiguous(), transposed, squared)
        # Detached, because autograd forbids changing a custom function's view in place.
        return out.reshape(*batch, *target).to(x.dtype).contiguous().detach()

    def cached(self, key: Any, make: Callable[[], Any]) -> Any:
        """Return what `make` gives, which is called only once for each key."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def clear_cache(self) -> None:
        """Forget what `cached` has kept."""
        self._cache = {}

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        self.clear_cache()
        return super()._apply(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self.clear_cache()
        super()._load_from_state_dict(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}


class _Product(torch.autograd.Function):
    """A product whose backward is the transposed product."""

    @staticmethod
    def forward(x: Tensor, operator: KernelOperator, transposed: bool) -> Tensor:
        return operator._batched(x, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _, operator, ctx.transposed = inputs
        # Most hold no tensor but their anchor, and so have nothing that could change.
        holds_tensors = len(operator._buffers) > 1 or operator._parameters
        ctx.operator = operator
        ctx.restored = SavedModule(operator).restored if holds_tensors else contextlib.nullcontext

    @staticmethod
    @outside_compiler
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        with ctx.restored():
            return ctx.operator.product(gradients[0], not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        return _Product.apply(tangents[0], ctx.operator, ctx.transposed)

    @staticmethod
    def vmap(_: Any, dims: Any, x: Tensor, operator: KernelOperator, transposed: bool) -> Any:
        return _Product.apply(x.movedim(dims[0], 0), operator, transposed), 0
