"""Bounds on each entry of the unknown."""

import math

import torch
from torch import Tensor

from ..kernels.algebra import steps
from ..objectives.coefficients import has_values
from ..operators.shapes import Shape
from ..tensors import as_tensor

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

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def free(self, x: Tensor, gradient: Tensor) -> Tensor:
        """One where descent is not blocked by a bound that x touches, and zero where it is."""
        return steps.unblocked(x, gradient, self.limits)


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
