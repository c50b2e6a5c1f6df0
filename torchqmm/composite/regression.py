"""The lasso, on any linear operator."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..objectives.terms import Term
from ..operators.base import LinearOperator
from ..solvers.bounds import Bounds, Box
from ..solvers.result import Result
from ..solvers.solve import translated
from ..solvers.stopping import Stationarity
from ..tensors import as_floats
from .alternating import Penalty, proximal_gradient


def lasso(
    operator: LinearOperator,
    data: Tensor,
    weight: float | Tensor,
    x0: Tensor | None = None,
    *,
    bounds: Bounds | None = None,
    **options: Any,
) -> Result:
    """Minimize ‖A x − data‖² + Σ weight · |x|. See `palm` for the options.

    For m data, scikit-learn's `alpha` is `weight / (2 m)`. The steps in the history are those of
    x times the norms of A's columns.

    >>> tq.composite.lasso(tq.Identity((2,)), torch.tensor([3.0, 0.5]), 2.0).x.round(decimals=3)
    tensor([2., 0.])
    """
    fit = Term(operator, data)
    zero = fit.zero_start()
    start = zero if x0 is None else zero + as_floats(x0, "x0").to(zero)
    # Solving for x over these units gives each column of A a norm of one.
    diagonal = operator.gram_diagonal(zero.new_ones(operator.out_shape)).detach()
    units = torch.where(diagonal > 0, diagonal.rsqrt(), 1)
    box = Box(bounds or (None, None), tuple(start.shape), start)
    l1 = Penalty.l1(as_floats(weight, "weight").to(zero) * units)
    penalty = Penalty(
        l1.cost, lambda v, t: l1.prox(v, t).clamp(box.lower / units, box.upper / units)
    )

    def unscaled(z: Tensor) -> Tensor:
        return box.clamp(units * z)

    if "lipschitz" in options:
        raise TypeError("lasso finds its own step: to set one, use proximal_gradient")
    options["callback"] = translated(options.get("callback"), x=unscaled)
    options.setdefault("stop", Stationarity(1e-6))  # A good fit is a small part of the decrease.
    result = proximal_gradient(lambda z: fit(units * z), penalty, start / units, **options)
    return dataclasses.replace(result, x=unscaled(result.x))
