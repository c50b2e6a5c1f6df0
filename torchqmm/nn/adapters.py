"""Our operators in SciPy, pylops and deepinv, and theirs in ours. The last two are optional."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from ..operators.base import LinearOperator
from ..operators.batches import batch_of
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


def to_deepinv(operator: LinearOperator, *, ignore: Collection[str] = (), **options: Any) -> Any:
    """A deepinv `LinearPhysics`, with these `options`. Its batch and channels are our batch.

    As in deepinv, a keyword of a product, a solver or `update` changes the physics from then on:
    `mask` and `coils` (or `coil_maps`) for a `Fourier`, `kernel` (or `filter`) for a `Convolution`,
    `keep` (or `mask`) for a `Mask`, and any parameter or buffer of an operator of your own. They
    may have deepinv's leading `(batch, channels)`. `physics.operator` then becomes a changed copy,
    and the operator that was given stays as it is. A keyword that nothing takes is an error.

    >>> physics = tq.nn.to_deepinv(tq.Mask([True, True]))
    >>> physics(torch.ones(1, 1, 2), mask=torch.tensor([[[0.0, 1.0]]]))
    tensor([[[0., 1.]]])

    Args:
        operator: The operator, which may be composed of others.
        ignore: Keywords to pass over, such as a `mask` that is meant for another physics that this
            one is stacked or composed with.
        options: The arguments of `LinearPhysics`, such as `noise_model`.
    """
    from .physics import OperatorPhysics

    return OperatorPhysics(operator, ignore, **options)


def from_deepinv(physics: Any, in_shape: Sequence[int]) -> LinearOperator:
    """A linear deepinv physics, without its noise. `in_shape` is `(channels, rows, columns)`.

    Its `A_adjoint` is used if that is the exact transpose, and otherwise autograd's. If it has a
    mask or a filter for each batch item, so has the operator. The outputs of a stacked physics are
    laid out as `Stack` lays them out, and `from_deepinv_data` does the same to its measurement.

    Raises:
        ValueError: If neither is, as for `Tomography(adjoint_via_backprop=False)`.
    """
    members = _stacked_members(physics)
    tensors = [t for each in (physics, *members) for t in (*each.parameters(), *each.buffers())]
    held = [t for t in tensors if t.is_floating_point() and t.ndim]
    like = held[0] if held else torch.empty(0)
    output = _output(physics, like.new_zeros(in_shape), tensors)
    count, *out_shape = from_deepinv_data(output).shape
    batch = (count,) * (count > 1)
    forward, adjoint = physics.A, physics.A_adjoint
    if not isinstance(output, Tensor):
        parts = [(part.shape[1:], part.is_complex()) for part in output]
        forward, adjoint = partial(_joined, physics), partial(_adjoint_of_joined, physics, parts)
    operator: Any = FunctionOperator(forward, in_shape, out_shape, adjoint, batch=batch)
    try:
        dot_test(operator, dtype=like.dtype, device=like.device)
    except ValueError:
        operator = FunctionOperator(forward, in_shape, out_shape, batch=batch)
        dot_test(operator, dtype=like.dtype, device=like.device)
    operator.physics = physics
    if members:  # So that they too move and learn with the operator.
        operator.members = torch.nn.ModuleList(members)
    operator.channel_dims = 1
    return operator


def from_deepinv_data(measurement: Any) -> Tensor:
    """A deepinv measurement as the data for the operator of `from_deepinv`.

    The parts of a `TensorList` are stacked after the batch if they have one shape; otherwise they
    are flattened and joined. A tensor is returned as it is.

    >>> tq.nn.from_deepinv_data([torch.ones(5, 1, 4, 4), torch.ones(5, 1, 2, 2)]).shape
    torch.Size([5, 20])
    """
    if isinstance(measurement, Tensor):
        return measurement
    count = max(len(part) for part in measurement)
    parts = [part.expand(count, *part.shape[1:]) for part in measurement]
    if len({part.shape for part in parts}) == 1:
        return torch.stack(parts, 1)
    return torch.cat([part.reshape(count, -1) for part in parts], 1)


def _joined(physics: Any, x: Tensor) -> Tensor:
    return from_deepinv_data(physics.A(x))


def _adjoint_of_joined(physics: Any, parts: list[tuple[torch.Size, bool]], y: Tensor) -> Tensor:
    """`parts` has the shape of each of its outputs, and whether that is complex."""
    from deepinv.utils import TensorList

    pieces = y.flatten(1).split([shape.numel() for shape, _ in parts], 1)
    outputs = [
        (piece if complex_part else piece.real).reshape(-1, *shape)
        for piece, (shape, complex_part) in zip(pieces, parts, strict=True)
    ]
    return physics.A_adjoint(TensorList(outputs))


def _stacked_members(physics: Any) -> list[Any]:
    """The members of any stacks in it. deepinv keeps them in plain lists, unknown to torch."""
    lists = [getattr(module, "physics_list", None) for module in physics.modules()]
    found = [member for members in lists if isinstance(members, list) for member in members]
    return found + [inner for member in found for inner in _stacked_members(member)]


@torch.no_grad()
def _output(physics: Any, x: Tensor, tensors: list[Tensor]) -> Any:
    """Its output for one input or, if it insists, for as many as it has items."""
    try:
        return physics.A(x[None])
    except (AssertionError, RuntimeError, ValueError):
        count = max((len(tensor) for tensor in tensors if tensor.ndim > x.ndim), default=1)
        return physics.A(x.expand(count, *x.shape))
