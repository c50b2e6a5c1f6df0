"""Differentiate a minimizer without going back through the iterations.

At a minimum ∇f(x, θ) = 0, so dx = −H⁻¹ d(∇f), with H the Hessian of f. Autograd carries ∇f to
every θ; this module supplies −H⁻¹. Entries that a bound holds follow the bound instead.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..kernels.algebra.vectors import spread
from ..kernels.runtime.precision import full_precision
from ..objectives.surrogate import Probe
from ..objectives.terms import Objective
from ..operators.base import LinearOperator, batch_of
from ..tensors import has_tangent
from . import preconditioners
from .bounds import Bounds, Box, as_tensors
from .pcg import Solution, pcg, restricted
from .result import ConvergenceWarning, Result
from .stopping import OuterRule, Stationarity

ONLY_ONCE = "implicit gradients cannot be differentiated again: use unrolled ones"
_MOST_ITERATIONS, _FEWEST_ITERATIONS = 5000, 20  # The range of the backward solve's limit.
_LOOSEST = 1e-3  # Its relative residual, however loose the forward solve's tolerance is.


def _may_need_gradients(f: Objective, bounds: Bounds | None) -> bool:
    """Whether a tensor requires them, or a user's operator could hold one unregistered."""
    tensors = _tensors(f, bounds)
    return any(t.requires_grad for t in tensors) or not all(
        t.operator.only_kernels for t in f.terms
    )


def refuse_tangents(f: Objective, bounds: Bounds | None) -> None:
    """Raise if forward-mode differentiation is following any tensor of the problem."""
    if any(map(has_tangent, _tensors(f, bounds))):
        raise NotImplementedError("solve has no forward-mode derivative: use backward")


def _tensors(f: Objective, bounds: Bounds | None) -> list[Tensor]:
    given = bounds if isinstance(bounds, tuple | list) else ()
    return [*f.parameters(), *f.buffers(), *(b for b in given if isinstance(b, Tensor))]


def following(x: Tensor, bounds: Bounds | None) -> tuple[Tensor, Tensor]:
    """Return x with the derivative of a bound wherever that holds it, and the free entries."""
    free, found = torch.ones_like(x, dtype=torch.bool), x
    if bounds is not None:
        box = Box(bounds, tuple(x.shape), x)
        for bound, edge in zip(as_tensors(bounds, x), (box.lower, box.upper), strict=True):
            if bound is not None:
                held = free & (found == (edge.view(x.shape) if edge.ndim else edge))
                x, free = x + torch.where(held, bound - bound.detach(), 0), free & ~held
    return x, free


def attach(f: Objective, result: Result, bounds: Bounds | None, stop: OuterRule | None) -> Result:
    """Return the same result, with `x` and `objective` differentiable."""
    if not _may_need_gradients(f, bounds):
        return result
    x, free = following(result.x, bounds)
    trainable = [_check_differentiable(term.operator, result.x) for term in f.terms]
    if not (
        any(trainable)
        or x.requires_grad
        or any(t.requires_grad for t in (*f.parameters(), *f.buffers()))
    ):
        return result
    if any(term.operator.split_between_ranks for term in f.terms):
        raise NotImplementedError(
            "a problem split between ranks cannot be differentiated: use torch.no_grad()"
        )
    nudge = torch.zeros_like(x, requires_grad=True)
    value = f(x + nudge)
    (gradient,) = torch.autograd.grad(value.sum(), nudge, create_graph=True)

    def inverse(v: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise NotImplementedError(ONLY_ONCE)
        with full_precision(v):
            return apply_inverse(f, result, None if bounds is None else free, stop, v)

    # At a minimum f does not change with x to first order, so `value` has the right gradient too.
    return dataclasses.replace(result, x=x + Implicit.apply(inverse, gradient), objective=value)


class Implicit(torch.autograd.Function):
    """Zero, whose derivative with respect to ∇f is −H⁻¹. `inverse(v, *others)` gives H⁻¹ v."""

    generate_vmap_rule = True

    @staticmethod
    def forward(inverse: Callable[..., Tensor], gradient: Tensor, *others: Tensor) -> Tensor:
        return torch.zeros_like(gradient)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.inverse = inputs[0]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        others = ctx.saved_tensors
        return None, -ctx.inverse(cotangents[0], *others), *[None] * len(others)


def apply_inverse(
    f: Objective, result: Result, free: Tensor | None, stop: OuterRule | None, v: Tensor
) -> Tensor:
    """Compute H⁻¹ v on the free entries, by preconditioned conjugate gradients."""
    tolerance = (stop or Stationarity()).tolerance
    point, _ = f.point_at(result.x)
    mask = None if free is None else free.view(point.x.shape).to(v.dtype)
    right = v.reshape(point.x.shape).contiguous()  # A sum's cotangent is one number, expanded.
    right = right if mask is None else right * mask
    precondition = preconditioners.build("auto", point, v.dtype).at(point, mask)
    relative = min(_LOOSEST, max(tolerance, 10 * torch.finfo(v.dtype).eps))
    target = relative**2 * point.dot(right, right)
    limit = _MOST_ITERATIONS
    if not result.converged:  # Solving further than the forward pass did would gain nothing.
        limit = max(_FEWEST_ITERATIONS, int(result.history.inner_iterations.sum(0).max()))
        _warn(f"the forward solve ended with {result.status}, so its gradients are approximate")

    def solve_with(probe: Callable[[Tensor], Probe]) -> Solution:
        def enough(_: object, __: object, residual: Callable[[], Tensor]) -> Tensor:
            return point.dot(residual(), residual()) <= target

        return pcg(restricted(probe, mask), right, precondition, point.dot, enough, limit)

    hessians = [part.hessian() for part in point.parts]

    def hessian(d: Tensor) -> Probe:
        first, *rest = (each(d) for each in hessians)
        product = sum(rest, first)
        return point.dot(d, product), lambda: product

    y, _, indefinite, unfinished = solve_with(hessian)
    if indefinite.any():
        _warn(
            "the Hessian is not positive definite at this point, which is no strict minimum; the "
            "surrogate's curvature stands in for it. A convex potential or a ridge term avoids this"
        )
        y = torch.where(spread(indefinite, y), solve_with(point.probe).y, y)
    if result.converged and unfinished.any():
        _warn(f"the backward solve did not converge in {limit} iterations: add some regularization")
    return y.view(v.shape)


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=2)


def _check_differentiable(operator: LinearOperator, x: Tensor) -> bool:
    """Whether the operator is trainable. Both of its products must then lead to all its tensors."""
    named = [
        (n, t)
        for n, t in (*operator.named_parameters(), *operator.named_buffers())
        if t.requires_grad
    ]
    if operator.only_kernels:
        return bool(named)
    image = operator(x if batch_of(operator) else x.reshape(-1, *operator.in_shape))
    if not (named or image.requires_grad):
        return False
    for product in (image, operator.adjoint(image.detach())):
        lost = "its parameters"
        if product.requires_grad:
            found = (
                torch.autograd.grad(
                    product.real.sum(), [t for _, t in named], allow_unused=True, retain_graph=True
                )
                if named
                else ()
            )
            lost = ", ".join(name for (name, _), g in zip(named, found, strict=True) if g is None)
        if lost:
            raise TypeError(
                f"{type(operator).__name__} cannot be differentiated with respect to {lost}: write "
                "its forward and adjoint in torch, or set requires_grad=False"
            )
    return True
