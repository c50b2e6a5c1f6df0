"""Preconditioned conjugate gradients: lines 2 to 24 of Algorithm 2 in Robini et al. (2024)."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.algebra.vectors import add_scaled, ratio
from ..kernels.runtime.dispatch import certainly
from ..objectives.surrogate import Probe

InnerTest = Callable[[list[Tensor], Tensor, Callable[[], Tensor]], Tensor | None]
"""Whether to stop, from the gains αᵢβᵢ so far, the iterate, and a way to get its residual.

`None` means that it is too early to ask."""


class Solution(NamedTuple):
    y: Tensor
    iterations: Tensor
    indefinite: Tensor  # A direction had no positive curvature.
    unfinished: Tensor  # The iterations ran out.


def pcg(
    probe: Callable[[Tensor], Probe],
    r: Tensor,
    precondition: Callable[[Tensor], Tensor],
    dot: Callable[[Tensor, Tensor], Tensor],
    enough: InnerTest,
    max_iter: int,
) -> Solution:
    """Approach the solution of W y = r from zero, each batch item on its own.

    For sums of terms `probe` gives pᵀWp as ‖Q^½ A p‖², which makes this PCGLS.
    """
    y = torch.zeros_like(r)
    p = s = precondition(r)
    beta = dot(r, s)
    exhausted = beta * torch.finfo(r.dtype).eps ** 2  # Below this, the residual is rounding.
    active = beta > 0
    iterations, indefinite = torch.zeros_like(beta), torch.zeros_like(active)
    gains: list[Tensor] = []
    for _ in range(max_iter):
        energy, product = probe(p)
        indefinite |= active & ~(energy > 0)
        active &= energy > 0
        alpha = torch.where(active, beta / energy, 0)
        y = add_scaled(y, alpha, p)
        iterations += active
        gains.append(alpha * beta)
        residual = cache(partial(_residual, r, alpha, product))
        if (done := enough(gains, y, residual)) is not None:
            active &= ~done
        # The loop's one wait for the device.
        if certainly(~active) if done is None else not active.any():
            break
        r = residual()
        s = precondition(r)
        beta, previous = dot(r, s), beta
        active &= beta > exhausted
        p = add_scaled(s, torch.where(active, ratio(beta, previous), 0), p)
    return Solution(y, iterations, indefinite, active)


def restricted(probe: Callable[[Tensor], Probe], free: Tensor | None) -> Callable[[Tensor], Probe]:
    """The matrix on the entries at which `free` is one, for vectors that are zero elsewhere."""

    def masked(v: Tensor) -> Probe:
        energy, product = probe(v)
        return energy, product if free is None else lambda: product() * free

    return masked


def _residual(r: Tensor, alpha: Tensor, product: Callable[[], Tensor]) -> Tensor:
    return add_scaled(r, -alpha, product())
