"""Differentiate a minimizer without going back through the iterations.

At a minimum ∇f(x, θ) = 0, so dx = −H⁻¹ d(∇f), with H the Hessian of f. Autograd carries ∇f to
every θ; this module supplies −H⁻¹. Entries that a bound holds follow the bound instead, and along
the null space of H, x follows its start.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from ..kernels.runtime.dispatch import outside_compiler
from ..kernels.runtime.precision import full_precision
from ..objectives.nonlinear import Smooth
from ..objectives.nonlinear_point import NonlinearPoint
from ..objectives.terms import Objective, Term
from ..operators.base import LinearOperator
from ..operators.batches import batch_of
from ..operators.linearization import Linearization, nearby
from ..operators.once import first_order_only
from ..operators.saving import SavedModule
from ..tensors import has_tangent, is_mapped, transforms_are_active
from . import preconditioners
from .bounds import Bounds, Box, as_tensors
from .hessian import HessianSystem, warn
from .result import Status

ONLY_ONCE = "implicit gradients cannot be differentiated again: use unrolled ones"
_NEAR = 0.05  # Further from the minimizer than this share of its size, an x gets no gradients.


@dataclass(frozen=True)
class Run:
    """What a backward pass must know of the forward solve.

    Attributes:
        tolerance: That of its stopping rule.
        status: Why it stopped.
        preconditioner: That of its method.
        took_shortcut: Whether its first step may have been along a rough inverse, such as FBP.
        is_linear: Whether x is linear in all that gradients are wanted for.
    """

    tolerance: float
    status: Status
    preconditioner: preconditioners.Choice = "auto"
    took_shortcut: bool = False
    is_linear: bool = False

    def on(self, f: Objective, bounds: Bounds | None) -> Self:
        """The same, knowing whether it was least squares in which only the data are trained."""
        data = {id(term.data) for term in f.terms}
        trained = any(t.requires_grad and id(t) not in data for t in _tensors(f, None))
        plain = f.is_least_squares and bounds is None and not (trained or self.took_shortcut)
        return replace(self, is_linear=plain)


def refuse_tangents(f: Objective, x0: Tensor, bounds: Bounds | None) -> None:
    """Raise if forward-mode differentiation is following any tensor of the problem."""
    if any(map(has_tangent, [x0, *_tensors(f, bounds)])):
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


def attach(
    f: Objective, found: Tensor, x0: Tensor, bounds: Bounds | None, run: Run
) -> tuple[Tensor, Tensor] | None:
    """The minimizer that was found and f there, both differentiable, if anything wants that."""
    run = run.on(f, bounds)
    # A user's operator may hold a tensor that it has not registered.
    trainable = any([_check_differentiable(term.operator, found) for term in f.terms])  # noqa: C419
    wanted = trainable or any(tensor.requires_grad for tensor in _tensors(f, bounds))
    if not (wanted or x0.requires_grad):
        return None
    x, free = following(found, bounds)
    limited = None if bounds is None else free
    is_split = any(term.operator.split_between_ranks for term in f.terms)
    if not wanted and (is_split or not _depends_on_start(f, found, limited, run)):
        return None
    if is_split:
        raise NotImplementedError(
            "a problem split between ranks cannot be differentiated: use torch.no_grad()"
        )
    nudge = torch.zeros_like(x, requires_grad=True)
    value = f(x + nudge)
    (gradient,) = torch.autograd.grad(value.sum(), nudge, create_graph=True)
    saved, run = saved_problem(f, found), replace(run, is_linear=run.is_linear and not trainable)

    def inverse(v: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise NotImplementedError(ONLY_ONCE)
        with full_precision(v), saved.restored():
            return apply_inverse(f, found, limited, run, v)

    zero = Implicit.apply(inverse, gradient, x0.expand_as(x))
    return x + zero, as_minimum(value, run.status)


def saved_problem(f: Objective, x: Tensor) -> SavedModule:
    """f as it is now, near x. Its data are copied, since a loop may well fill them in place."""
    own = [term for term in f.terms if term.operator.has_user_code]
    probes = [partial(_response, term, nearby(x)) for term in own if not is_mapped(x)]
    return SavedModule(f, probes, [term.data for term in f.terms if term.data is not None])


def _response(term: Term, x: Tensor) -> Tensor:
    """What a term computes at x. The one number of a `Smooth` term would show too little."""
    if isinstance(term, Smooth) and not transforms_are_active():
        return Linearization(term.predict, x).adjoint(x.new_ones(()))
    return term.predict(x)


def _depends_on_start(f: Objective, x: Tensor, free: Tensor | None, run: Run) -> bool:
    """Whether the minimizer is not unique. If it is, the start's gradient is zero."""
    if run.status != Status.CONVERGED:
        return False
    with torch.no_grad():
        return _system(f, x, free, run)[1].is_singular()


