"""Solve with the Hessian at a minimizer: the work of an implicit backward pass."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.algebra.vectors import ratio, spread
from ..objectives.sum_point import SumPoint
from ..objectives.surrogate import Probe
from ..tensors import random_like
from . import preconditioners
from .pcg import pcg, restricted
from .result import ConvergenceWarning

_MOST_ITERATIONS = 5000
_LOOSEST = 1e-3  # A solve's relative residual, however loose the forward one's tolerance is.
# A direction with less of the diagonal's curvature than this is in the null space. Conjugate
# gradients find those only to a thousand roundings or so, which is more than float32 can spare.
_FLAT = {torch.float32: 3e-7, torch.float64: 1e-11}
# With more than this, a solver that asked for all its precision may yet have moved along it.
_NULL = {torch.float32: 3e-7, torch.float64: 1e-18}
_NOTICEABLE = 1e-2  # A smaller part of a vector in the null space is put down to errors in x.


class Inverted(NamedTuple):
    """A vector v, as H `solution` + `unseen`.

    Attributes:
        unseen: The part that lies in the null space of H. The solver never moves x along that.
        oblique: Whether that part depends on the preconditioner, since it is more than some
            entries of x that no term sees.
    """

    solution: Tensor
    unseen: Tensor
    oblique: bool


class _Attempt(NamedTuple):
    y: Tensor
    singular: Tensor  # A direction had no curvature.
    indefinite: Tensor  # A direction had a negative one.


class HessianSystem:
    """The Hessian H of f at a point, on the entries that are `free`.

    Args:
        tolerance: The relative residual to reach, if the precision allows.
        choice: The preconditioner M that led to this point. If H is singular, the solver has gone
            to the minimizer that is nearest to its start in the norm of M⁻¹.
    """

    def __init__(
        self, point: SumPoint, free: Tensor | None, tolerance: float, choice: preconditioners.Choice
    ) -> None:
        self._point, self._choice, self._eps = point, choice, torch.finfo(point.x.dtype).eps
        self._tolerance = min(_LOOSEST, max(tolerance, 10 * self._eps))
        self._built = preconditioners.build("auto", point, point.x.dtype)
        self._hessian = point.hessian()
        self._free = self._seen = free
        # A Fourier filter moves even the entries that no term sees.
        if not point.properties.stiff and (seen := point.seen()) is not None:
            self._seen = seen if free is None else seen * free

    def inverted(self, v: Tensor) -> Inverted:
        """Apply the inverse of H, or its pseudo-inverse, by preconditioned conjugate gradients."""
        point, v = self._point, v if self._free is None else v * self._free
        right = v if self._seen is None else v * self._seen
        precondition, oblique = self._built.at(point, self._seen), False
        y, singular, indefinite = self._solve(self._hessian, right, precondition)
        if singular.any():
            built = preconditioners.build(self._choice, point, v.dtype)
            precondition = built.at(point, self._seen)
            rest = torch.where(spread(singular, v), self._beyond_range(right, precondition), 0)
            oblique = bool((point.dot(rest, rest) > _NOTICEABLE**2 * point.dot(v, v)).any())
            right = right - rest
            y, _, indefinite = self._solve(self._hessian, right, precondition)
            if (singular & ~indefinite & self._is_doubtful(y, right, precondition(rest))).any():
                warn(
                    "f is nearly flat along some directions, in which the solver may or may not "
                    "have moved, so the gradients are unreliable: add a ridge term"
                )
        if indefinite.any():
            warn(
                "the Hessian is not positive definite at this point, which is no strict minimum; "
                "the surrogate's curvature stands in for it. A convex potential or a ridge term "
                "avoids this"
            )
            stand_in = self._solve(point.probe, right, precondition).y
            y = torch.where(spread(indefinite, y), stand_in, y)
        return Inverted(y, v - right, oblique)

    def is_singular(self) -> bool:
        """Whether H has a null space, for any item."""
        if self._seen is not self._free:
            return True
        right = random_like(self._point.x) * (1 if self._seen is None else self._seen)
        precondition = self._built.at(self._point, self._seen)
        return bool(self._solve(self._hessian, right, precondition, _LOOSEST).singular.any())

    def distance_to_minimizer(self) -> Tensor:
        """The length of Newton's step over that of x, for each item."""
        point, dot = self._point, self._point.dot
        gradient = point.gradient if self._seen is None else point.gradient * self._seen
        precondition = self._built.at(point, self._seen)
        step, _, indefinite = self._solve(self._hessian, gradient, precondition, _NOTICEABLE)
        if indefinite.any():
            stand_in = self._solve(point.probe, gradient, precondition, _NOTICEABLE).y
            step = torch.where(spread(indefinite, step), stand_in, step)
        length = dot(step, step)
        return ratio(length, dot(point.x, point.x).maximum(length)).sqrt()

    def _is_doubtful(self, y: Tensor, right: Tensor, null: Tensor) -> Tensor:
        """Whether y fails to solve H y = right, or H has some curvature along `null` after all."""
        dot, hessian = self._point.dot, restricted(self._hessian, self._seen)
        left = right - hessian(y)[1]()
        curved = hessian(null)[0].abs() > _NULL[y.dtype] * dot(null, null * self._built.diagonal)
        return curved | (dot(left, left) > _NOTICEABLE**2 * dot(right, right))

    def _beyond_range(self, v: Tensor, precondition: preconditioners.Apply) -> Tensor:
        """What is left of v after the least-squares fit by a product with H, in the norm of M.

        That fit s solves H M s = H M v, which is consistent, and symmetric in the same norm.
        """
        point, hessian = self._point, restricted(self._hessian, self._seen)

        def dot(a: Tensor, b: Tensor) -> Tensor:
            return point.dot(a, precondition(b))

        right = hessian(precondition(v))[1]()
        # Whatever the fit misses is taken for the null space, so it must be close.
        target = max(1e-12, 10 * self._eps) ** 2 * point.dot(right, right)

        def enough(_: object, __: object, residual: Callable[[], Tensor]) -> Tensor:
            return point.dot(residual(), residual()) <= target

        fit = pcg(
            lambda s: hessian(precondition(s)), right, torch.clone, dot, enough, _MOST_ITERATIONS
        )
        return v - fit.y

    def _solve(
        self,
        probe: Callable[[Tensor], Probe],
        right: Tensor,
        precondition: preconditioners.Apply,
        tolerance: float | None = None,
    ) -> _Attempt:
        """Run conjugate gradients, which end early at a direction with no positive curvature.

        With a `tolerance` of its own it serves only an estimate, and may fall short in silence.
        """
        dot, diagonal = self._point.dot, self._built.diagonal
        target = (tolerance or self._tolerance) ** 2 * dot(right, right)
        negative = torch.zeros_like(target, dtype=torch.bool)

        def watched(d: Tensor) -> Probe:
            energy, product = probe(d)
            rounding = _FLAT[d.dtype] * dot(d, d * diagonal)
            negative.logical_or_(energy < -rounding)
            return energy.where(energy > rounding, 0), product

        def enough(_: object, __: object, residual: Callable[[], Tensor]) -> Tensor:
            return dot(residual(), residual()) <= target

        matrix = restricted(watched, self._seen)
        y, _, ended, unfinished = pcg(matrix, right, precondition, dot, enough, _MOST_ITERATIONS)
        if unfinished.any() and tolerance is None:
            warn(
                f"the backward solve did not converge in {_MOST_ITERATIONS} iterations: "
                "add some regularization"
            )
        return _Attempt(y, ended & ~negative, ended & negative)


def warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=2)
