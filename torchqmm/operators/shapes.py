"""Shapes, and lengths along their axes."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ..tensors import as_tensor, require_constant

Shape = tuple[int, ...]


def as_shape(shape: Sequence[int] | int) -> Shape:
    """Check a shape, and return it as a tuple. One number is the shape of a vector."""
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not sizes or not all(isinstance(size, Integral) and size > 0 for size in sizes):
        raise ValueError(
            f"a shape is a tuple of positive integers, such as (256, 256), not {shape}"
        )
    return tuple(int(size) for size in sizes)


def as_axes(dims: int | Sequence[int], count: int) -> Shape:
    """Check some of so many axes, which may be counted from the end, and count them from zero."""
    given = tuple(dims) if isinstance(dims, Sequence) else (dims,)
    sound = all(isinstance(dim, Integral) and -count <= dim < count for dim in given)
    if not (given and sound and len({dim % count for dim in given}) == len(given)):
        raise ValueError(f"dims must be different axes of the {count} in the shape, not {dims}")
    return tuple(int(dim) % count for dim in given)


def batch_shape(x: Tensor, shape: Shape, what: str) -> Shape:
    """The dimensions of `x` before `shape`, which it must end with."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{what} must be a tensor, not {type(x).__name__}: use torch.as_tensor")
    tail = tuple(x.shape[-len(shape) :])
    if tail != tuple(shape):
        hint = "any leading dimensions are a batch"
        if sorted(tail) == sorted(shape):
            hint = "its axes are in another order: a sinogram is (views, bins), not (bins, views)"
        raise ValueError(f"{what} has shape {tuple(x.shape)} but must end in {shape}; {hint}")
    return tuple(x.shape[: -len(shape)])


def per_axis(value: float | Tensor | Sequence[float], axes: int, name: str) -> tuple[float, ...]:
    """Turn one length, or one for each axis, into a positive length for each axis."""
    require_constant(value, name, "a length")
    numbers: Any = (
        value if isinstance(value, list | tuple) and len(value) == axes else [value] * axes
    )
    # Plain numbers need no tensor, so `torch.compile` can follow this.
    if all(isinstance(number, int | float) and 0 < number < math.inf for number in numbers):
        return tuple(float(number) for number in numbers)
    listed = [float(v) for v in value] if isinstance(value, list | tuple) else value
    lengths = as_tensor(listed, name).to("cpu", torch.float64).flatten()
    if len(lengths) not in (1, axes) or not (lengths.isfinite() & (lengths > 0)).all():
        several = f", or {axes} of them" if axes > 1 else ""
        raise ValueError(f"{name} must be a positive number{several}, not {value}")
    return tuple(lengths.expand(axes).tolist())


def counts_per_axis(value: int | Sequence[int], axes: int, name: str) -> Shape:
    """Turn one count, or one for each axis, into a positive integer for each axis."""
    counts = per_axis(value, axes, name)
    if not all(count.is_integer() for count in counts):
        raise ValueError(f"{name} must be whole numbers of pixels, not {value}")
    return tuple(map(int, counts))
