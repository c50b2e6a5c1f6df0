"""Our operators in SciPy, pylops and deepinv, and theirs in ours. The last two are optional."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from ..operators.base import LinearOperator, batch_of
from ..operators.checks import dot_test
from ..operators.function import FunctionOperator
from ..operators.parts import is_complex
from ..operators.shapes import Shape


def to_scipy(operator: LinearOperator) -> scipy.sparse.linalg.LinearOperator:
    """A SciPy operator on row-major flattenings, computed in float64 on the CPU.

    >>> tq.nn.to_scipy(tq.Gradient((3,))) @ [1.0, 4.0, 9.0]
    array([3., 5., 0.])
    """

    def on_columns(function: Callable[[Tensor], Tensor], shape: Shape) -> Any:
        @torch.no_grad()
        def product(columns: np.ndarray) -> np.ndarray:
            wide = np.ascontiguousarray(columns.T, np.promote_types(columns.dtype, np.float64))
            return function(torch.tensor(wide).reshape(-1, *shape)).flatten(1).T.numpy(force=True)

        return product

    forward = on_columns(operator, operator.in_shape)
    adjoint = on_columns(operator.adjoint, operator.out_shape)
    shape = math.prod(operator.out_shape), math.prod(operator.in_shape)
    if batch_of(operator):
        raise ValueError("an operator that differs between batch items is not one matrix")
    like = torch.zeros(operator.in_shape, dtype=torch.float64)
    dtype = complex if is_complex(operator, like) else float
    return scipy.sparse.linalg.LinearOperator(shape, forward, adjoint, forward, dtype, adjoint)


def to_pylops(operator: LinearOperator) -> Any:
    """A pylops operator, with its `dims` and `dimsd`."""
    import pylops

    wrapped = pylops.aslinearoperator(to_scipy(operator))
    wrapped.dims, wrapped.dimsd = operator.in_shape, operator.out_shape
    return wrapped


def from_scipy(
    operator: Any, in_shape: Sequence[int] | None = None, out_shape: Sequence[int] | None = None
) -> LinearOperator:
    """A SciPy or pylops linear operator. The shapes default to pylops's, or to vectors."""
    source = tuple(in_shape or getattr(operator, "dims", operator.shape[1:]))
    target = tuple(out_shape or getattr(operator, "dimsd", operator.shape[:1]))
    if (math.prod(target), math.prod(source)) != tuple(operator.shape):
        raise ValueError(f"need an operator that maps {source} to {target}, not {operator!r}")
    # Unlike closures, partial functions can be pickled for a DataLoader.
    forward = partial(_on_flat_array, operator.matvec, target)
    adjoint = partial(_on_flat_array, operator.rmatvec, source)
    return FunctionOperator(forward, source, target, adjoint, batched=False)


def _on_flat_array(function: Callable[[np.ndarray], np.ndarray], shape: Shape, x: Tensor) -> Tensor:
    return torch.from_numpy(np.array(function(x.numpy(force=True).flatten()))).reshape(shape)


def to_deepinv(operator: LinearOperator, **options: Any) -> Any:
    """A deepinv `LinearPhysics`, with these `options`. Its batch and channels are our batch."""
    import deepinv

    # Unlike closures, partial functions are copied with the physics that holds them.
    forward, adjoint = partial(_product, operator), partial(_product, operator.adjoint)
    physics = deepinv.physics.LinearPhysics(forward, adjoint, **options)
    physics.operator = operator  # So that it moves with the physics.
    return physics


def _product(function: Callable[[Tensor], Tensor], x: Tensor, **_: Any) -> Tensor:
    """Apply the function, and ignore the keywords that deepinv passes along."""
    return function(x)


def from_deepinv(physics: Any, in_shape: Sequence[int]) -> LinearOperator:
    """A linear deepinv physics, without its noise. `in_shape` is `(channels, rows, columns)`.

    Its `A_adjoint` is used if that is the exact transpose, and otherwise autograd's. If it has a
    mask or a filter for each batch item, so has the operator.

    Raises:
        ValueError: If neither is, as for `Tomography(adjoint_via_backprop=False)`.
    """
    held = [
        t for t in (*physics.parameters(), *physics.buffers()) if t.is_floating_point() and t.ndim
    ]
    like = held[0] if held else torch.empty(0)
    count, *out_shape = _output_shape(physics, like.new_zeros(in_shape))
    batch = (count,) * (count > 1)
    operator = FunctionOperator(physics.A, in_shape, out_shape, physics.A_adjoint, batch=batch)
    try:
        dot_test(operator, dtype=like.dtype, device=like.device)
    except ValueError:
        operator = FunctionOperator(physics.A, in_shape, out_shape, batch=batch)
        dot_test(operator, dtype=like.dtype, device=like.device)
    operator.physics = physics
    return operator


@torch.no_grad()
def _output_shape(physics: Any, x: Tensor) -> torch.Size:
    """The shape of its output for one input or, if it insists, for as many as it has items."""
    try:
        return physics.A(x[None]).shape
    except (AssertionError, RuntimeError, ValueError):
        held = (*physics.parameters(), *physics.buffers())
        count = max((len(tensor) for tensor in held if tensor.ndim > x.ndim), default=1)
        return physics.A(x.expand(count, *x.shape)).shape
