"""Bounds on each entry of the unknown."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..kernels.algebra import steps
from ..operators.shapes import Shape
from ..storage.vectors import SlabVector, Vector, generated, lazily
from ..tensors import as_tensor, has_values

Bounds = tuple[float | Tensor | None, float | Tensor | None]


def holding(x: Tensor, held: Tensor) -> Bounds:
    """Bounds that keep the `held` entries of x as they are, and leave the others free."""
    return x.where(held, -math.inf), x.where(held, math.inf)


def as_tensors(bounds: Bounds | None, like: Tensor) -> list[Tensor | None]:
    """The two bounds, in the dtype and on the device of `like`. They stay differentiable."""
    return [
        None if bound is None else as_tensor(bound, "a bound").to(like)
        for bound in bounds or (None, None)
    ]


class Box:
    """`lower <= x <= upper`, for x with a flattened batch."""

    def __init__(self, bounds: Bounds, shape: Shape, like: Tensor) -> None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError(
                f"bounds must be a pair (lower, upper), such as (0, None), not {bounds}"
            )
        self.lower = _flat(bounds[0], -math.inf, shape, like)
        self.upper = _flat(bounds[1], math.inf, shape, like)
        sound = (self.lower <= self.upper) & (self.lower < math.inf) & (self.upper > -math.inf)
        if has_values(sound) and not sound.all():
            raise ValueError("the bounds leave no room: lower must not exceed upper, or be NaN")

    @property
    def limits(self) -> steps.Limits:
        return self.lower, self.upper

    def clamp(self, x: Vector) -> Vector:
        return lazily(torch.clamp, x, *self.limits)

    def free(self, x: Vector, gradient: Vector) -> Vector:
        """One where descent is not blocked by a bound that x touches, and zero where it is."""
        return lazily(steps.unblocked, x, gradient, self.limits)


class _SlabBox(Box):
    """Its bounds are numbers, or else are made for each slab when that is needed."""

    def __init__(self, bounds: Callable[[range], Bounds], like: SlabVector) -> None:
        shape, dtype, device = like.shape, like.dtype, like.storage.device

        def limit(which: int, span: range) -> Tensor:
            slab = torch.empty((), dtype=dtype, device=device).expand(1, len(span), *shape[2:])
            return Box(bounds(span), tuple(slab.shape), slab).limits[which]

        first = [limit(which, range(1)) for which in range(2)]
        self.lower, self.upper = (
            generated(partial(limit, which), like) if end.ndim else end.cpu()
            for which, end in enumerate(first)
        )


def box_of(bounds: Any, shape: Shape, like: Vector) -> Box | None:
    """For a `SlabVector`, `bounds` is a function that gives those of a span of slices."""
    if bounds is None:
        return None
    return Box(bounds, shape, like) if isinstance(like, Tensor) else _SlabBox(bounds, like)


def limits_of(box: Box | None) -> steps.Limits | None:
    return None if box is None else box.limits


def _flat(bound: float | Tensor | None, default: float, shape: Shape, like: Tensor) -> Tensor:
    given = as_tensor(default if bound is None else bound, "a bound").detach().double()
    value = given.to(like.dtype)
    # Round inwards, so that the bound as it was given is met exactly.
    outside = value < given if default < 0 else value > given
    value = torch.where(outside, value.nextafter(torch.full_like(value, -default)), value)
    value = torch.where(value.isinf(), given.to(like.dtype), value).to(like.device)
    if value.ndim == 0:
        return value
    try:
        return value.expand(shape).reshape(like.shape).contiguous()
    except RuntimeError:
        raise ValueError(
            f"a bound of shape {tuple(value.shape)} does not broadcast against x of shape {shape}"
        ) from None
