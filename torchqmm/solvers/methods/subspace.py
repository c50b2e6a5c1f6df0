"""Minimize the surrogate over a few directions."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ...kernels.algebra.vectors import combine, spread
from ...objectives.surrogate import Images, Point
from ...storage.vectors import Vector, commit, lazily
from .. import preconditioners
from .base import Method, Situation, State


@dataclass(frozen=True)
class Subspace(Method):
    """The MM subspace method (Chouzenoux and Pesquet): minimize the surrogate over the gradient
    and the last `memory` steps. No memory is gradient descent; a memory of one is 3MG.

    The images of earlier steps are kept, so an iteration applies each operator and its adjoint
    once. With bounds it applies the operator once more, to the projected step.
    """

    memory: int = 1
    preconditioner: preconditioners.Choice = "auto"
    iterations_a_stage = 4
    iterations_a_preconditioner = 8

    def take_step(self, now: Situation, state: State) -> tuple[Point, Tensor | int]:
        direction = now.precondition(-now.gradient.to(now.dtype))
        return subspace_step(now, direction, state, self.memory), 1 if now.box is None else 2


def subspace_step(now: Situation, direction: Vector, state: State, memory: int) -> Point:
    """Minimize the surrogate over `direction` and the steps remembered in `state`."""
    point, earlier = now.point, state.get("steps", [])
    step = minimize_over(point, now.gradient, [point.images(direction), *earlier])
    if now.free is None and point.properties.majorizes:
        moved = point.moved(point.x + step[0], step, torch.ones_like(point.value))
    else:
        moved, step, *_ = now.search(step[0])
    state["steps"] = [step, *earlier][:memory]
    return moved


class Quadratic(Protocol):
    """What `minimize_over` needs of a `Point`."""

    def dot(self, a: Vector, b: Vector) -> Tensor: ...

    def inner(self, left: list[Images], right: Images) -> Tensor: ...


def minimize_over(
    point: Quadratic, gradient: Vector, basis: list[Images], at_most_one: bool = False
) -> Images:
    """The best step in the span of `basis`, whose directions may be dependent or zero.

    With `at_most_one`, the weight of a single direction is kept between zero and one.
    """
    curvature = torch.stack([point.inner(basis, images) for images in basis], -2)
    slopes = torch.stack([point.dot(gradient, images[0]) for images in basis], -1)
    weights = _best_weights(curvature, slopes, basis[0][0].dtype)
    weights = weights.clamp(0, 1) if at_most_one else weights
    # Autograd cannot follow the compiled loop.
    mixed = _mixed if isinstance(point, Point) else _mixed_in_torch
    return [commit(lazily(mixed, alike, weights)) for alike in zip(*basis, strict=True)]


def _mixed(vectors: tuple[Tensor, ...], weights: Tensor) -> Tensor:
    return combine(torch.zeros_like(vectors[0]), weights, torch.stack(vectors))


def _mixed_in_torch(vectors: tuple[Tensor, ...], weights: Tensor) -> Tensor:
    each = zip(weights.unbind(-1), vectors, strict=True)
    return torch.stack([spread(weight, vector) * vector for weight, vector in each]).sum(0)


def _best_weights(curvature: Tensor, slopes: Tensor, dtype: torch.dtype) -> Tensor:
    """The minimum of a small quadratic, from directions of that precision. It is differentiable."""
    sizes = curvature.diagonal(dim1=-2, dim2=-1)
    unit = (sizes > 0) / sizes.where(sizes > 0, 1).sqrt()
    # A ridge only raises the quadratic, so it stays above f.
    ridge = torch.diag_embed(torch.full_like(unit, 100 * torch.finfo(dtype).eps))
    scaled = curvature * unit[..., None] * unit[..., None, :] + ridge
    return -(
        unit * torch.linalg.solve_ex(scaled, (unit * slopes)[..., None])[0][..., 0]
    ).nan_to_num(0)
