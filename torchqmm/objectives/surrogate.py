"""How a solver sees a problem: at each point, a quadratic that touches it from above."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..kernels.algebra import cholesky, vectors
from ..kernels.algebra.vectors import signs
from ..kernels.runtime import collectives
from ..kernels.runtime.dispatch import certainly, with_autograd
from ..operators.shapes import Shape

Images = list[Tensor]
"""A direction, then what a problem computes from it once, linearly, to move along it."""

Probe = tuple[Tensor, Callable[[], Tensor]]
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


class Point(ABC):
    """A surrogate as the solvers use it: lazy, with one batch dimension and float64 scalars.

    Attributes:
        stage: The continuation step; `None` for the objective itself.
        drifts: Whether this point was reached by updates, in which rounding errors add up.
        stiff: Whether the curvature spans so wide a range that one cheap step achieves little.
        dear: Whether the curvature along a direction costs as much as a new point.
        auditable: Whether the curvature holds in every direction, not only along the next step.
        has_misfit: Whether f is a sum over residuals, so that `misfits` is known.
        shared: Whether this process holds only a share of x.
        local: Whether W is only the curvature that is usual here. `along` must then vouch for
            every step.
    """

    x: Tensor
    stage: int | None = None
    drifts: bool = False
    stiff: bool = False
    dear: bool = False
    auditable: bool = True
    has_misfit: bool = False
    shared: bool = False
    local: bool = False

    @property
    @abstractmethod
    def value(self) -> Tensor: ...

    @property
    @abstractmethod
    def gradient(self) -> Tensor: ...

    @abstractmethod
    def probe(self, v: Tensor) -> Probe: ...

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    @abstractmethod
    def at(self, x: Tensor) -> Self:
        """The surrogate at another point, computed from scratch."""

    def constant(self) -> Tensor | float:
        """What f has beyond `value`, whatever x is."""
        return 0.0

    def misfits(self) -> tuple[Tensor, Tensor]:
        """For each term, Σ q r² / 2 over the residuals that x can change, and the same for the
        numbers that they are differences of. Both are `(terms, batch)`."""
        raise NotImplementedError

    def widened(self) -> Self:
        """This point in float64, if the problem is sure to take that."""
        return self

    def preconditioner(self) -> Callable[[Tensor], Tensor] | None:
        """The problem's own preconditioner, if it has one."""
        return None

    def factors(self, tolerance: float) -> list[cholesky.Factor]:
        """Incomplete Cholesky factors of each item's W."""
        raise ValueError('only a sum of terms can be assembled: use preconditioner="jacobi"')

    def shortcut(self, dtype: torch.dtype) -> Tensor | None:
        """A step that should fit the data roughly, if the problem knows one."""
        return None

    def staged(self, stage: int | None) -> Self:
        """The surrogate of another continuation step, at the same point."""
        return self

    def total(self, share: Tensor) -> Tensor:
        """The whole of a sum over x."""
        return collectives.total(share, self.shared)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.total(vectors.dot(a, b))

    # A problem that can do better along a direction, from its images, overrides the rest.
    def images(self, direction: Tensor) -> Images:
        return [direction]

    def moved(self, x: Tensor, images: Images, length: Tensor) -> Self:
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

    def state(self) -> list[list[Tensor]]:
        """What updates have accumulated, so that a checkpoint continues exactly."""
        return []

    def restored(self, state: list[list[Tensor]]) -> Self:
        return self

    def refreshed(self, items: Tensor) -> Self:
        """This point, with the drift removed from some items and the others untouched."""
        fresh = self.at(self.x)
        if certainly(items):
            return fresh
        state = [
            [torch.where(vectors.spread(items, a), a, b) for a, b in zip(*pair, strict=True)]
            for pair in zip(fresh.state(), self.state(), strict=True)
        ]
        return self.restored(state)


class UserPoint(Point):
    """Adapts a function that returns a `Surrogate`."""

    def __init__(self, function: Callable[[Tensor], Surrogate], x: Tensor) -> None:
        self._function, self._shape = function, x.shape
        self._given = given = with_autograd(lambda: function(_ordinary(x)))  # It may well use it.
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

    @cached_property
    def value(self) -> Tensor:
        return self._given.value.detach().double().reshape(-1)

    @cached_property
    def gradient(self) -> Tensor:
        return self._given.gradient.detach().to(self.x.dtype).reshape(self.x.shape)

    def _flat(self, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def apply(v: Tensor) -> Tensor:
            out = with_autograd(
                lambda: function(_ordinary(v.to(self.x.dtype).reshape(self._shape)))
            )
            return out.detach().to(v.dtype).reshape(v.shape)

        return apply

    def probe(self, v: Tensor) -> Probe:
        product = self._flat(self._given.curvature)(v)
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

    def preconditioner(self) -> Callable[[Tensor], Tensor] | None:
        given = self._given.preconditioner
        return None if given is None else self._flat(given)

    def at(self, x: Tensor) -> Self:
        return type(self)(self._function, x.reshape(self._shape))


def _ordinary(x: Tensor) -> Tensor:
    return x.clone() if x.is_inference() else x.detach()
