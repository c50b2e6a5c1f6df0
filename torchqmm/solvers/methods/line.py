"""Steps along one direction that are certain not to raise the objective."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.algebra import steps
from ...kernels.algebra.vectors import ratio
from ...kernels.fusion.fused import fused
from ...kernels.runtime.dispatch import certainly, compiled_for
from ...objectives.surrogate import Images, Point
from ...storage.vectors import Vector, chosen, lazily, run
from ..bounds import Box, limits_of

_FLAT_ENOUGH = 0.15  # The unit step stands if it leaves this fraction of the slope, or less.
_IF_COSTLY = 0.7  # Likewise, where a better length would cost more than another iteration.
_SUFFICIENT = 0.1  # The part of the guaranteed decrease that a bolder step must still guarantee.
_LONGEST = 4.0  # No step is longer than so many unit steps.


class Step(NamedTuple):
    point: Point
    images: Images
    length: Tensor
    ideal: Tensor  # Where the slope would vanish, were it linear.


def search(point: Point, direction: Vector, box: Box | None, slope: Tensor | None = None) -> Step:
    """Try the unit step; if it is poor, take the secant step as far as a surrogate vouches for it.

    The operators are applied to the direction once. Every length reuses those images. The `slope`
    of f along the direction is computed unless it is given.
    """
    images = point.images(direction)

    def move(length: Tensor) -> Point:
        x = lazily(steps.move, point.x, length, direction, limits_of(box))
        return point.moved(x, images, length)

    unit = move(torch.ones_like(point.value))
    slopes = point.dot(point.gradient, direction) if slope is None else slope, unit.slope(images)
    ends = [point, unit]
    del unit

    def curvatures() -> list[Tensor]:
        longest = _LONGEST if box is None else 1.0
        return [end.along(images, (-at, longest - at)) for at, end in enumerate(ends)]

    values = point.value, ends[1].value
    enough = _IF_COSTLY if point.properties.costly_curvature else _FLAT_ENOUGH
    length, ideal = _choose_length(
        values, slopes, curvatures, point.x.dtype, box is not None, enough
    )
    if length is None:
        return Step(ends[1], images, torch.ones_like(ideal), ideal)
    ends.clear()
    return Step(move(length), images, length, ideal)


def _choose_length(
    values: Sequence[Tensor],
    slopes: Sequence[Tensor],
    curvatures: Callable[[], Sequence[Tensor]],
    dtype: torch.dtype,
    bounded: bool,
    enough: float,
) -> tuple[Tensor | None, Tensor]:
    """The length to take, which is `None` for one, and the ideal length. They are found from f's
    values, slopes and curvatures at zero and at one."""
    if compiled_for(values[0]):  # It costs nothing to ask, and may save two passes.
        _, ideal, stands = _unit_step(values, slopes, dtype, bounded, enough)
        if certainly(stands):
            return None, ideal
    return _length(values, slopes, curvatures(), dtype, bounded, enough)


def _unit_step(
    values: Sequence[Tensor],
    slopes: Sequence[Tensor],
    dtype: torch.dtype,
    bounded: bool,
    enough: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """What the unit step changes in f, the ideal length, and whether the unit step stands."""
    slope, end_slope = slopes
    # Near the minimum the values differ by rounding only, while the slopes are still accurate.
    change, trapezoid = values[1] - values[0], (slope + end_slope) / 2
    noise = 16 * torch.finfo(dtype).eps * values[0].abs()
    change = torch.where((change - trapezoid).abs() <= noise, trapezoid, change)

    ideal = torch.where(end_slope > slope, slope / (slope - end_slope), _LONGEST).clamp(0, _LONGEST)
    flat = end_slope <= -enough * slope
    if not bounded:
        flat &= end_slope >= enough * slope
    return change, ideal, flat & (change <= _SUFFICIENT * slope)


@fused
def _length(
    values: Sequence[Tensor],
    slopes: Sequence[Tensor],
    curvatures: Sequence[Tensor],
    dtype: torch.dtype,
    bounded: bool,
    enough: float,
) -> tuple[Tensor, Tensor]:
    change, ideal, stands = _unit_step(values, slopes, dtype, bounded, enough)
    longest = 1.0 if bounded else _LONGEST
    here = _vouched(0, torch.zeros_like(change), slopes[0], curvatures[0], ideal, longest)
    there = _vouched(1, change, slopes[1], curvatures[1], ideal, longest)
    return torch.where(stands, 1, torch.where(there[1] < here[1], there[0], here[0])), ideal


def _vouched(
    at: float, value: Tensor, slope: Tensor, curvature: Tensor, wanted: Tensor, longest: float
) -> tuple[Tensor, Tensor]:
    """For the parabola that lies above f and touches it `at` some length: the length nearest to
    `wanted` at which it still shows a decrease, and the greatest decrease that it shows."""
    centre = at - ratio(slope, curvature)
    bottom = value - ratio(slope**2, 2 * curvature)
    best = bottom + curvature / 2 * (centre.clamp(0, longest) - centre) ** 2
    radius = ratio(2 * (_SUFFICIENT * best - bottom), curvature).clamp(min=0).sqrt()
    length = wanted.clamp(centre - radius, centre + radius).clamp(0, longest)
    return torch.where(length > 0, length, 0), best  # NaN too becomes zero.


def feasible(
    point: Point, direction: Vector, gradient: Vector, diagonal: Vector, box: Box, free: Vector
) -> tuple[Vector, Tensor | None]:
    """Project the free part of a direction, so that the unit step stays in the box and descends.

    Returns it, and its slope if that is known without another pass.
    """
    step, slopes = run(steps.project, point.x, direction, gradient, free, box.limits)
    slopes = point.total(slopes)
    if slopes.is_cpu and certainly(_descends(slopes)):
        return step, slopes[0]
    return _or_jacobi(step, slopes, point.x, gradient, diagonal, free, box.limits), None


def _descends(slopes: Tensor) -> Tensor:
    after, before = slopes
    return after <= _SUFFICIENT * before


@fused
def _or_jacobi(
    step: Vector,
    slopes: Tensor,
    x: Vector,
    gradient: Vector,
    diagonal: Vector,
    free: Vector,
    limits: steps.Limits,
) -> Vector:
    """Clamping keeps a diagonally scaled gradient a descent direction, but may spoil any other."""
    jacobi = (-gradient / diagonal).to(step.dtype)
    jacobi = run(steps.project, x, jacobi, gradient, free, limits)[0]
    return chosen(_descends(slopes), step, jacobi)
