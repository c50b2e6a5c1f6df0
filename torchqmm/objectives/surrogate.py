"""How a solver sees a problem: at each point, a quadratic that touches it from above."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..kernels.algebra import vectors
from ..kernels.algebra.vectors import signs
from ..kernels.runtime import collectives
from ..kernels.runtime.dispatch import with_autograd
from ..operators.shapes import Shape
from ..storage.vectors import Vector, run
from ..tensors import detached

Images = list[Vector]
"""A direction, then what a problem computes from it once, linearly, to move along it."""

Probe = tuple[Tensor, Callable[[], Vector]]
"""vᵀ W v, and a way to get W v, which least squares can do without on its last iteration."""


@dataclass(frozen=True)
class Surrogate:
    """The quadratic `value + ⟨gradient, d⟩ + ⟨d, curvature(d)⟩ / 2`, which lies above f(x + d).

    Any function from x to a `Surrogate` can be given to `solve` or `QMMOptimizer`.

    >>> def log_cosh(x):  # The second derivative is at most 1.
    ...     return tq.Surrogate((x - 1).cosh().log().sum(), (x - 1).tanh(), curvature=lambda d: d)
    >>> tq.solve(log_cosh, torch.zeros(2)).x.round(decimals=3)
    tensor([1., 1.])

    Attributes:
        value: f(x). Its dimensions, if any, are the batch.
        gradient: ∇f(x), shaped like x.
        curvature: The product with a symmetric positive semidefinite matrix W.
        diagonal: The diagonal of W, shaped like x. It is estimated if not given.
        preconditioner: The product with an approximate inverse of W, in place of Jacobi's.
    """

    value: Tensor
    gradient: Tensor
    curvature: Callable[[Tensor], Tensor]
    diagonal: Tensor | None = None
    preconditioner: Callable[[Tensor], Tensor] | None = None


class Properties(NamedTuple):
    """What a solver should know about a problem, whichever point it is at.

    Attributes:
        stiff: The curvature spans so wide a range that one cheap step achieves little.
        costly_curvature: The curvature along a direction costs as much as a new point.
        majorizes: The quadratic lies above f in every direction. If not, W is only the curvature
            that is usual here, and every step needs a bound from `Point.along`.
        only_residuals: For a sum of terms, whether all are costs of residuals, and so not negative.
        checkable: Conjugate gradients on the quadratic may be used to check convergence.
        shared: This process holds only a share of x.
    """

    stiff: bool = False
    costly_curvature: bool = False
    majorizes: bool = True
    only_residuals: bool = True
    checkable: bool = True
    shared: bool = False


class Point(ABC):
    """A surrogate as the solvers use it. A new kind of problem writes the five abstract methods.

    Everything is computed when it is first asked for. Vectors have one batch dimension, and
    scalars are float64 tensors with one number for each item.

    Attributes:
        stage: The step of continuation, or `None` for the objective itself.
        drifts: Whether this point was reached by updates, in which rounding errors add up.
        preconditioner: The problem's own, if it has one.
    """

    x: Vector
    properties = Properties()
    stage: int | None = None
    drifts: bool = False
    preconditioner: Callable[[Vector], Vector] | None = None

    @property
    @abstractmethod
    def value(self) -> Tensor: ...

    @property
    @abstractmethod
    def gradient(self) -> Vector: ...

    @abstractmethod
    def probe(self, v: Vector) -> Probe: ...

    @abstractmethod
    def diagonal(self) -> Vector:
        """The diagonal of W."""

    @abstractmethod
    def at(self, x: Vector) -> Self:
        """The surrogate at another point, computed from scratch."""

    def staged(self, stage: int | None) -> Self:
        """The surrogate of another step of continuation, at the same point."""
        return self

    def total(self, share: Tensor) -> Tensor:
        """The whole of a sum over x, from this process's share of it."""
        return collectives.total(share, self.properties.shared)

    def dot(self, a: Vector, b: Vector) -> Tensor:
        return self.total(run(vectors.dot, a, b))

    # The rest is f along a line. A problem that can save products there overrides it.
    def images(self, direction: Vector) -> Images:
        return [direction]

    def moved(self, x: Vector, images: Images, length: Tensor) -> Self:
        """The surrogate at `x`, which is `length` along a direction from here."""
        return self.at(x)

    def slope(self, images: Images) -> Tensor:
        """∇fᵀ d, for the direction by which this point was reached."""
        return self.dot(self.gradient, images[0])

    def inner(self, left: list[Images], right: Images) -> Tensor:
        """aᵀ W b for each direction a on the left, as `(batch, directions)`."""
        product = self.probe(right[0].to(self.x.dtype))[1]()
        return torch.stack([self.dot(images[0], product) for images in left], 1)

    def along(self, images: Images, lengths: tuple[float, float]) -> Tensor:
        """The curvature of a parabola that touches f here, and lies above it between two lengths
        along a direction."""
        return self.inner([images], images)[:, 0]


