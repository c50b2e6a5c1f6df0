"""Layers whose output is a minimizer."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor, nn

from ..kernels.runtime.dispatch import outside_compiler
from ..kernels.runtime.precision import full_precision
from ..objectives.potentials.base import Potential
from ..objectives.potentials.catalogue import SmoothedIdentity
from ..objectives.terms import Objective, Term
from ..operators.base import LinearOperator, misaligned
from ..operators.gradient import Gradient
from ..operators.identity import Identity
from ..solvers.bounds import Bounds
from ..solvers.layouts import real_problem
from ..solvers.solve import solve
from ..solvers.stopping import OuterRule, Stationarity
from ..solvers.unrolled import unrolled
from ..tensors import as_tensor

Gradients = Literal["implicit", "unrolled"]


class _Minimizer(nn.Module):
    """A layer that minimizes. Half-precision inputs, as from autocast, are solved in float32."""

    def __init__(
        self,
        operator: LinearOperator | None = None,
        *,
        weight: float = 1.0,
        bounds: Bounds | None = None,
        gradients: Gradients = "implicit",
        stop: OuterRule | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__()
        if gradients not in ("implicit", "unrolled") or (gradients == "unrolled" and not max_iter):
            raise ValueError('gradients must be "implicit", or "unrolled" with max_iter given')
        self.operator, self.log_weight = operator, _logarithm(weight, "weight")
        self.bounds, self.gradients = bounds, gradients
        self.stop, self.max_iter = stop or Stationarity(1e-4), max_iter

    @property
    def weight(self) -> Tensor:
        """The regularizer's weight. Its logarithm is what is learnt, so it stays positive."""
        return self.log_weight.exp()

    def _fit(self, operator: LinearOperator | None, data: Tensor, weights: Tensor | None) -> Term:
        if (operator := self.operator if operator is None else operator) is None:
            raise TypeError("give an operator, to the layer or with the call")
        return Term(operator, _widened(data), weight=1.0 if weights is None else weights)

    def _minimize(self, f: Objective, x0: Tensor | None) -> Tensor:
        zero, given = f.zero_start(), None if x0 is None else as_tensor(x0, "x0", real=False)
        batches = [batch for term in f.terms for batch in term.batch_shapes()]
        batches += [] if given is None else [tuple(given.shape[: -len(f.in_shape)])]
        if complaint := misaligned(*batches):
            raise ValueError(f"in this layer's operator and inputs, {complaint}")
        # Only a real unknown has bounds, whatever the data are.
        if any(bound is not None for bound in self.bounds or ()):
            zero = zero if given is not None and given.is_complex() else zero.real
        start = zero if given is None else given.to(zero.dtype) + zero
        with full_precision(zero):
            if self.gradients == "unrolled":
                real = real_problem(f, start, self.bounds)
                assert isinstance(real.f, Objective)
                return real.unpack(
                    unrolled(real.f, real.pack(start), self.max_iter or 0, self.bounds)
                )
            return solve(f, start, stop=self.stop, bounds=self.bounds, max_iter=self.max_iter).x


class Reconstruction(_Minimizer):
    """data ↦ argmin ‖A x − data‖² + weight · Σ θ(‖R x‖), for `(batch, channels, ...)` tensors.

    The weight, the scale and any parameters of the two operators are learnt. Channels are
    reconstructed independently, also those inside an operator from `Channels` or `from_deepinv`.

    >>> layer = tq.nn.Reconstruction(tq.Identity((8, 8)), weight=0.1)
    >>> layer(torch.rand(4, 3, 8, 8)).shape
    torch.Size([4, 3, 8, 8])

    Args:
        operator: The operator A.
        regularizer: The operator R; by default the gradient.
        potential: A class from `tq.potentials`, or any function from a scale to a potential.
        weight: The initial weight.
        scale: The initial scale of the potential.
        bounds: As in `solve`. With them the output is real, even if the data are complex.
        gradients: `"implicit"` needs no memory for the iterations, but needs them to converge.
            `"unrolled"` takes exactly `max_iter` steps of 3MG and differentiates through them.
        stop: By default `Stationarity(1e-4)`. The backward solve takes its tolerance too.
        max_iter: As in `solve`.
    """

    def __init__(
        self,
        operator: LinearOperator,
        regularizer: LinearOperator | None = None,
        potential: Callable[[Tensor], Potential] = SmoothedIdentity,
        *,
        weight: float = 1.0,
        scale: float = 0.01,
        bounds: Bounds | None = None,
        gradients: Gradients = "implicit",
        stop: OuterRule | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(
            operator,
            weight=weight,
            bounds=bounds,
            gradients=gradients,
            stop=stop,
            max_iter=max_iter,
        )
        if isinstance(potential, Potential):
            raise TypeError(
                "pass the potential's class, such as tq.potentials.Huber, and its scale apart"
            )
        if regularizer is None:
            image_axes = range(operator.channel_dims, len(operator.in_shape))
            regularizer = Gradient(operator.in_shape, dims=image_axes)
        self.regularizer = regularizer
        self.potential, self.log_scale = potential, _logarithm(scale, "scale")

    @property
    def scale(self) -> Tensor:
        return self.log_scale.exp()

    @outside_compiler
    def forward(
        self,
        data: Tensor,
        x0: Tensor | None = None,
        data_weights: Tensor | None = None,
        *,
        operator: LinearOperator | None = None,
    ) -> Tensor:
        """Reconstruct from the warm start `x0`, if any. `operator` replaces the layer's."""
        prior = Term(self.regularizer, None, self.potential(self.scale), self.weight)
        return self._minimize(self._fit(operator, data, data_weights) + prior, x0)


class DataConsistency(_Minimizer):
    """(z, data) ↦ argmin ‖A x − data‖² + weight · ‖x − z‖²: the proximal step of MoDL.

    >>> layer = tq.nn.DataConsistency(tq.Identity((2,)), weight=3.0)
    >>> layer(torch.zeros(2), torch.tensor([4.0, 8.0])).detach().round()
    tensor([1., 2.])

    The arguments are those of `Reconstruction`. The operator may be left for the call.
    """

    @outside_compiler
    def forward(
        self,
        z: Tensor,
        data: Tensor,
        data_weights: Tensor | None = None,
        *,
        operator: LinearOperator | None = None,
        weight: float | Tensor | None = None,
    ) -> Tensor:
        """`operator` and `weight` replace the layer's. A tensor weight broadcasts against z."""
        fit = self._fit(operator, data, data_weights)
        prior = Term(
            Identity(fit.in_shape), _widened(z), None, self.weight if weight is None else weight
        )
        return self._minimize(fit + prior, z)


def _logarithm(value: float, name: str) -> nn.Parameter:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value}")
    return nn.Parameter(torch.tensor(math.log(value)))


def _widened(x: Tensor) -> Tensor:
    """Widen a tensor to at least float32. Any other array is left to `Term`."""
    return x.to(torch.promote_types(x.dtype, torch.float32)) if isinstance(x, Tensor) else x