def _system(f: Objective, x: Tensor, free: Tensor | None, run: Run) -> tuple[Any, HessianSystem]:
    point, _ = f.point_at(x)
    mask = None if free is None else free.view(point.x.shape).to(x.dtype)
    return point, HessianSystem(point, mask, run.tolerance, run.preconditioner)


def apply_inverse(f: Objective, x: Tensor, free: Tensor | None, run: Run, v: Tensor) -> Tensor:
    """H⁻¹ v on the free entries, stacked on the part of v that lies in the null space of H."""
    point, system = _system(f, x, free, run)
    if isinstance(point, NonlinearPoint) and not point.is_twice_differentiable:
        raise NotImplementedError(
            "the gradients of a minimizer need the second derivatives of its function, which "
            "autograd lacks for one of its steps: write that step in other operations"
        )
    if run.status != Status.CONVERGED:
        _require_near(float(system.distance_to_minimizer().max()), run.status, f, free)
    # A sum's cotangent is one number, expanded.
    solution, unseen, oblique = system.inverted(v.reshape(point.x.shape).contiguous())
    if oblique and not run.is_linear:
        warn(
            "the minimizer is not unique, and the loss depends on which one was found. Its "
            "gradients leave out how the solver's choice would change: add a ridge term"
        )
    return torch.stack([solution, unseen]).view(2, *v.shape)


def _require_near(distance: float, status: Status, f: Objective, free: Tensor | None) -> None:
    """Implicit gradients are the minimizer's, and need its Hessian. Far from it, only that of least
    squares without bounds is known: any other can leave them off by any factor."""
    cause = f"the forward solve ended with {status}, {100 * distance:.2g} % from its minimizer"
    remedy = 'raise max_iter, or give a layer gradients="unrolled", which are right after any step'
    if distance <= _NEAR:
        warn(f"{cause}, so its gradients are approximate: they are the minimizer's")
    elif f.is_least_squares and free is None:
        warn(
            f"{cause}. The data get the minimizer's gradients, and weights and operators "
            f"approximate ones. All can differ from this iterate's by any factor: {remedy}"
        )
    else:
        raise RuntimeError(f"{cause}, where implicit gradients do not hold: {remedy}")


class Implicit(torch.autograd.Function):
    """Zero, whose derivative is −H⁻¹ with respect to ∇f, and one along the null space with respect
    to the start. `inverse(v, *others)` gives what `apply_inverse` does."""

    generate_vmap_rule = True

    @staticmethod
    def forward(inverse: Callable[..., Tensor], gradient: Tensor, *others: Tensor) -> Tensor:
        return torch.zeros_like(gradient)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.inverse, _, _, *others = inputs
        ctx.save_for_backward(*others)

    @staticmethod
    @outside_compiler
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        others = ctx.saved_tensors
        solution, unseen = ctx.inverse(cotangents[0], *others)
        return None, -solution, unseen, *[None] * len(others)


def as_minimum(value: Tensor, status: Status) -> Tensor:
    """The value of f with x held fixed. At a minimum f does not change with x to first order, so
    that has the minimum's gradient. It lacks a part of the second derivative."""
    value = first_order_only(value, ONLY_ONCE)
    if status != Status.CONVERGED and value.requires_grad:
        message = (
            f"the forward solve ended with {status}, so the gradient of its objective is that of "
            "f at this x, and not that of the minimum"
        )
        value.register_hook(lambda _: warn(message))
    return value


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
    if operator.has_nonlinear_part or not (named or image.requires_grad):
        return image.requires_grad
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
