"""Sparse source localization: example 15 of Beck and Pan (2018)."""

import dataclasses
from functools import partial
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..solvers.result import Result
from ..solvers.stopping import Stationarity
from . import separable
from .compositions import composed
from .dual import Components, Dual, onto_simplices
from .model import Model, minimize

_PROXIMAL = 0.1  # η, which makes the tangents of the concave components strongly convex.


def localize(
    anchors: Tensor | ArrayLike,
    ranges: Tensor | ArrayLike,
    x0: Tensor | None = None,
    **options: Any,
) -> Result:
    """The point that minimizes Σ |‖x − anchor‖² − range²|, which a few wrong ranges hardly move.

    >>> anchors = torch.tensor([[0.0, 0], [8, 0], [0, 6], [8, 6], [4, 8]])
    >>> tq.composite.localize(anchors, [5, 5, 5, 5, 20]).x.round(decimals=2)
    tensor([4., 3.])

    Args:
        anchors: `(..., anchors, dimensions)`. Leading dimensions are a batch.
        ranges: `(..., anchors)`; NaN where there is no measurement.
        x0: The start; by default the anchors' centroid. The objective is not convex.
        **options: For `minimize`.
    """
    a = torch.as_tensor(anchors)
    dtype = a.dtype if a.is_floating_point() else torch.get_default_dtype()
    a = a.double()  # The squared ranges cancel, which leaves too little of single precision.
    r = torch.as_tensor(ranges, dtype=a.dtype, device=a.device)
    if a.ndim < 2 or r.shape[-1:] != a.shape[-2:-1]:
        raise ValueError(
            f"anchors of shape {tuple(a.shape)} and ranges of shape {tuple(r.shape)} do not match: "
            "they are (..., anchors, dimensions) and (..., anchors)"
        )
    if not a.isfinite().all() or (r < 0).any() or r.isinf().any():
        raise ValueError("anchors must be finite and ranges nonnegative; mark a missing one NaN")
    a, r = torch.broadcast_tensors(a, r[..., None])
    heard, r = ~r.isnan(), r[..., 0].nan_to_num(0)
    if (heard[..., 0].sum(-1) <= a.shape[-1]).any():
        raise ValueError(f"a source in {a.shape[-1]} dimensions needs {a.shape[-1] + 1} ranges")
    dual = Dual(partial(onto_simplices, size=2))

    def majorizer(x: Tensor) -> Model:
        offsets = (x[..., None, :] - a) * heard
        errors = offsets.square().sum(-1) - r**2
        above = torch.stack([2 * offsets, heard.to(x.dtype)])
        below = torch.stack([-2 * offsets, _PROXIMAL * above[1]])
        values = torch.stack([errors, -errors], -1).flatten(-2)
        coefficients = torch.stack([above, below], -2).flatten(-3, -2)
        return composed(x, Components(values, coefficients, separable.limits_of(None, x)), 2, dual)

    start = a.mean(-2) if x0 is None else x0.to(a).expand_as(a[..., 0, :])
    result = minimize(majorizer, start, **{"stop": Stationarity(1e-3), **options})
    return dataclasses.replace(result, x=result.x.to(dtype), objective=result.objective.to(dtype))
