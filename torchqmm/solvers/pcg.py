"""Preconditioned conjugate gradients: lines 2 to 24 of Algorithm 2 in Robini et al. (2024)."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.algebra.vectors import add_scaled, ratio
from ..kernels.fusion.fused import fused
from ..kernels.runtime.dispatch import certainly
from ..objectives.surrogate import Probe
from ..storage.vectors import Vector, commit, filled, run

InnerTest = Callable[[list[Tensor], Vector, Callable[[], Vector]], Tensor | None]
"""Whether to stop, from the running sums of the gains αᵢβᵢ, the iterate, and a way to its residual.

`None` means that it is too early to ask."""


class Solution(NamedTuple):
    y: Vector
    iterations: Tensor
    indefinite: Tensor  # A direction had no positive curvature.
    unfinished: Tensor  # The iterations ran out.


def pcg(
    probe: Callable[[Vector], Probe],
    r: Vector,
    precondition: Callable[[Vector], Vector],
    dot: Callable[[Vector, Vector], Tensor],
    enough: InnerTest,
    max_iter: int,
) -> Solution:
    """Approach the solution of W y = r from zero, each batch item on its own.

    For sums of terms `probe` gives pᵀWp as ‖Q^½ A p‖², which makes this PCGLS.
    """
    p = commit(precondition(r))
    beta = dot(r, p)
    exhausted = beta * torch.finfo(r.dtype).eps ** 2  # Below this, the residual is rounding.
    active, zero = beta > 0, torch.zeros_like(beta)
    now = Solution(filled(r, 0.0), zero, torch.zeros_like(active), active)
    gains = [zero]
    for _ in range(max_iter):
        energy, product = probe(p)
        now, alpha, gained = _advanced(now, p, beta, energy, gains[-1])
        gains.append(gained)
        residual = cache(partial(_residual, r, alpha, product))
        if (done := enough(gains[1:], now.y, residual)) is not None:
            now = now._replace(unfinished=now.unfinished > done)
        # The loop's one wait for the device.
        if certainly(now.unfinished, False) if done is None else not now.unfinished.cpu().any():
            break
        r = residual()
        s = commit(precondition(r))
        beta, previous = dot(r, s), beta
        p, active = _turned(s, p, beta, previous, exhausted, now.unfinished)
        now = now._replace(unfinished=active)
    return now


@fused
def _advanced(
    now: Solution, p: Vector, beta: Tensor, energy: Tensor, gained: Tensor
) -> tuple[Solution, Tensor, Tensor]:
    """The solution after one step along p, that step's length, and the sum of the gains."""
    active = now.unfinished & (energy > 0)
    indefinite = now.indefinite | (now.unfinished & ~active)
    alpha = torch.where(active, beta / energy, 0)
    then = Solution(_plus(now.y, alpha, p), now.iterations + active, indefinite, active)
    return then, alpha, gained + alpha * beta


@fused
def _turned(
    s: Vector, p: Vector, beta: Tensor, previous: Tensor, exhausted: Tensor, active: Tensor
) -> tuple[Tensor, Tensor]:
    """The next direction, and the items that have one."""
    active = active & (beta > exhausted)
    return _plus(s, torch.where(active, ratio(beta, previous), 0), p), active


def restricted(probe: Callable[[Vector], Probe], free: Vector | None) -> Callable[[Vector], Probe]:
    """The matrix on the entries at which `free` is one, for vectors that are zero elsewhere."""

    def masked(v: Vector) -> Probe:
        energy, product = probe(v)
        return energy, product if free is None else lambda: product() * free

    return masked


def _residual(r: Vector, alpha: Tensor, product: Callable[[], Vector]) -> Tensor:
    return _less(r, alpha, product())


@fused
def _less(r: Vector, alpha: Tensor, product: Vector) -> Vector:
    return _plus(r, -alpha, product)


def _plus(base: Vector, factor: Tensor, vector: Vector) -> Vector:
    return run(add_scaled, base, factor, vector)
