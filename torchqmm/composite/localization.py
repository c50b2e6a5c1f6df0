"""Sparse source localization: example 15 of Beck and Pan (2018)."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..solvers.result import Result
from ..tensors import as_floats
from . import separable
from .compositions import composed
from .dual import Components, Dual, onto_simplices
from .model import Model, minimize

_PROXIMAL = 0.1  # The least η, which makes the concave components' tangents strongly convex.


def localize(
    anchors: Tensor | ArrayLike,
    ranges: Tensor | ArrayLike,
    x0: Tensor | ArrayLike | None = None,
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
        **options: As for `minimize`.
    """
    like = as_floats(anchors, "anchors")
    # The squared ranges cancel, which would leave too little of single precision.
    a, r = like.detach().double(), as_floats(ranges, "ranges").detach().to(like.device).double()
    if a.ndim < 2 or r.shape[-1:] != a.shape[-2:-1]:
        raise ValueError(
            f"anchors of shape {tuple(a.shape)} and ranges of shape {tuple(r.shape)} do not match: "
            "they are (..., anchors, dimensions) and (..., anchors)"
        )
    if not a.isfinite().all() or (r < 0).any() or r.isinf().any():
        raise ValueError("anchors must be finite and ranges nonnegative; mark a missing one NaN")
    a, r = torch.broadcast_tensors(a, r[..., None])
    heard, r = ~r.isnan(), r[..., 0]
    if (heard[..., 0].sum(-1) <= a.shape[-1]).any():
        raise ValueError(f"a source in {a.shape[-1]} dimensions needs {a.shape[-1] + 1} ranges")
    centre = (a * heard).sum(-2) / heard.sum(-2)
    start = (
        centre + _beside((a - centre[..., None, :]) * heard)
        if x0 is None
        else as_floats(x0, "x0").to(a).expand_as(centre)
    )
    result = minimize(_majorizer(a, r.nan_to_num(0), heard), start, **options)
    x, objective = result.x.to(like), result.objective.to(like)
    return dataclasses.replace(result, x=x, objective=objective)


def _beside(anchors: Tensor) -> Tensor:
    """An offset from the plane of the centred anchors, if they lie in one; otherwise zero.

    No step would leave that plane.
    """
    _, sizes, axes = torch.linalg.svd(anchors, full_matrices=False)
    flat = sizes[..., -1:] <= 1e-6 * sizes[..., :1]
    if flat.any():
        warnings.warn(
            "the anchors lie in one line or plane, so the source's mirror image fits as well: "
            "give an x0 on the right side",
            stacklevel=3,
        )
    return flat * sizes[..., :1] * axes[..., -1, :] / 10


def _majorizer(anchors: Tensor, ranges: Tensor, heard: Tensor) -> Callable[[Tensor], Model]:
    dual = Dual(partial(onto_simplices, size=2))
    middle = (heard[..., 0].sum(-1, keepdim=True) // 2).clamp(min=anchors.shape[-1])

    def model(x: Tensor) -> Model:
        offsets = (x[..., None, :] - anchors) * heard
        errors = offsets.square().sum(-1) - ranges**2
        # With η in step with the typical error, the dual is well conditioned at any level of noise.
        typical = errors.abs().where(heard[..., 0], torch.inf).sort().values.gather(-1, middle)
        spread = offsets.square().sum(-1).mean(-1, keepdim=True)
        eta = _PROXIMAL * (spread / typical).clamp(1, 1e12)[..., None] * heard
        above = torch.stack([2 * offsets, eta.maximum(heard.to(eta))])
        below = torch.stack([-2 * offsets, eta])
        values = torch.stack([errors, -errors], -1).flatten(-2)
        coefficients = torch.stack([above, below], -2).flatten(-3, -2)
        return composed(x, Components(values, coefficients, separable.limits_of(None, x)), 2, dual)

    return model
