"""A fixed number of 3MG iterations in plain torch, for autograd to go back through."""

import torch
from torch import Tensor

from ..objectives.terms import Objective, Term
from .bounds import Bounds, as_tensors
from .methods.subspace import best_weights


def unrolled(f: Objective, x: Tensor, iterations: int, bounds: Bounds | None = None) -> Tensor:
    """Memory grows with `iterations`, but the gradient is exact for what was computed."""
    terms, axes = f.terms, len(f.in_shape)
    lower, upper = as_tensors(bounds, x)
    bounded = lower is not None or upper is not None
    x = x.clamp(lower, upper) if bounded else x
    residuals = [term.residual_at(x) for term in terms]

    def images_of(direction: Tensor) -> list[Tensor]:
        return [direction, *(term.operator(direction) for term in terms)]

    def dot(a: Tensor, b: Tensor, dims: int = axes) -> Tensor:
        return (a * b).flatten(-dims).sum(-1)

    def minimum(basis: list[list[Tensor]], gradient: Tensor, qs: list[Tensor]) -> Tensor:
        def inner(a: list[Tensor], b: list[Tensor]) -> Tensor:
            parts = zip(terms, qs, a[1:], b[1:], strict=True)
            return torch.stack(
                [dot(q * u, v, len(t.operator.out_shape)) for t, q, u, v in parts]
            ).sum(0)

        curvature = torch.stack([torch.stack([inner(a, b) for a in basis], -1) for b in basis], -1)
        slopes = torch.stack([dot(gradient, d[0]) for d in basis], -1)
        return best_weights(curvature, slopes, x.dtype)

    def mix(basis: list[list[Tensor]], weights: Tensor) -> list[Tensor]:
        def scaled(k: int, part: Tensor) -> Tensor:
            return weights[(..., k, *[None] * (part.ndim - weights.ndim + 1))] * part

        return [
            torch.stack([scaled(*pair) for pair in enumerate(alike)]).sum(0)
            for alike in zip(*basis, strict=True)
        ]

    memory: list[list[Tensor]] = []
    for iteration in range(iterations):
        qs = [_curvature(term, r, iteration) for term, r in zip(terms, residuals, strict=True)]
        each = zip(terms, qs, residuals, strict=True)
        gradient = torch.stack([term.operator.adjoint(q * r) for term, q, r in each]).sum(0)
        descent = -gradient
        if bounded:
            descent = descent * ((x + descent.sign()).clamp(lower, upper) != x)
        basis = [images_of(descent), *memory]
        step = mix(basis, minimum(basis, gradient, qs))
        if bounded:
            basis = [images_of((x + step[0]).clamp(lower, upper) - x)]
            step = mix(basis, minimum(basis, gradient, qs).clamp(0, 1))
        x, memory = x + step[0], [step]
        x = x.clamp(lower, upper) if bounded else x
        residuals = [r + image for r, image in zip(residuals, step[1:], strict=True)]
    return x


def _curvature(term: Term, residual: Tensor, step: int) -> Tensor:
    return term.weight_at(residual, step) * term.potential.of_norms(
        residual, term.norm_dims(), step, weighting=True
    )
