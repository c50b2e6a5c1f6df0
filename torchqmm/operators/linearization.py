"""The derivatives of a smooth function at one point, from autograd."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.algebra.vectors import dot, ratio, spread
from ..kernels.runtime.dispatch import with_autograd
from ..tensors import detached, random_like

Function = Callable[[Tensor], Tensor]
_MISMATCH = 0.1  # Two derivatives that differ by more than this are not the same one.


class Linearization:
    """A function of real tensors with one batch dimension, near x. J is its Jacobian there.

    The function is evaluated once, and every product goes back through that graph.

    Args:
        twice: Whether autograd can differentiate its backward pass. If not, differences stand in.

    Attributes:
        value: The function at x.
    """

    def __init__(self, function: Function, x: Tensor, twice: bool = True) -> None:
        self._function, self._twice = function, twice
        self._x, self._y = with_autograd(lambda: _evaluated(function, x))
        if not self._y.requires_grad:
            raise TypeError("autograd cannot follow the function: write all of it in torch")
        self.value = self._y.detach()
        self._adjoint_graph: tuple[Tensor, Tensor] | None = None  # Jᵀ u, and u.

    def adjoint(self, u: Tensor, prepares_forward: bool = False) -> Tensor:
        """Jᵀ u. If it `prepares_forward`, it keeps the graph that `forward` goes back through."""
        if not (prepares_forward and self._twice):
            return _pulled(self._y, self._x, u)

        def graph() -> tuple[Tensor, Tensor]:
            variable = detached(u).requires_grad_()
            return _pulled(self._y, self._x, variable, create_graph=True), variable

        self._adjoint_graph = with_autograd(graph)
        return self._adjoint_graph[0].detach()

    def forward(self, v: Tensor) -> Tensor:
        """J v. It is the gradient of ⟨Jᵀ u, v⟩ in u."""
        if not self._twice:
            return self.difference(self._function, v).contiguous()
        if self._adjoint_graph is None:
            self.adjoint(torch.zeros_like(self.value), prepares_forward=True)
        assert self._adjoint_graph is not None
        return _pulled(*self._adjoint_graph, v)

    def second(self, u: Tensor) -> Function:
        """The product with the Hessian of ⟨u, function(x)⟩."""
        if not self._twice:
            return lambda v: self.difference(
                lambda x: Linearization(self._function, x).adjoint(u), v
            )
        gradient = with_autograd(lambda: _pulled(self._y, self._x, u.clone(), create_graph=True))
        return lambda v: _pulled(gradient, self._x, v)

    def difference(self, function: Function, v: Tensor, stretch: float = 1) -> Tensor:
        """The central difference of a function along v."""
        x = self._x.detach()
        squares = dot(x, x)
        size = squares.where(squares > 0, x[0].numel())
        step = (stretch * torch.finfo(x.dtype).eps ** (1 / 3) * ratio(size, dot(v, v)).sqrt()).to(x)
        with torch.no_grad():
            change = function(x + spread(step, v) * v) - function(x - spread(step, v) * v)
        return change * spread(ratio(torch.ones_like(step), 2 * step), change)

    def examine(self) -> bool:
        """Find out whether autograd can differentiate the backward pass, and go by that from now.

        If autograd has even the first derivative wrong, as where a part is detached, this warns.
        """
        v = random_like(self._x) * self._x.detach()
        u = self.difference(self._function, v).nan_to_num(0, 0, 0)
        slope, size = dot(self.adjoint(u, prepares_forward=True), v), dot(u, u)
        if ((slope - size).abs() > _MISMATCH * size).all() and self._is_sound(u, v).all():
            warnings.warn(
                "autograd's derivative of the function is not its true one, so the solver may stop "
                "short of the minimum: compute all of it in torch, and detach nothing",
                stacklevel=2,
            )
        try:
            image = self.forward(v)
            scale = (dot(image, image) * size).sqrt().maximum(slope.abs())
            self._twice = not ((dot(image, u) - slope).abs() > 1e-3 * scale).any()
        except RuntimeError:  # Torch has no second derivative of one of its steps.
            self._twice = False
        return self._twice

    def _is_sound(self, difference: Tensor, v: Tensor) -> Tensor:
        """Whether it stands well above the rounding, and a shorter and a longer one agree."""
        size, eps = dot(difference, difference), torch.finfo(v.dtype).eps
        sound = size > 1e5 * eps ** (4 / 3) * dot(self.value, self.value)
        for stretch in (0.25, 4):
            error = self.difference(self._function, v, stretch) - difference
            sound &= dot(error, error) < 1e-4 * size
        return sound


def nearby(x: Tensor) -> Tensor:
    """A point near x, so that a function is defined there, but with no zero and no symmetry."""
    noise = random_like(x).abs() / 100
    return torch.where(x == 0, noise, x * (1 + noise))


def _evaluated(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    x = detached(x).requires_grad_()
    return x, function(x)


def _pulled(out: Tensor, source: Tensor, cotangent: Tensor, create_graph: bool = False) -> Tensor:
    """The gradient of ⟨out, cotangent⟩ in `source`, which is zero if it does not depend on that."""
    if not out.requires_grad:
        return torch.zeros_like(source)
    cotangent = cotangent.to(out.dtype).expand_as(out)
    found = torch.autograd.grad(out, source, cotangent, True, create_graph, materialize_grads=True)
    return found[0].contiguous()
