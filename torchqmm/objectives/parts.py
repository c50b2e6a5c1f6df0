"""One term's share of the surrogate at a point.

With the residual r = A x − data and Q = weight · θ′(t)/t at its norms t, a term's gradient is AᵀQ r
and its curvature is W = AᵀQA (Robini et al., 2024, section 13.2).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from ..kernels.algebra import vectors
from ..kernels.filters import differences
from ..kernels.fusion.fused import fused
from ..kernels.runtime import buffers, collectives
from ..kernels.runtime.dispatch import with_autograd
from ..operators.base import LinearOperator
from ..operators.channels import Channels
from ..operators.gradient import Gradient
from .flat import FlatTerm, Later

Adding = Callable[[Tensor | None], Tensor]
"""A function that adds a vector to its argument in place, or returns the vector if given `None`."""


class Part(ABC):
    """A term at one point. Everything is computed when first asked for.

    Vectors have one batch dimension, and sums over them are float64 `(batch,)`. A line search works
    on the `image` of its direction, so it needs one product with A however many steps it tries.

    Args:
        flat: The term.
        stage: The continuation step, or `None` for the objective itself.
        x: The point.
    """

    def __init__(self, flat: FlatTerm, stage: int | None, x: Tensor) -> None:
        self.flat, self.stage, self.x = flat, stage, x

    @property
    def value(self) -> Tensor:
        """The term's value, but for `flat.constant`."""
        return self.computed_value()

    def computed_value(self) -> Tensor:
        """The value as the pass over the norms gives it, before any correction for rounding."""
        return self._weighed[0]

    @cached_property
    def q(self) -> Tensor:
        """Q, with one entry for each norm."""
        return self._weighed[1]

    @cached_property
    def _weighed(self) -> tuple[Tensor, Tensor]:
        value, q = self.flat.weigh(*self.norms(), self.stage, self.x)
        return collectives.total(value, self.flat.shared), q

    def diagonal(self) -> Tensor:
        """The diagonal of W. Its batch may be one, if all items have the same."""
        flat = self.flat
        if flat.constant_diagonal is not None:
            return flat.constant_diagonal
        constant = flat.holds_diagonal or (flat.quadratic and not flat.relaxes)
        alike = self.q.stride(0) == 0 and not flat.varies(self.x)  # One product serves the batch.
        diagonal = self._gram_diagonal(self.q[:1] if alike else self.q)
        flat.constant_diagonal = diagonal if constant else None
        return diagonal

    def _gram_diagonal(self, q: Tensor) -> Tensor:
        A = self.flat.operator
        return A.rough_gram_diagonal(q.expand(len(q), *A.out_shape))

    def hessian(self) -> Callable[[Tensor], Tensor]:
        """The product with the true Hessian."""
        A, data = self.flat.operator, self.flat.data
        weigh = self.cost_hessian(A(self.x) if data is None else A(self.x) - data)
        return lambda v: A.adjoint(weigh(A(v)))

    def cost_hessian(self, residual: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with the Hessian in the residual r: Q + 2 Q′ r rᵀ, with Q′ = dQ / d‖r‖²."""
        grouped = self.flat.grouped

        def inner(a: Tensor, b: Tensor) -> Tensor:
            return (a * b).sum(grouped, keepdim=True) if grouped else a * b

        def derivatives() -> tuple[Tensor, Tensor | None]:
            q = self.flat.weigh_in_torch(variable := squared.clone().requires_grad_(), None)[1]
            if not q.requires_grad:
                return q, None
            return q.detach(), torch.autograd.grad(q.sum(), variable, allow_unused=True)[0]

        squared = inner(residual, residual).detach()
        q, slope = with_autograd(derivatives)
        if slope is None or not grouped:
            return (q if slope is None else q + 2 * slope * squared).mul
        radial = 2 * slope * residual
        return lambda image: (q * image).addcmul_(radial, inner(residual, image))

    def data_size(self) -> Tensor | float:
        """Σ q data², over the residuals that x can change. It sets the size of their rounding."""
        return 0.0

    def misfit(self) -> Tensor:
        """Σ q r², over the residuals that x can change. With no data, it is xᵀ W x."""
        return self.slope(self.image(self.x))()

    def state(self) -> list[Tensor]:
        """What steps have updated, and a checkpoint must hold beside x to continue exactly."""
        return []

    def restore(self, state: list[Tensor]) -> None:  # noqa: B027 - most parts hold nothing but x
        """Take over what `state` gave."""

    @abstractmethod
    def norms(self) -> tuple[Later, bool]:
        """The squared norms t² and false, or the residuals and true, which asks for squaring."""

    @abstractmethod
    def add_gradient(self, out: Tensor | None) -> Tensor:
        """Add the gradient to `out` in place. If that is `None`, return it as a new tensor."""

    def image(self, direction: Tensor) -> Tensor:
        """What the methods below need of a direction d: A d, or d itself if A is cheap."""
        return direction

    @abstractmethod
    def probe(self, v: Tensor) -> tuple[Later, Adding]:
        """vᵀ W v and W v, each as a function that computes it."""

    @abstractmethod
    def inner(self, left: Tensor, right: Tensor) -> Later:
        """aᵀ W b, from the images of a and b."""

    @abstractmethod
    def slope(self, image: Tensor) -> Later:
        """The derivative along a direction, from its image."""

    def along(self, image: Tensor, lengths: tuple[float, float]) -> Later:
        """The curvature of a parabola that touches the term here, and lies above it between two
        lengths along a direction."""
        return self.inner(image, image)

    def or_zeros(self, out: Tensor | None) -> Tensor:
        """`out`, or zeros like x if it is `None`."""
        return buffers.empty_like(self.x).zero_() if out is None else out

    def moved(self, x: Tensor, direction: Tensor, image: Tensor, length: Tensor) -> "Part":
        """The term at `x`, which lies `length` along a direction from here."""
        return type(self)(self.flat, self.stage, x)

    def staged(self, stage: int | None) -> "Part":
        """The term at the same point, in another continuation step."""
        return type(self)(self.flat, stage, self.x)


class ResidualPart(Part):
    """A term on any operator. The residual is kept and updated, so a step needs no new product.

    If x is float64, a costly operator is applied in float32, and only to the changes of x and of
    Q r. The rounding errors are then relative to the steps, and vanish as the iterates settle.
    """

    _kept: Tensor | None = None
    _earlier: tuple[Tensor, Tensor] | None = None  # Q r and Aᵀ Q r before the step.
    # What rounding in the images has taken from the value, and from the last direction's slope.
    _value_error: Tensor | None = None
    slope_error: Tensor | None = None

    @cached_property
    def residual(self) -> Tensor:
        """A x − data. Whoever knows it already may assign it."""
        image, data = self.flat.operator(self.x), self.flat.data
        if data is None:
            return image
        return image.sub_(data) if self.flat.is_ours else image - data

    @property
    def owns_residual(self) -> bool:
        """Whether the residual may be changed in place."""
        return (self.flat.is_ours or self.flat.data is not None) and not self.incremental

    @property
    def value(self) -> Tensor:
        return _plus(super().value, self._value_error)

    @property
    def derivative(self) -> Tensor:
        """Q r, the derivative with respect to A x. It is kept only if the next step needs it."""
        found = vectors.product(self.residual, self.q) if self._kept is None else self._kept
        self._kept = found if self.incremental else None
        return found

    @cached_property
    def _gradient(self) -> Tensor:
        if self._earlier is None:
            return self.flat.operator.adjoint(self.derivative)
        (earlier, gradient), self._earlier = self._earlier, None
        change = self.flat.operator.adjoint((self.derivative - earlier).float())
        return vectors.add_scaled(gradient, gradient.new_ones(len(gradient)), change)

    @property
    def incremental(self) -> bool:
        """Whether the operator is applied in float32, to changes only."""
        return self.flat.traits.costly and self.x.dtype == torch.float64

    def norms(self) -> tuple[Later, bool]:
        if self.flat.grouped:
            return partial(vectors.squared_norms, self.residual, self.flat.grouped), False
        return partial(_plus, self.residual, None), True

    def unexplained(self) -> Tensor:
        """What A x lacks to fit the data."""
        return torch.where(self.q > 0, self.residual, 0).neg_()

    def data_size(self) -> Tensor | float:
        return 0.0 if self.flat.data is None else self.live_squares(self.flat.data)

    def misfit(self) -> Tensor:
        return self.live_squares(self.residual)

    def live_squares(self, values: Tensor) -> Tensor:
        """Σ q values², over the residuals that x can change."""
        live = self.flat.live(self.x)
        values = (values if live is None else values.where(live, 0)).expand_as(self.residual)
        return self.inner(values, values)()

    def add_gradient(self, out: Tensor | None) -> Tensor:
        if self.incremental:
            return self.or_zeros(out).add_(self._gradient)
        return self._add_adjoint(self.derivative, out)

    def _add_adjoint(self, y: Tensor, out: Tensor | None) -> Tensor:
        product = self.flat.operator.adjoint(y)
        direct = out is None and self.flat.is_ours and product.dtype == self.x.dtype
        return product if direct else self.or_zeros(out).add_(product)

    def image(self, direction: Tensor) -> Tensor:
        narrow = self.flat.traits.costly
        return self.flat.operator(direction if narrow else direction.to(self.x.dtype))

    def probe(self, v: Tensor) -> tuple[Later, Adding]:
        image = self.image(v)
        weighted = self.q * image
        energy = partial(total_dot, weighted, image, self.flat.shared)
        return energy, partial(self._add_adjoint, weighted)

    def inner(self, left: Tensor, right: Tensor) -> Later:
        return partial(_weighted, self.q, right, left, self.flat.shared, None)

    def slope(self, image: Tensor) -> Later:
        return partial(_weighted, self.q, self.residual, image, self.flat.shared, self.slope_error)

    def moved(self, x: Tensor, direction: Tensor, image: Tensor, length: Tensor) -> "ResidualPart":
        part = type(self)(self.flat, self.stage, x)
        part.residual = vectors.add_scaled(self.residual, length, image)
        if self.incremental and image.dtype == torch.float32:
            part._earlier = self.derivative, self._gradient
            ends = (
                partial(total_dot, self._gradient, direction, self.flat.shares_x),
                partial(total_dot, self.derivative, image, self.flat.shared),
            )
            part.slope_error, part._value_error = _errors(*ends, length, self._value_error)
        return part

    def staged(self, stage: int | None) -> "ResidualPart":
        part = type(self)(self.flat, stage, self.x)
        part.residual = self.residual
        return part

    def state(self) -> list[Tensor]:
        if not self.incremental:
            return [self.residual]
        return [
            self.residual,
            self._gradient,
            _plus(self.x.new_zeros(len(self.x)), self._value_error),
        ]

    def restore(self, state: list[Tensor]) -> None:
        self.residual = state[0]
        if self.incremental:
            self._gradient, self._value_error = state[1:]


class SmoothnessPart(Part):
    """A term on `Gradient`, in fused passes that never store a gradient field.

    Channels that share their edges lie along a first axis, an infinite distance apart.
    """

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        """The distance between neighbours along each axis of x."""
        gradient = gradient_in(self.flat.operator)
        assert gradient is not None
        return (math.inf,) * (gradient is not self.flat.operator) + gradient.spacing

    @cached_property
    def field(self) -> Tensor:
        """Q for each entry of x."""
        return self.q[:, 0].expand_as(self.x).contiguous()

    def norms(self) -> tuple[Later, bool]:
        return partial(
            _squared_steps, self.x, self.spacing, type(self.flat.operator) is Channels
        ), False

    def _gram_diagonal(self, q: Tensor) -> Tensor:
        return differences.normal_diagonal(self.field, self.spacing)

    def add_gradient(self, out: Tensor | None) -> Tensor:
        return self._add_normal(self.x, out)

    def _add_normal(self, v: Tensor, out: Tensor | None) -> Tensor:
        differences.add_normal(out := self.or_zeros(out), self.field, v, self.spacing)
        return out

    def probe(self, v: Tensor) -> tuple[Later, Adding]:
        return self.inner(v, v), partial(self._add_normal, v)

    def inner(self, left: Tensor, right: Tensor) -> Later:
        return partial(_weighted_steps, self.field, left, right, self.spacing)

    def slope(self, image: Tensor) -> Later:
        return self.inner(self.x, image)


def gradient_in(operator: LinearOperator) -> Gradient | None:
    """The operator's `Gradient`, if it is nothing else, on one channel or on several."""
    inner = operator.operator if type(operator) is Channels else operator
    return inner if type(inner) is Gradient else None


def _plus(value: Tensor, more: Tensor | None) -> Tensor:
    return value if more is None else value + more


def total_dot(a: Tensor, b: Tensor, shared: bool, error: Tensor | None = None) -> Tensor:
    """⟨a, b⟩, summed over the ranks if they share the vectors, plus a correction if any."""
    return _plus(collectives.total(vectors.dot(a, b), shared), error)


def _weighted(q: Tensor, a: Tensor, b: Tensor, shared: bool, error: Tensor | None) -> Tensor:
    return _plus(collectives.total(vectors.weighted_dot(q, a, b), shared), error)


@fused
def _errors(
    wide: Later, narrow: Later, length: Tensor, earlier: Tensor | None
) -> tuple[Tensor, Tensor]:
    """What rounding in A d takes from the slope, and from the value after a step of `length`.

    It shows in ⟨Aᵀ u, d⟩ = ⟨u, A d⟩, whose left side is known in float64.
    """
    error = wide() - narrow()
    return error, _plus(length * error, earlier)


def _squared_steps(x: Tensor, spacing: tuple[float, ...], has_channels: bool) -> Tensor:
    if not has_channels:
        return differences.inner(x, x, spacing)[:, None]
    return differences.inner(x, x, spacing).sum(1)[:, None, None]


def _weighted_steps(q: Tensor, a: Tensor, b: Tensor, spacing: tuple[float, ...]) -> Tensor:
    return vectors.dot(q, differences.inner(a, b, spacing))
