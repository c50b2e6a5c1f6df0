"""The one door through which a user's arrays become tensors."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])


def as_tensor(values: Any, name: str, masked: float | None = None) -> Tensor:
    """A tensor as it is; or a copy of any real array, whatever its byte order and its strides.

    Masked entries become `masked`, and are refused if that is `None`.
    """
    if isinstance(values, Tensor):
        return values
    if scipy.sparse.issparse(values) or isinstance(values, dict | set):
        raise TypeError(f"{name} must be a dense array, not {type(values).__name__}")
    array = np.ma.asarray(values)
    if array.dtype.kind not in "buif":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    dtype = np.dtype(float) if array.dtype.itemsize > 8 else array.dtype.newbyteorder("=")
    if np.ma.is_masked(array):
        if masked is None:
            raise ValueError(f"{name} has masked entries: give them values, with .filled()")
        dtype = np.promote_types(dtype, np.float32) if np.isnan(masked) else dtype
    copy = np.array(array.data, dtype, order="C")
    if np.ma.is_masked(array):
        copy[array.mask] = masked
    return torch.from_numpy(copy)


def as_floats(values: Any, name: str) -> Tensor:
    """A float32 or float64 tensor; masked entries become NaN.

    Lists and wide integers become float64, so that nothing is rounded.
    """
    tensor = as_tensor(values, name, masked=np.nan)
    if tensor.is_complex():
        raise TypeError(f"{name} must hold real numbers, not {tensor.dtype}")
    wide = tensor.element_size() > (4 if tensor.is_floating_point() else 2)
    return tensor.to(torch.float64 if wide else torch.float32)


def as_unknown(x: Any) -> Tensor:
    """A start. Its precision is that of the run, so a tensor's is never changed."""
    if not isinstance(x, Tensor):
        return as_floats(as_tensor(x, "the start"), "the start")
    if x.dtype not in (torch.float32, torch.float64):
        raise TypeError("the unknown must be a float32 or float64 tensor: use .float()")
    return x


def unmasked(values: Any, name: str) -> tuple[Tensor, Tensor | None]:
    """The values, zero where they are masked; and where they are not, if any is."""
    known = torch.from_numpy(~np.array(values.mask, order="C")) if np.ma.is_masked(values) else None
    return as_tensor(values, name, masked=0), known


def takes_arrays(*names: str, masked: float | None = None) -> Callable[[Function], Function]:
    """Let these arguments of a function be any arrays. `None` stays."""

    def decorate(function: Function) -> Function:
        order = list(inspect.signature(function).parameters)

        def converted(name: str, value: Any) -> Any:
            return as_tensor(value, name, masked) if name in names and value is not None else value

        @functools.wraps(function)
        def call(*given: Any, **keywords: Any) -> Any:
            positional = [*map(converted, order, given), *given[len(order) :]]
            return function(*positional, **{k: converted(k, v) for k, v in keywords.items()})

        return cast(Function, call)

    return decorate


def has_tangent(tensor: Tensor) -> bool:
    """Whether forward-mode differentiation is following it."""
    return forward_ad.unpack_dual(tensor).tangent is not None


def require_constant(value: Any, name: str, of: str) -> None:
    """Refuse what asks for a derivative that would be dropped."""
    for part in value if isinstance(value, list | tuple) else [value]:
        if isinstance(part, Tensor) and (part.requires_grad or has_tangent(part)):
            raise ValueError(f"{of} cannot be differentiated: detach {name}")
