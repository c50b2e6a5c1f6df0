"""Minimize a weighted maximum of separable majorizers through its dual: Beck and Pan, section 5."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.algebra.vectors import ratio
from . import separable


@dataclass
class Components:
    """hᵢ(d) = `values[..., i]` + the polynomials `coefficients[:, ..., i, :]` in the step d."""

    values: Tensor
    coefficients: Tensor
    limits: separable.Limits

    def __call__(self, d: Tensor) -> Tensor:
        return self.values + separable.evaluate(self.coefficients, d[..., None, :]).sum(-1)

    def lowest(self, weights: Tensor) -> Tensor:
        """The step that minimizes Σ λᵢ hᵢ."""
        return separable.lowest((weights[..., None] * self.coefficients).sum(-2), self.limits)


def onto_simplices(weights: Tensor, size: int) -> Tensor:
    """Project each run of `size` weights onto the unit simplex."""
    groups = weights.unflatten(-1, (-1, size))
    groups = groups - groups.amax(-1, keepdim=True)
    excess = groups.sort(descending=True).values.cumsum(-1) - 1
    level = (excess / torch.arange(1, size + 1, device=weights.device)).amax(-1, keepdim=True)
    return (groups - level).clamp(min=0).flatten(-2)


class Dual:
    """Fast gradient projection with backtracking and restarts, warm-started from its last run."""

    def __init__(self, project: Callable[[Tensor], Tensor]) -> None:
        self._project = project
        self._weights: Tensor | None = None

    def candidates(self, h: Components) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield steps d, each with a dual value, which is a lower bound on the minimum."""

        def solved(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            gradient = h(d := h.lowest(weights))
            return d, (weights * gradient).sum(-1, keepdim=True), gradient

        weights = self._weights
        if weights is None or (weights.shape, weights.dtype) != (h.values.shape, h.values.dtype):
            weights = self._project(torch.zeros_like(h.values))
        d, dual, gradient = solved(weights)
        # A first step that moves some weight all the way across; backtracking soon mends it.
        stiffness = (
            gradient.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(d.dtype).tiny ** 0.5)
        )
        ahead, theta = weights, torch.ones_like(dual)
        while True:
            self._weights = weights.nan_to_num(1.0)
            yield d, dual[..., 0]
            middle = weights.lerp(ahead, theta)
            gradient = solved(middle)[2]
            further = self._project(ahead + gradient / (theta * stiffness))
            new = weights.lerp(further, theta)
            new_d, new_dual, new_gradient = solved(new)

            # Gradients show the curvature long after the values have drowned in rounding.
            move = new - middle
            change = ((gradient - new_gradient) * move).sum(-1, keepdim=True)
            seen = ratio(change, move.square().sum(-1, keepdim=True))
            taken = seen <= stiffness
            stiffness = torch.where(taken, 0.9 * stiffness, 1.5 * seen.clamp(max=1e3 * stiffness))
            restart = taken & ((gradient * (new - weights)).sum(-1, keepdim=True) < 0)
            d, dual = torch.where(taken, new_d, d), torch.where(taken, new_dual, dual)
            weights, ahead = torch.where(taken, new, weights), torch.where(taken, further, ahead)
            theta = torch.where(taken, ((theta**4 + 4 * theta**2).sqrt() - theta**2) / 2, theta)
            ahead, theta = torch.where(restart, weights, ahead), torch.where(restart, 1, theta)
