"""One term's share of the surrogate: its value, and AᵀQ(Ax − data) and AᵀQA with Q = θ′(t)/t."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..kernels.algebra import vectors
from ..kernels.filters import differences
from ..operators.gradient import Gradient
from .flat import FlatTerm


class Part(ABC):
    """A term at one point. Everything is computed when first asked for."""

    def __init__(self, flat: FlatTerm, stage: int | None, x: Tensor) -> None:
        self.flat, self.stage, self.x = flat, stage, x

    @property
    def value(self) -> Tensor:
        return self._weighed[0]

    @property
    def q(self) -> Tensor:
        return self._weighed[1]

    @cached_property
    def _weighed(self) -> tuple[Tensor, Tensor]:
        value, q = self.flat.weigh(*self._norms(), self.stage)
        return self.flat.total(value), q

    def diagonal(self) -> Tensor:
        flat = self.flat
        if flat.constant_diagonal is not None:
            return flat.constant_diagonal
        constant = flat.quadratic and not flat.relaxes
        q = self.q[:1] if self.q.stride(0) == 0 else self.q  # One projection serves the batch.
        diagonal = self._gram_diagonal(q)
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
    def _norms(self) -> tuple[Tensor, bool]:
        """The squared norms; or the residuals, and true, if they have yet to be squared."""

    @abstractmethod
    def add_gradient(self, out: Tensor) -> None: ...

    @abstractmethod
    def lift(self, direction: Tensor) -> Tensor: ...

    @abstractmethod
    def probe(self, v: Tensor) -> tuple[Tensor, Callable[[Tensor], object]]:
        """vᵀ W v, and a function that adds W v to its argument."""

    @abstractmethod
    def inner(self, left: list[Tensor], right: Tensor) -> Tensor: ...

    @abstractmethod
    def slope(self, image: Tensor) -> Tensor: ...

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
    _value_error: Tensor | float = 0.0
    _slope_error: Tensor | float = 0.0

    @cached_property
    def residual(self) -> Tensor:
        image = self.flat.operator(self.x)
        return image if self.flat.data is None else image - self.flat.data

    @property
    def value(self) -> Tensor:
        return super().value + self._value_error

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

    def _norms(self) -> tuple[Tensor, bool]:
        if self.flat.grouped:
            return (self.residual**2).sum(self.flat.grouped, keepdim=True), False
        return self.residual, True

    def data_size(self) -> Tensor | float:
        return 0.0 if self.flat.data is None else self._live_squares(self.flat.data)

    def misfit(self) -> Tensor:
        return self._live_squares(self.residual)

    def _live_squares(self, values: Tensor) -> Tensor:
        live = self.flat.live(self.x)
        values = (values if live is None else values * live).expand_as(self.residual)
        return self.inner([values], values)[:, 0]

    def add_gradient(self, out: Tensor) -> None:
        out += self._gradient if self._incremental else self.flat.operator.adjoint(self._pull)

    def lift(self, direction: Tensor) -> Tensor:
        narrow = self.flat.traits.costly
        return self.flat.operator(direction if narrow else direction.to(self.x.dtype))

    def probe(self, v: Tensor) -> tuple[Tensor, Callable[[Tensor], object]]:
        image = self.lift(v)
        weighted = self.q * image
        energy = self.flat.total(vectors.dot(weighted, image))
        return energy, lambda out: out.add_(self.flat.operator.adjoint(weighted))

    def inner(self, left: list[Tensor], right: Tensor) -> Tensor:
        products = [vectors.weighted_dot(self.q, right, image) for image in left]
        return self.flat.total(torch.stack(products, 1))

    def slope(self, image: Tensor) -> Tensor:
        return (
            self.flat.total(vectors.weighted_dot(self.q, self.residual, image)) + self._slope_error
        )

    def moved(self, x: Tensor, direction: Tensor, image: Tensor, length: Tensor) -> "ResidualPart":
        part = ResidualPart(self.flat, self.stage, x)
        part.residual = vectors.add_scaled(self.residual, length, image)
        if self._incremental and image.dtype == torch.float32:
            part._earlier = self._pull, self._gradient
            # ⟨Aᵀ u, d⟩ = ⟨u, A d⟩, and the left side is known in float64.
            error = self.flat.total_over_x(vectors.dot(self._gradient, direction))
            error = error - self.flat.total(vectors.dot(self._pull, image))
            part._slope_error, part._value_error = error, self._value_error + length * error
        return part

    def staged(self, stage: int | None) -> "ResidualPart":
        part = ResidualPart(self.flat, stage, self.x)
        part.residual = self.residual
        return part

    def state(self) -> list[Tensor]:
        if not self._incremental:
            return [self.residual]
        return [self.residual, self._gradient, self._value_error + self.x.new_zeros(len(self.x))]

    def restore(self, state: list[Tensor]) -> None:
        self.residual = state[0]
        if self._incremental:
            self._gradient, self._value_error = state[1:]


class SmoothnessPart(Part):
    """A term on `Gradient`, in fused passes that never store a gradient field."""

    @property
    def spacing(self) -> tuple[float, ...]:
        assert isinstance(self.flat.operator, Gradient)
        return self.flat.operator.spacing

    def _norms(self) -> tuple[Tensor, bool]:
        return differences.inner(self.x, self.x, self.spacing)[:, None], False

    def _gram_diagonal(self, q: Tensor) -> Tensor:
        return differences.normal_diagonal(q[:, 0], self.spacing)

    def misfit(self) -> Tensor:
        return self.slope(self.x)

    def add_gradient(self, out: Tensor) -> None:
        differences.add_normal(out, self.q[:, 0], self.x, self.spacing)

    def lift(self, direction: Tensor) -> Tensor:
        return direction

    def probe(self, v: Tensor) -> tuple[Tensor, Callable[[Tensor], object]]:
        energy = self.inner([v], v)[:, 0]
        return energy, lambda out: differences.add_normal(out, self.q[:, 0], v, self.spacing)

    def inner(self, left: list[Tensor], right: Tensor) -> Tensor:
        products = (differences.inner(image, right, self.spacing) for image in left)
        return torch.stack([vectors.dot(self.q, product) for product in products], 1)

    def slope(self, image: Tensor) -> Tensor:
        return self.inner([self.x], image)[:, 0]

    def moved(
        self, x: Tensor, direction: Tensor, image: Tensor, length: Tensor
    ) -> "SmoothnessPart":
        return SmoothnessPart(self.flat, self.stage, x)

    def staged(self, stage: int | None) -> "SmoothnessPart":
        return SmoothnessPart(self.flat, stage, self.x)


def part_at(flat: FlatTerm, x: Tensor, stage: int | None) -> Part:
    # The fused pass needs the same weight for all the components at a pixel.
    alike = flat.grouped == (-x.ndim,) or (
        flat.quadratic and flat.weights is None and not flat.scale_varies
    )
    fused = type(flat.operator) is Gradient and flat.data is None and alike
    return (SmoothnessPart if fused else ResidualPart)(flat, stage, x)
