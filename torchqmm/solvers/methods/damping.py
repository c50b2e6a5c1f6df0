"""QMM on a Gauss-Newton curvature, which is the method of Levenberg and Marquardt.

The surrogate's curvature is W + λ D. D is the largest diagonal of W so far, as in Moré (1978), "The
Levenberg-Marquardt algorithm: implementation and theory", so the unknowns' units do not matter.
"""

import torch
from torch import Tensor

from ...kernels.algebra.vectors import ratio, spread
from ...objectives.nonlinear_point import NonlinearPoint
from ...objectives.surrogate import Probe
from ..pcg import InnerTest, pcg, restricted
from ..scaling import positive
from . import backtracking, line
from .base import Situation, State

_FIRST = 1e-2  # The first step's λ.
_FASTEST_FALL = 0.1  # After a step that went as the surrogate said, λ is multiplied by this.


def damped_step(
    now: Situation, state: State, enough: InnerTest, max_inner: int
) -> tuple[NonlinearPoint, Tensor]:
    """Lower the damped surrogate by conjugate gradients, and adapt the damping to what f did."""
    point = now.point
    assert isinstance(point, NonlinearPoint)
    diagonal = point.diagonal()
    state["scale"] = state.get("scale", diagonal).maximum(diagonal)
    damping = state.get("damping", torch.full_like(point.value, _FIRST))
    scale = positive(state["scale"])
    ridge = spread(damping.to(scale.dtype), scale) * scale

    def probe(v: Tensor) -> Probe:
        energy, product = point.probe(v)
        return energy + point.dot(v, ridge * v), lambda: product() + ridge * v

    precondition = now.precondition
    if point.has_blocks:
        precondition = point.block_inverse(diagonal + ridge, now.free)
    matrix = restricted(probe, now.free)
    direction, count, *_ = pcg(matrix, -now.gradient, precondition, point.dot, enough, max_inner)
    if now.box is not None and now.free is not None:
        direction, _ = line.feasible(
            point, direction, now.gradient, diagonal + ridge, now.box, now.free
        )
    step = backtracking.search(point, direction, now.box, extends=False)
    state["damping"] = _adapted(damping, point, step, scale)
    assert isinstance(step.point, NonlinearPoint)
    return step.point, count + 1


def _adapted(damping: Tensor, point: NonlinearPoint, step: line.Step, scale: Tensor) -> Tensor:
    """Raise λ to where the surrogate would have led to a shortened step. After a whole step, lower
    it by how well W foretold the decrease (Nielsen, 1999)."""
    d, length = step.images[0], step.length
    assert isinstance(step.point, NonlinearPoint)
    slope, energy = point.dot(point.gradient, d), point.probe(d)[0]
    trapezoid = length * (slope + step.point.slope(step.images)) / 2
    change = backtracking.change_between(point, step.point, trapezoid)
    agreement = ratio(-change, -slope - energy / 2)
    lowered = damping * (1 - (2 * agreement - 1) ** 3).clamp(min=_FASTEST_FALL)
    raised = ratio(ratio(-slope, length) - energy, point.dot(d, scale * d)).maximum(2 * damping)
    eps = torch.finfo(d.dtype).eps
    return torch.where(length < 1, raised, lowered).nan_to_num(1).clamp(eps**2, 1 / eps)
