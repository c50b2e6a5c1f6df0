"""Steps along one direction that are certain not to raise the objective."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.algebra import steps
from ...kernels.algebra.vectors import ratio, spread
from ...kernels.runtime.dispatch import certainly
from ...objectives.surrogate import Images, Point
from ..bounds import Box, limits_of

_FLAT_ENOUGH = 0.15  # The unit step stands if it leaves this fraction of the slope, or less.
_SUFFICIENT = 0.1  # The part of the guaranteed decrease that a bolder step must still guarantee.
_LONGEST = 4.0


class Step(NamedTuple):
    point: Point
    images: Images
    length: Tensor
    ideal: Tensor  # Where the slope would vanish, were it linear.


def search(point: Point, direction: Tensor, box: Box | None) -> Step:
    """Try the unit step; if it is poor, take the secant step as far as a surrogate vouches for it.

    The operators are applied to the direction once. Every trial reuses those images.
    """
    images = point.lift(direction)

    def move(length: Tensor) -> Point:
        return point.moved(steps.move(point.x, length, direction, limits_of(box)), images, length)

    one = torch.ones_like(point.value)
    trial = move(one)
    slope, end_slope = point.dot(point.gradient, direction), trial.slope(images)
    # Near the minimum the values differ by rounding only, while the slopes are still accurate.
    change, trapezoid = trial.value - point.value, (slope + end_slope) / 2
    noise = 16 * torch.finfo(point.x.dtype).eps * point.value.abs()
    change = torch.where((change - trapezoid).abs() <= noise, trapezoid, change)

    ideal = torch.where(end_slope > slope, slope / (slope - end_slope), _LONGEST).clamp(0, _LONGEST)
    flat = end_slope <= -_FLAT_ENOUGH * slope
    if box is None:
        flat &= end_slope >= _FLAT_ENOUGH * slope
    stands = flat & (change <= _SUFFICIENT * slope)
    if certainly(stands):
        return Step(trial, images, one, ideal)

    longest = _LONGEST if box is None else 1.0
    here = _vouched(0, 0 * one, slope, point.inner([images], images)[:, 0], ideal, longest)
    there = _vouched(1, change, end_slope, trial.inner([images], images)[:, 0], ideal, longest)
    length = torch.where(stands, one, torch.where(there[1] < here[1], there[0], here[0]))
    del trial
    return Step(move(length), images, length, ideal)


def _vouched(
    at: float, value: Tensor, slope: Tensor, curvature: Tensor, wanted: Tensor, longest: float
) -> tuple[Tensor, Tensor]:
    """For the parabola that lies above f and touches it `at` some length: the length nearest to
    `wanted` at which it still shows a decrease, and the greatest decrease that it shows."""
    centre = at - ratio(slope, curvature)
    bottom = value - ratio(slope**2, 2 * curvature)
    best = bottom + curvature / 2 * (centre.clamp(0, longest) - centre) ** 2
    radius = ratio(2 * (_SUFFICIENT * best - bottom), curvature).clamp(min=0).sqrt()
    return wanted.clamp(centre - radius, centre + radius).clamp(0, longest).nan_to_num(0), best


def feasible(
    point: Point, direction: Tensor, gradient: Tensor, diagonal: Tensor, box: Box, free: Tensor
) -> Tensor:
    """Bend the free part of a direction so that the unit step stays in the box and descends."""
    step, slopes = steps.bend(point.x, direction, gradient, free, box.limits)
    after, before = point.total(slopes)
    if certainly(descends := after <= _SUFFICIENT * before):
        return step
    # Clamping keeps a diagonally scaled gradient a descent direction; it may spoil any other.
    plain = steps.bend(point.x, (-gradient / diagonal).to(step.dtype), gradient, free, box.limits)
    return torch.where(spread(descends, step), step, plain[0])
