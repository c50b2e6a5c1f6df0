"""QMM on a Gauss-Newton curvature, which is the method of Levenberg and Marquardt.

The surrogate's curvature is W + λ D. Its step is tried, and λ is raised until f has fallen there.
D is the recent peak of the diagonal of W, so the unknowns' units do not matter; see Moré (1978),
"The Levenberg-Marquardt algorithm: implementation and theory".

Where the residuals stay large, W lacks much of the curvature and progress is slow. The true Hessian
then takes its place, as in the hybrid methods of Fletcher and Xu (1987), if it has blocks.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...kernels.algebra import steps
from ...kernels.algebra.vectors import ratio, spread
from ...objectives.nonlinear_point import NonlinearPoint
from ...objectives.surrogate import Probe
from ...storage.vectors import chosen
from ..bounds import limits_of
from ..pcg import InnerTest, pcg, restricted
from ..scaling import positive
from . import line
from .backtracking import SUFFICIENT, change_between
from .base import Situation, State

_FIRST = 1e-2  # The first step's λ.
_FASTEST_FALL = 0.1  # After a step that went as W foretold, λ is multiplied by this.
_FADING = 0.9  # At each step, so much is remembered of the diagonal's earlier peak.
_NOTICEABLE = 0.1  # After a failure, λ D is at least this share of W along the step.
_MOST_TRIES = 30
# After so many steps that gain under this share of f, the residuals are taken to stay large.
_SLOW_STEPS, _SLOW = 8, 0.2


def damped_step(
    now: Situation, state: State, enough: InnerTest, max_inner: int
) -> tuple[NonlinearPoint, Tensor]:
    """The next point, and how many directions it took."""
    point = now.point
    assert isinstance(point, NonlinearPoint)
    scale = _scale(point.diagonal(), state)
    slow = state.get("slow", torch.zeros_like(point.value))
    if point.has_blocks and point.has_only_functions and (slow >= _SLOW_STEPS).any():
        point = point.with_newton_blocks(slow >= _SLOW_STEPS)
        now = replace(now, point=point)
    diagonal, eps = point.diagonal(), torch.finfo(scale.dtype).eps
    damping = state.get("damping", torch.full_like(point.value, _FIRST))
    step, counts = torch.zeros_like(point.x), torch.ones_like(damping)
    trying, ones = now.gradient.flatten(1).any(1), torch.ones_like(damping)
    for tries in range(1, _MOST_TRIES + 1):
        ridge = spread(damping.to(scale.dtype), scale) * scale
        direction, count = _direction(now, diagonal, ridge, enough, max_inner)
        step, counts = chosen(trying, direction, step), counts + count * trying
        images = point.images(step)
        there = point.moved(steps.move(point.x, ones, step, limits_of(now.box)), images, ones)

        slope, end_slope = point.dot(point.gradient, step), there.slope(images)
        change, energy = change_between(point, there, (slope + end_slope) / 2), point.probe(step)[0]
        fell = (change <= SUFFICIENT * slope) & change.isfinite() & end_slope.isfinite()
        # Nielsen's rule (1999) lowers λ by how well W foretold the decrease.
        lowered = (1 - (2 * ratio(-change, -slope - energy / 2) - 1) ** 3).clamp(_FASTEST_FALL, 2)
        # Doubling a λ that is too small to matter would only give the same step again.
        least = _NOTICEABLE * ratio(energy, point.dot(step, scale * step)).nan_to_num(0, 0)
        raised = (2**tries * damping).maximum(least)
        damping = torch.where(fell, damping * lowered, raised).where(trying, damping)
        damping = damping.clamp(eps**2, 1 / eps**2)
        if not (trying := trying & ~fell).any():
            break
    else:
        there = point.at(chosen(trying, point.x, there.x))
    state["damping"] = damping
    state["slow"] = torch.where(there.value > (1 - _SLOW) * point.value, slow + 1, 0)
    return there, counts


def _scale(diagonal: Tensor, state: State) -> Tensor:
    """D. Without its floor, an unknown that f hardly depends on would be thrown any distance."""
    state["scale"] = peaks = diagonal.maximum(_FADING * state.get("scale", diagonal))
    floor = torch.finfo(peaks.dtype).eps * peaks.flatten(1).amax(1)
    return positive(peaks.maximum(spread(floor, peaks)))


def _direction(
    now: Situation, diagonal: Tensor, ridge: Tensor, enough: InnerTest, max_inner: int
) -> tuple[Tensor, Tensor]:
    """Lower the surrogate with that ridge by conjugate gradients, and keep within the bounds."""
    point, precondition = now.point, now.precondition
    assert isinstance(point, NonlinearPoint)

    def probe(v: Tensor) -> Probe:
        energy, product = point.probe(v)
        return energy + point.dot(v, ridge * v), lambda: product() + ridge * v

    if point.has_blocks:
        precondition = point.block_inverse(diagonal + ridge, now.free)
    if point.has_blocks and point.has_only_functions:
        direction, count = precondition(-now.gradient), torch.ones_like(point.value)
    else:
        matrix = restricted(probe, now.free)
        direction, count, *_ = pcg(
            matrix, -now.gradient, precondition, point.dot, enough, max_inner
        )
    direction = chosen(direction.flatten(1).isfinite().all(1), direction, 0)
    if now.box is not None and now.free is not None:
        within = now.gradient, positive(diagonal + ridge), now.box, now.free
        direction, _ = line.feasible(point, direction, *within)
    return direction, count
