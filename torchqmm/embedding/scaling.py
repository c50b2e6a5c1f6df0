"""Weighted metric multidimensional scaling."""

import dataclasses
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..kernels.graphs import pairs
from ..kernels.runtime import memory
from ..solvers.result import Result
from ..solvers.solve import translated
from ..tensors import as_floats
from .measures import Weights, symmetric_rows
from .problem import Stress
from .solving import checked_start, embed, unit_for


@torch.no_grad()
def mds(
    dissimilarities: Tensor | ArrayLike | None = None,
    dimensions: int = 2,
    *,
    points: Tensor | ArrayLike | None = None,
    weights: Weights = None,
    x0: Tensor | ArrayLike | None = None,
    pinned: Tensor | ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Points `result.x`, `(n, dimensions)`, that minimize `stress`. It is not differentiable.

    >>> x = tq.embedding.mds(torch.tensor([[0.0, 3, 4], [3, 0, 5], [4, 5, 0]])).x
    >>> torch.pdist(x).round(decimals=2)
    tensor([3., 4., 5.])

    Args:
        dissimilarities: A square matrix, NaN or infinite where missing. Its diagonal is ignored.
            Where (i, j) and (j, i) differ, their weighted mean is used; one triangle may be zero.
        dimensions: How many coordinates a point gets.
        points: `(n, features)`, whose Euclidean distances take the place of `dissimilarities`.
        weights: A nonnegative matrix; or `"relative"` for 1 / d², which favours small distances.
        x0: A warm start. Rows of NaN are placed to suit the others.
        pinned: A mask, or the indices, of the points that stay where `x0` has them.
        **options: `seed`; and `method`, `stop`, `max_iter`, `callback` and `progress` as for
            `solve`. `method="paper"` is PCG-QMM with incomplete Cholesky, from a random start.
    """
    D = _dissimilarities(dissimilarities, points)
    start, held = checked_start(x0, pinned, len(D), dimensions)
    stress, unit, gain = _stress(D, weights)
    del D
    options["callback"] = translated(options.get("callback"), objective=lambda value: gain * value)
    result = embed(stress, unit, dimensions, start, held, **options)
    history = dataclasses.replace(
        result.history,
        objective=gain * result.history.objective,
        gradient_norm=gain * result.history.gradient_norm,
    )
    objective, remaining = gain * result.objective, gain * result.remaining
    return dataclasses.replace(result, objective=objective, history=history, remaining=remaining)


def _dissimilarities(given: Tensor | ArrayLike | None, points: Tensor | ArrayLike | None) -> Tensor:
    if (given is None) == (points is None):
        raise ValueError("give either a matrix of dissimilarities or points=, and not both")
    matrix = as_floats(points, "points") if given is None else as_floats(given, "dissimilarities")
    if matrix.ndim != 2 or len(matrix) < 2 or (given is not None and len(matrix) != len(matrix.T)):
        raise ValueError(
            f"an array of shape {tuple(matrix.shape)} is no square matrix of two or more objects; "
            "give rows of features as points="
        )
    memory.require(
        4 * matrix.element_size() * len(matrix) ** 2,
        matrix.device,
        f"scaling {len(matrix):,} points",
        "use float32, or a sample of the points",
    )
    if given is not None:
        return matrix
    if not matrix.isfinite().all():
        raise ValueError("the points must be finite: give a matrix to leave some distances out")
    if matrix.shape[1] <= 16:
        return pairs.distances(matrix, matrix)
    # With many features, inner products are far faster; float64 and centring keep them accurate.
    centred, D = (
        matrix.double() - matrix.double().mean(0),
        matrix.new_empty(len(matrix), len(matrix)),
    )
    for block in pairs.row_blocks(len(D), len(D)):
        D[block] = torch.cdist(centred[block], centred)
    group = matrix.unique(dim=0, return_inverse=True)[1]
    return D.masked_fill_(group[:, None] == group, 0)


def _stress(D: Tensor, weights: Weights) -> tuple[Stress, float, float]:
    """The stress with lengths and weights near one, its unit of length, and that of its value."""
    n, relative = len(D), isinstance(weights, str)
    d, w = D.new_empty(n, n), D.new_empty(n, n)
    for block, *rows in symmetric_rows(D, weights):
        d[block], w[block] = rows
    if not d.any():
        raise ValueError("all dissimilarities are zero or missing, so there is nothing to embed")
    _require_connected(w)
    d /= (unit := unit_for(float(d.max())))
    if relative:
        if d.count_nonzero() < w.count_nonzero():
            raise ValueError("relative weights need positive dissimilarities: drop repeated points")
        return Stress(w, d.reciprocal_().mul_(w).nan_to_num_(0), n), unit, 1.0
    if weights is None and w.count_nonzero() == n * (n - 1):
        return Stress(d, d.new_ones(1, n), n), unit, unit**2
    roots = w.div_(heaviest := float(w.max())).sqrt_()
    return Stress(d.mul_(roots), roots, n), unit, heaviest * unit**2


def _require_connected(weights: Tensor) -> None:
    reached = frontier = torch.arange(len(weights), device=weights.device) == 0
    while frontier.any() and not reached.all():
        frontier = weights[frontier].any(0) & ~reached
        reached = reached | frontier
    if not reached.all():
        raise ValueError(
            f"no chain of known dissimilarities joins points 0 and {int(reached.byte().argmin())}"
            ", so nothing says where they lie: embed the groups apart"
        )