class ResidualPoint(Point):
    """A point of a sum over residuals. What they cost gives the problem a natural size."""

    @abstractmethod
    def misfits(self) -> tuple[Tensor, Tensor]:
        """For each term, Σ q r² / 2 over the residuals that x can change, and the same for the
        numbers that they are differences of. Both are `(terms, batch)`."""


class TermsPoint(ResidualPoint):
    """A point of a sum of terms, which updates its operators' products as it moves."""

    @abstractmethod
    def constant(self) -> Tensor | float:
        """What f has beyond `value`, whatever x is."""

    @abstractmethod
    def shortcut(self, dtype: torch.dtype) -> Vector | None:
        """A step that should fit the data roughly, if an operator has a rough inverse."""

    @abstractmethod
    def refreshed(self, items: Tensor) -> Self:
        """This point, with the drift removed from some items and the others untouched."""

    @abstractmethod
    def state(self) -> list[Any]:
        """What the updates have accumulated, so that a checkpoint continues exactly."""

    @abstractmethod
    def restored(self, state: list[Any]) -> Self:
        """This point, with what `state` gave."""


def unknowns_of(x: Vector) -> int:
    """How many entries each item has in this process."""
    return math.prod(x.shape[1:])


class UserPoint(Point):
    """Adapts a function that returns a `Surrogate`."""

    def __init__(self, function: Callable[[Tensor], Surrogate], x: Tensor) -> None:
        self._function, self._shape = function, x.shape
        self._given = given = with_autograd(lambda: function(detached(x)))  # It may well use it.
        if not isinstance(given, Surrogate):
            raise TypeError(
                f"the function must return a torchqmm.Surrogate, not {type(given).__name__}"
            )
        self.batch: Shape = tuple(given.value.shape)
        if given.gradient.shape != x.shape or x.shape[: len(self.batch)] != self.batch:
            raise ValueError(
                f"for x of shape {tuple(x.shape)} the gradient must have that shape and the value "
                f"its batch dimensions, not {tuple(given.gradient.shape)} and {self.batch}"
            )
        self.x = x.reshape(given.value.numel(), *(x.shape[len(self.batch) :] or (1,)))
        if given.preconditioner is not None:
            self.preconditioner = partial(_on_batch, given.preconditioner, x.shape, x.dtype)

    @cached_property
    def value(self) -> Tensor:
        return self._given.value.detach().double().reshape(-1)

    @cached_property
    def gradient(self) -> Tensor:
        return self._given.gradient.detach().to(self.x.dtype).reshape(self.x.shape)

    def probe(self, v: Tensor) -> Probe:
        product = _on_batch(self._given.curvature, self._shape, self.x.dtype, v)
        return self.dot(v, product), lambda: product

    def diagonal(self) -> Tensor:
        if self._given.diagonal is not None:
            return self._given.diagonal.to(self.x.dtype).expand(self._shape).reshape(self.x.shape)
        # Entry by entry a few probes are too noisy to be positive; their mean is reliable.
        probes = [z.expand_as(self.x) for z in signs(self.x.shape[1:], self.x, 4)]
        mean = (
            torch.stack([self.probe(z.contiguous())[0] for z in probes]).mean(0) / self.x[0].numel()
        )
        return vectors.spread(mean.to(self.x.dtype), self.x).expand_as(self.x)

    def at(self, x: Tensor) -> Self:
        return type(self)(self._function, x.reshape(self._shape))


def _on_batch(
    function: Callable[[Tensor], Tensor], shape: Shape, dtype: torch.dtype, v: Tensor
) -> Tensor:
    """Apply a user's function, which takes their own shape and precision, to a solver's vector."""
    out = with_autograd(lambda: function(detached(v.to(dtype).reshape(shape))))
    return out.detach().to(v.dtype).reshape(v.shape)
