"""Terms on any smooth function."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ..operators.parts import OnParts
from ..operators.shapes import Shape
from ..operators.smooth_function import SmoothFunction
from ..tensors import unmasked
from .coefficients import Coefficient
from .nonlinear_parts import FlatNonlinear
from .potentials.base import Potential
from .terms import Term


class Nonlinear(Term):
    """Σ weight · θ(|function(x) − data|), for any smooth function that is written in torch.

    Its curvature is Gauss and Newton's, from autograd, with a damping that is raised until the
    surrogate lies above f at the step taken. So f never rises, but it may have several minima:
    give `solve` a start.

    >>> times = torch.arange(1.0, 5.0)
    >>> decay = tq.Nonlinear(lambda x: x[0] * (-x[1] * times).exp(), (2,), 3 * (-times / 2).exp())
    >>> tq.solve(decay, torch.ones(2)).x.round(decimals=3)
    tensor([3.0000, 0.5000])

    Args:
        function: A function or a module. It takes one x or, which is faster for a batch, several
            along a first axis; it is tried on a few made-up inputs to see which.
        shape: The shape of one x, which may be real or complex.
        data: Shaped like the function's output, after any batch dimensions; `None` for zero.
        potential: θ; by default `Square()`.
        weight: As for a `Term`.
        group_dims: How many leading output dimensions share one norm.
        batched: Whether the function takes a batch, if the trial cannot tell.
        batch: If the function holds a tensor for each item, their number or their dimensions.
    """

    operator: SmoothFunction

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        data: Tensor | ArrayLike | None = None,
        potential: Potential | None = None,
        weight: Coefficient = 1.0,
        *,
        group_dims: int = 0,
        batched: bool | None = None,
        batch: Sequence[int] | int = (),
    ) -> None:
        like = None if data is None else unmasked(data, "data", real=False)[0]
        operator = SmoothFunction(function, shape, like, batched, batch)
        if like is not None and operator.gives_numbers:
            data = data[..., None] if np.ma.isMaskedArray(data) else like[..., None]
        super().__init__(operator, data, potential, weight, group_dims=group_dims)

    def asks_for_complex(self) -> bool:
        return self.operator.takes_only_complex


class Smooth(Term):
    """function(x), which is one number for each item, such as a network's that regularizes.

    It has no curvature but a damping, which is raised until the surrogate lies above f at the step
    taken. For a weight, multiply the term by a number or a tensor.

    >>> f = tq.Term(tq.Identity((2,)), [1.0, -3.0]) + tq.Smooth(lambda x: 2 * x.exp().sum(-1), (2,))
    >>> tq.solve(f).x.round(decimals=3).abs()
    tensor([0.0000, 3.0470], dtype=torch.float64)

    Args:
        function: A function or a module, which is called as that of a `Nonlinear` term is.
        shape: The shape of one x, which may be real or complex.
        batched: Whether the function takes a batch, if that cannot be found out.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        *,
        batched: bool | None = None,
    ) -> None:
        operator = SmoothFunction(function, shape, batched=batched, scalar=True)
        if operator.gives_complex:
            raise TypeError("the function of a Smooth term must give real numbers: take .real")
        super().__init__(operator)
        self._takes_only_complex = operator.takes_only_complex

    def asks_for_complex(self) -> bool:
        return self._takes_only_complex

    def costs_at(self, x: Tensor, step: int | None) -> Tensor:
        costs = self.predict(x)
        return self.weight_at(costs, step) * costs

    def real_term(self, like: Tensor, complex_x: bool) -> Term:
        if not complex_x:
            return self
        term = self.with_factor(1.0)
        term.operator = OnParts(self.operator, complex_input=True)
        return term

    def flattened(self, batch: Shape, like: Tensor) -> FlatNonlinear:
        given = self.operator, None, self.potential, self.flat_weight(), None
        return FlatNonlinear(*given, (), batch, like).examined(like, is_scalar=True)
