"""Layers whose output is a minimizer."""

import math
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ..objectives.potentials.base import Potential
from ..objectives.potentials.catalogue import SmoothedIdentity
from ..operators.base import LinearOperator, require_operators
from ..operators.gradient import Gradient
from ..solvers.bounds import Bounds
from ..solvers.stopping import OuterRule, Stationarity
from ..tensors import is_tracing_graph
from .minimizing import LayerProblem, minimizer

Gradients = Literal["implicit", "unrolled"]
_WIDE = torch.float32, torch.float64, torch.complex64, torch.complex128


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

    def _minimize(
        self, operator: LinearOperator | None, data: Tensor, weights: Tensor | None, **prior: Any
    ) -> Tensor:
        if (operator := self.operator if operator is None else operator) is None:
            raise TypeError("give an operator, to the layer or with the call")
        require_operators(operator)
        problem = LayerProblem(
            operator,
            _widened(data),
            weights,
            bounds=self.bounds,
            is_unrolled=self.gradients == "unrolled",
            stop=self.stop,
            max_iter=self.max_iter,
            **prior,
        )
        return minimizer(problem)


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

    def forward(
        self,
        data: Tensor,
        x0: Tensor | None = None,
        data_weights: Tensor | None = None,
        *,
        operator: LinearOperator | None = None,
    ) -> Tensor:
        """Reconstruct from the warm start `x0`, if any. `operator` replaces the layer's."""
        prior = {"regularizer": self.regularizer, "potential": self.potential, "scale": self.scale}
        return self._minimize(operator, data, data_weights, start=x0, weight=self.weight, **prior)


class DataConsistency(_Minimizer):
    """(z, data) ↦ argmin ‖A x − data‖² + weight · ‖x − z‖²: the proximal step of MoDL.

    >>> layer = tq.nn.DataConsistency(tq.Identity((2,)), weight=3.0)
    >>> layer(torch.zeros(2), torch.tensor([4.0, 8.0])).detach().round()
    tensor([1., 2.])

    The arguments are those of `Reconstruction`. The operator may be left for the call.
    """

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
        weight = self.weight if weight is None else weight
        if isinstance(weight, float) and is_tracing_graph():  # Else each value needs a new graph.
            weight = weight * torch.ones((), dtype=torch.float64, device="cpu")
        return self._minimize(
            operator, data, data_weights, start=z, weight=weight, target=_widened(z)
        )


def _logarithm(value: float, name: str) -> nn.Parameter:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value}")
    return nn.Parameter(torch.tensor(math.log(value)))


def _widened(x: Tensor) -> Tensor:
    """Widen a tensor to at least float32. Any other array is left to `Term`."""
    if not isinstance(x, Tensor) or x.dtype in _WIDE:
        return x
    return x.to(torch.complex64) if x.is_complex() else x.float()
