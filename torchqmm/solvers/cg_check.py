"""Measure the decrease that the surrogate still allows, by conjugate gradients.

Their gains add up to it, as in the energy-norm estimate (12.11) of Robini et al. (2024). The step
is kept apart from x, so they see directions that are too flat for the iterates to have shown.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.algebra.vectors import combine, dots, ratio, signs, spread
from ..objectives.surrogate import Point
from . import preconditioners
from .bounds import Box
from .pcg import pcg, restricted

_MOST_ROUNDS = 200  # Of the active-set method. Each round holds or frees at least one entry.


class Check(NamedTuple):
    left: Tensor  # The decrease that was found.
    step: Tensor  # Towards the surrogate's minimum.
    conclusive: Tensor  # Whether the residual fell as far as was asked.


class Request(NamedTuple):
    """What a check is asked to do, for each item."""

    items: Tensor
    depth: Tensor  # It ends when the residual's promise is this small,
    budget: Tensor  # or after this many iterations.
    harmless: Tensor  # A decrease this small need not be checked against the bounds.


def check_by_cg(point: Point, box: Box | None, request: Request, exhaustive: bool) -> Check:
    """What the surrogate at that point still has to give.

    With `exhaustive`, all residuals are kept and held conjugate. That ends within as many
    iterations as there are unknowns, whatever the condition number.

    With bounds it is an active-set method: each round solves for the entries that are free.
    """
    built = preconditioners.build("auto", point, point.x.dtype)
    diagonal, own, gradient = built.diagonal, point.preconditioner, point.gradient
    free = torch.ones_like(gradient) if box is None else box.free(point.x, gradient)

    def promise(r: Tensor) -> Tensor:
        return point.dot(r, r / diagonal)

    def enough(gains: list[Tensor], _: Tensor, residual: Callable[[], Tensor]) -> Tensor:
        return (promise(residual()) <= request.depth) | (budget <= len(gains))

    step, slope, place = torch.zeros_like(gradient), gradient, point.x
    budget, going, left = request.budget, request.items, torch.zeros_like(request.depth)
    for _ in range(_MOST_ROUNDS):
        right = -slope * free
        right = right * spread(going & (promise(right) > request.depth), right)
        precondition = _only(own, free) if own else built.at(point, None if box is None else free)
        inverse = _conjugating(precondition, point) if exhaustive else precondition
        probe = restricted(point.probe, None if box is None else free)
        way, spent, *_ = pcg(probe, right, inverse, point.dot, enough, int(budget.max()))
        budget = budget - spent
        energy, product = point.probe(way)
        gain = ratio(point.dot(right, way) ** 2, 2 * energy)
        if box is None:
            return Check(gain, way, budget > 0)

        # Go as far as the first bound, and hold the entries that meet it.
        edge = torch.where(way > 0, box.upper, box.lower).to(way.dtype)
        room = torch.where(way == 0, torch.inf, ((edge - place) / way).clamp(min=0))
        matters = (left + gain > request.harmless) & exhaustive
        length = spread(torch.where(matters, room.flatten(1).amin(1).clamp(max=1), 1), way)
        held = (room <= length) & (length < 1)
        step, place = step + length * way, torch.where(held, edge, place + length * way)
        slope, left = slope + length * product(), left + gain * (length * (2 - length)).flatten()
        # A bound that blocked only for the errors in other entries lets go now.
        released = box.free(place, slope) * (1 - free) * (length == 1)
        going = going & (budget > 0)
        going = going & ((length.flatten() < 1) | (promise(slope * released) > request.depth))
        if not going.any():
            break
        free = (free + released) * ~held
    return Check(left, step, ~going & (budget > 0))


def _only(precondition: Callable[[Tensor], Tensor], free: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda r: precondition(r) * free


def least_curvature(point: Point, box: Box | None) -> Tensor:
    """Roughly the least eigenvalue of D⁻¹W, off the bounds, from one step of inverse iteration."""
    x, diagonal = point.x, preconditioners.build("jacobi", point, point.x.dtype).diagonal
    free = torch.ones_like(x) if box is None else box.free(x, point.gradient)
    uneven = torch.linspace(1, 2, x[0].numel()).to(x).view(x.shape[1:])
    right = next(signs(x.shape[1:], x, 1)) * uneven * diagonal.sqrt() * free
    target = 1e-6 * point.dot(right, right / diagonal)

    def enough(_: object, __: object, residual: Callable[[], Tensor]) -> Tensor:
        return point.dot(residual(), residual() / diagonal) <= target

    inverse = _conjugating(lambda r: r / diagonal, point)
    y = pcg(restricted(point.probe, free), right, inverse, point.dot, enough, x[0].numel()).y
    return ratio(point.probe(y)[0], point.dot(y, y * diagonal))


def _conjugating(
    precondition: Callable[[Tensor], Tensor], point: Point
) -> Callable[[Tensor], Tensor]:
    """The preconditioner, less what rounding brings back of the residuals it has already seen."""
    residuals: list[Tensor] = []
    images: list[Tensor] = []

    def apply(r: Tensor) -> Tensor:
        z = precondition(r)
        if residuals:
            earlier, theirs = torch.stack(residuals), torch.stack(images)
            for _ in range(2):  # Once is not enough where most of z cancels.
                z = combine(z, -point.total(dots(earlier, z)), theirs)
        size = point.dot(r, z)
        residuals.append(r * spread(ratio(torch.ones_like(size), size).to(r.dtype), r))
        images.append(z)
        return z

    return apply


def is_smooth(point: Point) -> Tensor:
    """Whether the curvature is much the same a few roundings away. If not, it shows nothing."""
    x = point.x
    nudge = 2 * torch.finfo(x.dtype).eps * x * next(signs(x.shape[1:], x, 1))
    return point.at(x + nudge).probe(nudge)[0] >= point.probe(nudge)[0] / 2
