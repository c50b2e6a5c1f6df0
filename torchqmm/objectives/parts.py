"""One term's share of the surrogate: its value, and AᵀQ(Ax − data) and AᵀQA with Q = θ′(t)/t."""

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
from ..operators.base import LinearOperator
from ..operators.channels import Channels
from ..operators.gradient import Gradient
from .flat import FlatTerm, Later

Adding = Callable[[Tensor | None], Tensor]
"""Adds something to its argument, in place; given `None`, it makes a tensor of its own."""


class Part(ABC):
    """A term at one point. Everything is computed when first asked for."""

    def __init__(self, flat: FlatTerm, stage: int | None, x: Tensor) -> None:
        self.flat, self.stage, self.x = flat, stage, x

    @property
    def value(self) -> Tensor:
        return self._value()

    def _value(self) -> Tensor:
        return self._weighed[0]

    @cached_property
    def q(self) -> Tensor:
        return self._weighed[1]

    @cached_property
    def _weighed(self) -> tuple[Tensor, Tensor]:
        value, q = self.flat.weigh(*self._norms(), self.stage, self.x)
        return collectives.total(value, self.flat.shared), q

    def diagonal(self) -> Tensor:
        flat = self.flat
        if flat.constant_diagonal is not None:
            return flat.constant_diagonal
        constant = flat.holds_diagonal or (flat.quadratic and not flat.relaxes)
        alike = self.q.stride(0) == 0 and not flat.varies(self.x)  # One product serves the batch.
        diagonal = self._gram_diagonal(self.q[:1] if alike else self.q)
        flat.constant_diagonal = diagonal if constant else None
        return diagonal

    def _gram_diagonal(self, q: Tensor) -> Tensor:
        return self.flat.operator.gram_diagonal(q.expand(len(q), *self.flat.operator.out_shape))

    def data_size(self) -> Tensor | float:
        """Σ q data², over the residuals that x can change."""
        return 0.0

    @abstractmethod
    def misfit(self) -> Tensor:
        """Σ q r², likewise."""

    def state(self) -> list[Tensor]:
        return []

    def restore(self, state: list[Tensor]) -> None:  # noqa: B027 - most parts hold nothing but x
        pass

    @abstractmethod
    def _norms(self) -> tuple[Later, bool]:
        """The squared norms; or the residuals, and true, if they have yet to be squared."""

    @abstractmethod
    def add_gradient(self, out: Tensor | None) -> Tensor: ...

    @abstractmethod
    def image(self, direction: Tensor) -> Tensor: ...

    @abstractmethod
    def probe(self, v: Tensor) -> tuple[Later, Adding]:
        """vᵀ W v, and W v."""

    @abstractmethod
    def inner(self, left: Tensor, right: Tensor) -> Later:
        """aᵀ W b, from the images of a and b."""

    @abstractmethod
    def slope(self, image: Tensor) -> Later: ...

    def along(self, image: Tensor, lengths: tuple[float, float]) -> Later:
        """As `Point.along`."""
        return self.inner(image, image)

    def _or_zeros(self, out: Tensor | None) -> Tensor:
        return buffers.empty_like(self.x).zero_() if out is None else out

    @abstractmethod
    def moved(self, x: Tensor, direction: Tensor, image: Tensor, length: Tensor) -> "Part": ...

    @abstractmethod
    def staged(self, stage: int | None) -> "Part": ...


