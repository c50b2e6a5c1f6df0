"""The true Hessian of a sum of terms: Σ Aᵀ (Q + 2 Q′ r rᵀ) A, with Q′ the derivative in ‖r‖²."""

from collections.abc import Callable

import torch
from torch import Tensor

from .bank_part import BankPart
from .counts import CountsPart
from .parts import Part
from .sum_point import SumPoint
from .surrogate import Probe


def hessian_of(point: SumPoint) -> Callable[[Tensor], Probe]:
    """Products with it, in the form of `Point.probe`."""
    terms = [_term(part) for part in point.parts]

    def probe(v: Tensor) -> Probe:
        first, *rest = (term(v) for term in terms)
        product = sum(rest, first)
        return point.dot(v, product), lambda: product

    return probe


def _term(part: Part) -> Callable[[Tensor], Tensor]:
    flat, x = part.flat, part.x
    A, grouped = flat.operator, flat.grouped
    if isinstance(part, BankPart):
        return part.hessian
    if isinstance(part, CountsPart):
        curvature = part.second_derivative()
        return lambda v: A.adjoint(curvature * A(v))

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(grouped, keepdim=True) if grouped else a * b

    residual = A(x) if flat.data is None else A(x) - flat.data
    with torch.enable_grad():
        squared = inner(residual, residual).detach().requires_grad_()
        q = flat.weigh_in_torch(squared, None)[1]
        slope = (
            torch.autograd.grad(q.sum(), squared, allow_unused=True)[0] if q.requires_grad else None
        )
    q = q.detach()
    if slope is None or not grouped:
        second = q if slope is None else q + 2 * slope * squared.detach()
        return lambda v: A.adjoint(second * A(v))
    bend = 2 * slope * residual

    def product(v: Tensor) -> Tensor:
        image = A(v)
        return A.adjoint((q * image).addcmul_(bend, inner(residual, image)))

    return product
