"""The shares of the surrogate that `Nonlinear` and `Smooth` terms have.

Their curvature is no bound. A solver makes it one by damping: see `methods/backtracking.py`.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Self

import torch
from torch import Tensor

from ..kernels.algebra import vectors
from ..operators.linearization import Linearization, nearby
from .blocks import Blocks, Layout, find_layout
from .flat import FlatTerm, Later
from .parts import Adding, Part

_PROBES = 8  # So many random products estimate a diagonal,
_PROBE_VARIANCE = 0.28  # and leave this variance in its logarithm, as χ² does with so many terms.
_MOST_VALUES = 1 << 26  # The columns of a Jacobian are held at once if they have no more.
_MOST_KINDS = 16  # A first axis of up to this size may hold unknowns of different units.


class FlatNonlinear(FlatTerm):
    """A term on a smooth function, and what has been found out about that near the start.

    Attributes:
        is_scalar: Whether the function's output is the cost itself, as in a `Smooth` term.
        twice: Whether autograd gives its second derivatives.
        layout: The blocks of the Gauss-Newton curvature, if it has any.
    """

    is_scalar = False
    twice = True
    layout: Layout | None = None

    def examined(self, x: Tensor, is_scalar: bool = False) -> Self:
        """This term, after finding those out near x."""
        linear = Linearization(self.operator, x := nearby(x))
        self.is_scalar, self.twice = is_scalar, linear.examine()
        self.layout = None if is_scalar else find_layout(linear.forward, x)
        return self


class FunctionPart(Part):
    """A term on a smooth function. Nothing is updated along a line: each point evaluates it."""

    flat: FlatNonlinear
    blocks: Blocks | None = None

    @cached_property
    def linear(self) -> Linearization:
        return Linearization(self.flat.operator, self.x, self.flat.twice)

    @property
    def derivative(self) -> Tensor:
        """The derivative of the term with respect to the function's output."""
        raise NotImplementedError

    def product(self, v: Tensor) -> Tensor:
        """W v."""
        raise NotImplementedError

    @cached_property
    def gradient(self) -> Tensor:
        return self.linear.adjoint(self.derivative)

    def add_gradient(self, out: Tensor | None) -> Tensor:
        return self.or_zeros(out).add_(self.gradient)

    def probe(self, v: Tensor) -> tuple[Later, Adding]:
        product = (
            self.product(v := v.to(self.x.dtype)) if self.blocks is None else self.blocks.times(v)
        )
        return vectors.dot(product, v).clamp(min=0).clone, lambda out: self.or_zeros(out).add_(
            product
        )

    def inner(self, left: Tensor, right: Tensor) -> Later:
        return vectors.dot(self.probe(right)[1](None), left).clone

    def slope(self, image: Tensor) -> Later:
        return vectors.dot(self.gradient, image).clone


class NonlinearPart(FunctionPart):
    """With the Jacobian J of the residual, the curvature is Gauss and Newton's, W = JᵀQJ."""

    @cached_property
    def residual(self) -> Tensor:
        value, data = self.linear.value, self.flat.data
        return (value if data is None else value - data).contiguous()

    def norms(self) -> tuple[Later, bool]:
        if self.flat.grouped:
            return partial(vectors.squared_norms, self.residual, self.flat.grouped), False
        return self.residual.detach, True

    @property
    def derivative(self) -> Tensor:
        return self.q * self.residual

    @cached_property
    def gradient(self) -> Tensor:
        return self.linear.adjoint(self.derivative, prepares_forward=True)

    def product(self, v: Tensor) -> Tensor:
        return self.linear.adjoint(self.q * self.linear.forward(v))

    @cached_property
    def blocks(self) -> Blocks | None:  # type: ignore[override]
        if (layout := self.flat.layout) is None:
            return None
        if layout.rows * self.residual.numel() > _MOST_VALUES:
            return Blocks.of(self.product, layout, self.x)
        return Blocks.of_jacobian(self.linear.forward, self.q, layout, self.x)

    def diagonal(self) -> Tensor:
        if self.blocks is not None:
            return self.blocks.diagonal(self.x.shape).clamp(min=0)
        return self._estimated_diagonal

    @cached_property
    def _estimated_diagonal(self) -> Tensor:
        root, probes = self.q.sqrt(), vectors.signs(self.residual.shape[1:], self.x, _PROBES)
        squares = sum(self.linear.adjoint(root * z) ** 2 for z in probes)
        return _denoised(torch.as_tensor(squares) / _PROBES)

    def hessian(self) -> Callable[[Tensor], Tensor]:
        """It has the function's own curvature too, which W leaves out."""
        weigh, second = self.cost_hessian(self.residual), self.linear.second(self.derivative)

        def product(v: Tensor) -> Tensor:
            return self.linear.adjoint(weigh(self.linear.forward(v))) + second(v)

        layout = self.flat.layout
        return product if layout is None else Blocks.of(product, layout, self.x).times

    def data_size(self) -> Tensor | float:
        return 0.0 if self.flat.data is None else self._squares(self.flat.data)

    def misfit(self) -> Tensor:
        return self._squares(self.residual)

    def _squares(self, values: Tensor) -> Tensor:
        values = values.expand_as(self.residual)
        return vectors.weighted_dot(self.q, values, values)


class SmoothPart(FunctionPart):
    """It has no curvature of its own, so W is the identity times the usual size of its Hessian."""

    def computed_value(self) -> Tensor:
        return self._value

    @cached_property
    def _value(self) -> Tensor:
        return (self.derivative * self.linear.value).flatten(1).sum(1, dtype=torch.float64)

    def norms(self) -> tuple[Later, bool]:
        raise TypeError("a Smooth term has no residuals")

    @property
    def derivative(self) -> Tensor:
        return torch.ones_like(self.linear.value) * self.flat.weight(self.stage)

    def product(self, v: Tensor) -> Tensor:
        return self._size * v

    @cached_property
    def _size(self) -> Tensor:
        """The root mean square of the Hessian's eigenvalues. Its diagonal would be a worse guide:
        that passes through zero where the function is not convex."""
        z = next(vectors.signs(self.x.shape[1:], self.x, 1)).expand_as(self.x).contiguous()
        image = self.hessian()(z)
        size = (vectors.dot(image, image) / z[0].numel()).sqrt().nan_to_num(0, 0)
        return vectors.spread(size.to(self.x.dtype), self.x)

    def diagonal(self) -> Tensor:
        return self._size.expand_as(self.x).contiguous()

    def hessian(self) -> Callable[[Tensor], Tensor]:
        return self.linear.second(self.derivative)

    def misfit(self) -> Tensor:
        return torch.zeros_like(self.value)


def _denoised(diagonal: Tensor) -> Tensor:
    """Shrink an estimate's logarithm towards its mean, by as much of its spread as is noise.

    Where the true diagonal is even, the noise would be all that a preconditioner got from it.
    """
    kinds = diagonal.shape[1] if diagonal.ndim > 2 and diagonal.shape[1] <= _MOST_KINDS else 1
    rows = diagonal.reshape(len(diagonal), kinds, -1)
    logarithm = rows.log().where(rows > 0, math.nan)
    mean = logarithm.nanmean(2, keepdim=True)
    variance = (logarithm - mean).square().nanmean(2, keepdim=True)
    kept = (1 - _PROBE_VARIANCE / variance).clamp(min=0)
    return (mean + kept * (logarithm - mean)).exp().nan_to_num(0).view(diagonal.shape)
