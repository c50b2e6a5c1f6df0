"""A fixed number of 3MG iterations in plain torch, for autograd to go back through."""

import torch
from torch import Tensor

from ..objectives.surrogate import Images
from ..objectives.terms import Objective
from .bounds import Bounds, as_tensors
from .methods.subspace import minimize_over


class _Differentiable:
    """What `minimize_over` asks of a point, with nothing that autograd cannot follow."""

    def __init__(self, f: Objective, residuals: list[Tensor], stage: int) -> None:
        self._terms, self._axes = f.terms, len(f.in_shape)
        self._curvatures = [
            term.weight_at(r, stage) * term.potential.of_norms(r, term.norm_dims(), stage, True)
            for term, r in zip(f.terms, residuals, strict=True)
        ]
        each = zip(f.terms, self._curvatures, residuals, strict=True)
        self.gradient = torch.stack([term.operator.adjoint(q * r) for term, q, r in each]).sum(0)

    def images(self, direction: Tensor) -> Images:
        return [direction, *(term.operator(direction) for term in self._terms)]

    def dot(self, a: Tensor, b: Tensor, axes: int | None = None) -> Tensor:
        return (a * b).flatten(-(axes or self._axes)).sum(-1)

    def inner(self, left: list[Images], right: Images) -> Tensor:
        def with_right(images: Images) -> Tensor:
            each = zip(self._terms, self._curvatures, images[1:], right[1:], strict=True)
            shares = [self.dot(q * a, b, len(term.operator.out_shape)) for term, q, a, b in each]
            return torch.stack(shares).sum(0)

        return torch.stack([with_right(images) for images in left], -1)


def unrolled(f: Objective, x: Tensor, iterations: int, bounds: Bounds | None = None) -> Tensor:
    """Memory grows with `iterations`, but the gradient is exact for what was computed."""
    lower, upper = as_tensors(bounds, x)
    bounded = lower is not None or upper is not None
    x = x.clamp(lower, upper) if bounded else x
    residuals = [term.residual_at(x) for term in f.terms]
    memory: list[Images] = []
    for iteration in range(iterations):
        point = _Differentiable(f, residuals, iteration)
        descent = -point.gradient
        if bounded:
            descent = descent * ((x + descent.sign()).clamp(lower, upper) != x)
        step = minimize_over(point, point.gradient, [point.images(descent), *memory])
        if bounded:  # Go as far along the projected step as lowers the surrogate.
            projected = point.images((x + step[0]).clamp(lower, upper) - x)
            step = minimize_over(point, point.gradient, [projected], at_most_one=True)
        x, memory = x + step[0], [step]
        x = x.clamp(lower, upper) if bounded else x
        residuals = [r + image for r, image in zip(residuals, step[1:], strict=True)]
    return x