class ResidualPart(Part):
    """Any operator. The residual is kept and updated, so a step needs no new product.

    Under a float64 iterate, a costly one is applied in float32, and only to changes: of x, and of
    Q r. The rounding errors are then relative to the steps, and vanish as the iterates settle.
    """

    _kept: Tensor | None = None
    _earlier: tuple[Tensor, Tensor] | None = None  # Q r and Aᵀ Q r before the step.
    # What rounding in the images has taken from the value, and from the last direction's slope.
    _value_error: Tensor | None = None
    _slope_error: Tensor | None = None

    @cached_property
    def residual(self) -> Tensor:
        image, data = self.flat.operator(self.x), self.flat.data
        if data is None:
            return image
        return image.sub_(data) if self.flat.is_ours else image - data

    @property
    def owns_residual(self) -> bool:
        """Whether it may be changed in place."""
        return (self.flat.is_ours or self.flat.data is not None) and not self._incremental

    @property
    def value(self) -> Tensor:
        return _plus(super().value, self._value_error)

    @property
    def _pull(self) -> Tensor:
        """Q r. It is kept only where the next step needs it."""
        pull = vectors.product(self.residual, self.q) if self._kept is None else self._kept
        self._kept = pull if self._incremental else None
        return pull

    @cached_property
    def _gradient(self) -> Tensor:
        if self._earlier is None:
            return self.flat.operator.adjoint(self._pull)
        (pull, gradient), self._earlier = self._earlier, None
        change = self.flat.operator.adjoint((self._pull - pull).float())
        return vectors.add_scaled(gradient, gradient.new_ones(len(gradient)), change)

    @property
    def _incremental(self) -> bool:
        return self.flat.traits.costly and self.x.dtype == torch.float64

    def _norms(self) -> tuple[Later, bool]:
        if self.flat.grouped:
            return partial(vectors.squared_norms, self.residual, self.flat.grouped), False
        return partial(_plus, self.residual, None), True

    def unexplained(self) -> Tensor:
        """What A x lacks to fit the data."""
        return torch.where(self.q > 0, self.residual, 0).neg_()

    def data_size(self) -> Tensor | float:
        return 0.0 if self.flat.data is None else self._live_squares(self.flat.data)

    def misfit(self) -> Tensor:
        return self._live_squares(self.residual)

    def _live_squares(self, values: Tensor) -> Tensor:
        live = self.flat.live(self.x)
        values = (values if live is None else values.where(live, 0)).expand_as(self.residual)
        return self.inner(values, values)()

    def add_gradient(self, out: Tensor | None) -> Tensor:
        if self._incremental:
            return self._or_zeros(out).add_(self._gradient)
        return self._add_adjoint(self._pull, out)

    def _add_adjoint(self, y: Tensor, out: Tensor | None) -> Tensor:
        product = self.flat.operator.adjoint(y)
        direct = out is None and self.flat.is_ours and product.dtype == self.x.dtype
        return product if direct else self._or_zeros(out).add_(product)

    def image(self, direction: Tensor) -> Tensor:
        narrow = self.flat.traits.costly
        return self.flat.operator(direction if narrow else direction.to(self.x.dtype))

    def probe(self, v: Tensor) -> tuple[Later, Adding]:
        image = self.image(v)
        weighted = self.q * image
        energy = partial(_dot, weighted, image, self.flat.shared)
        return energy, partial(self._add_adjoint, weighted)

    def inner(self, left: Tensor, right: Tensor) -> Later:
        return partial(_weighted, self.q, right, left, self.flat.shared, None)

    def slope(self, image: Tensor) -> Later:
        return partial(_weighted, self.q, self.residual, image, self.flat.shared, self._slope_error)

    def moved(self, x: Tensor, direction: Tensor, image: Tensor, length: Tensor) -> "ResidualPart":
        part = type(self)(self.flat, self.stage, x)
        part.residual = vectors.add_scaled(self.residual, length, image)
        if self._incremental and image.dtype == torch.float32:
            part._earlier = self._pull, self._gradient
            ends = (
                partial(_dot, self._gradient, direction, self.flat.shares_x),
                partial(_dot, self._pull, image, self.flat.shared),
            )
            part._slope_error, part._value_error = _errors(*ends, length, self._value_error)
        return part

    def staged(self, stage: int | None) -> "ResidualPart":
        part = type(self)(self.flat, stage, self.x)
        part.residual = self.residual
        return part

    def state(self) -> list[Tensor]:
        if not self._incremental:
            return [self.residual]
        return [
            self.residual,
            self._gradient,
            _plus(self.x.new_zeros(len(self.x)), self._value_error),
        ]

    def restore(self, state: list[Tensor]) -> None:
        self.residual = state[0]
        if self._incremental:
            self._gradient, self._value_error = state[1:]


class SmoothnessPart(Part):
    """A term on `Gradient`, in fused passes that never store a gradient field.

    Channels that share their edges lie along a first axis, an infinite distance apart.
    """

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        gradient = gradient_in(self.flat.operator)
        assert gradient is not None
        return (math.inf,) * (gradient is not self.flat.operator) + gradient.spacing

    @cached_property
    def field(self) -> Tensor:
        """Q for each entry of x."""
        return self.q[:, 0].expand_as(self.x).contiguous()

    def _norms(self) -> tuple[Later, bool]:
        return partial(_squared_steps, self.x, self.spacing), False

    def _gram_diagonal(self, q: Tensor) -> Tensor:
        return differences.normal_diagonal(self.field, self.spacing)

    def misfit(self) -> Tensor:
        return self.slope(self.x)()

    def add_gradient(self, out: Tensor | None) -> Tensor:
        return self._add_normal(self.x, out)

    def _add_normal(self, v: Tensor, out: Tensor | None) -> Tensor:
        differences.add_normal(out := self._or_zeros(out), self.field, v, self.spacing)
        return out

    def image(self, direction: Tensor) -> Tensor:
        return direction

    def probe(self, v: Tensor) -> tuple[Later, Adding]:
        return self.inner(v, v), partial(self._add_normal, v)

    def inner(self, left: Tensor, right: Tensor) -> Later:
        return partial(_weighted_steps, self.field, left, right, self.spacing)

    def slope(self, image: Tensor) -> Later:
        return self.inner(self.x, image)

    def moved(
        self, x: Tensor, direction: Tensor, image: Tensor, length: Tensor
    ) -> "SmoothnessPart":
        return SmoothnessPart(self.flat, self.stage, x)

    def staged(self, stage: int | None) -> "SmoothnessPart":
        return SmoothnessPart(self.flat, stage, self.x)


def gradient_in(operator: LinearOperator) -> Gradient | None:
    """If that is all there is to it, for one channel or several."""
    inner = operator.operator if type(operator) is Channels else operator
    return inner if type(inner) is Gradient else None


def _plus(value: Tensor, more: Tensor | None) -> Tensor:
    return value if more is None else value + more


def _dot(a: Tensor, b: Tensor, shared: bool) -> Tensor:
    return collectives.total(vectors.dot(a, b), shared)


def _weighted(q: Tensor, a: Tensor, b: Tensor, shared: bool, error: Tensor | None) -> Tensor:
    return _plus(collectives.total(vectors.weighted_dot(q, a, b), shared), error)


@fused
def _errors(
    wide: Later, narrow: Later, length: Tensor, earlier: Tensor | None
) -> tuple[Tensor, Tensor]:
    """⟨Aᵀ u, d⟩ = ⟨u, A d⟩, and the left side is known in float64."""
    error = wide() - narrow()
    return error, _plus(length * error, earlier)


def _squared_steps(x: Tensor, spacing: tuple[float, ...]) -> Tensor:
    if spacing[0] < math.inf:
        return differences.inner(x, x, spacing)[:, None]
    return differences.inner(x, x, spacing).sum(1)[:, None, None]


def _weighted_steps(q: Tensor, a: Tensor, b: Tensor, spacing: tuple[float, ...]) -> Tensor:
    return vectors.dot(q, differences.inner(a, b, spacing))
