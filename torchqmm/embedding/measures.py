"""How good an embedding is, and how far two are apart."""

from collections.abc import Iterator
from typing import Literal

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..kernels.graphs import pairs
from ..tensors import as_floats

Weights = Tensor | ArrayLike | Literal["relative"] | None


def stress(
    x: Tensor | ArrayLike,
    dissimilarities: Tensor | ArrayLike,
    weights: Weights = None,
    *,
    rescale: bool = False,
) -> float:
    """Σ_{i<j} wᵢⱼ (dᵢⱼ − ‖xᵢ − xⱼ‖)², over the pairs whose dissimilarity is finite.

    >>> tq.embedding.stress([[0.0], [3.0]], [[0.0, 2.0], [2.0, 0.0]], "relative")
    0.25

    Args:
        x: `(points, dimensions)`.
        dissimilarities: A square matrix, read as `mds` reads it.
        weights: A matrix; or `"relative"` for 1 / d², the stress of Kamada and Kawai.
        rescale: First scale x by the factor that makes the stress least.
    """
    gain = 1.0
    if rescale:
        rows = [
            torch.stack([w * d @ r, w * r @ r]) for d, w, r in _pairs(dissimilarities, weights, x)
        ]
        matched, spanned = torch.stack(rows).sum(0).tolist()
        gain = matched / spanned if spanned else 1.0
    return sum(float(w @ (d - gain * r) ** 2) for d, w, r in _pairs(dissimilarities, weights, x))


def tucker_distance(
    x: Tensor | ArrayLike, y: Tensor | ArrayLike, dissimilarities: Tensor | ArrayLike
) -> float:
    """One minus the cosine between two embeddings' distances, each divided by its dissimilarity.

    It is (14.7) of Robini et al. (2024): zero if they differ only by turning, mirroring, moving or
    scaling, and under about 1e-3 if they look the same.
    """
    rows = [
        torch.stack([w * r @ s, w * r @ r, w * s @ s])
        for _, w, r, s in _pairs(dissimilarities, "relative", x, y)
    ]
    both, first, second = torch.stack(rows).sum(0)
    if not first * second > 0:
        raise ValueError(
            "the Tucker distance is undefined if all of an embedding's points coincide"
        )
    return max(0.0, float(1 - both / (first * second).sqrt()))


def _pairs(
    dissimilarities: Tensor | ArrayLike, weights: Weights, *embeddings: Tensor | ArrayLike
) -> Iterator[list[Tensor]]:
    """Yield d, w and the distances in each embedding, in float64, for some pairs at a time."""
    D = as_floats(dissimilarities, "dissimilarities").detach()
    points = [as_floats(x, "x").detach().to(D.device, torch.float64) for x in embeddings]
    if any(x.ndim != 2 or D.shape != (len(x), len(x)) for x in points):
        raise ValueError(
            f"dissimilarities of shape {tuple(D.shape)} do not suit embeddings of shape "
            f"{[tuple(x.shape) for x in points]}: they are (n, n) and (n, dimensions)"
        )
    for block, d, w in symmetric_rows(D, weights):
        d, w = d.double(), w.double()
        w = w / d**2 if isinstance(weights, str) else w
        kept = ((w > 0) & w.isfinite()).triu(block.start + 1)
        yield [d[kept], w[kept], *(pairs.distances(x[block], x)[kept] for x in points)]


def symmetric_rows(D: Tensor, weights: Weights) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yield blocks of rows of the dissimilarities and weights, each pair's two entries merged.

    What is missing has weight zero. Relative weights are left to the caller, and count as one.
    """
    if isinstance(weights, str) and weights != "relative":
        raise ValueError(f"weights must be a matrix, None or 'relative', not {weights!r}")
    W = None if isinstance(weights, str | None) else as_floats(weights, "weights").detach().to(D)
    if W is not None and W.shape != D.shape:
        raise ValueError(f"weights must have shape {tuple(D.shape)}, not {tuple(W.shape)}")
    if len(D) > 2 and not (D[0, 1:].any() and D[1:, 0].any()):
        # A triangle of zeros has just been left out.
        empty = [not side.triu(1).any() for side in (D, D.T)]
        D = D + D.T if empty[0] != empty[1] else D
    for block in pairs.row_blocks(len(D), len(D)):
        both = torch.stack([D[block], D.T[block]])
        known = both < torch.inf
        known.diagonal(block.start, 1, 2).fill_(False)
        shares = (
            known.to(D.dtype) if W is None else torch.stack([W[block], W.T[block]]).where(known, 0)
        )
        if not ((shares == 0) | (shares > 0) & (shares < torch.inf) & (both >= 0)).all():
            raise ValueError("dissimilarities and weights must be nonnegative, and weights finite")
        total = shares.sum(0)
        d = ((both.nan_to_num(0, 0, 0) * shares).sum(0) / total).nan_to_num(0)
        yield block, d, total / known.sum(0).clamp(min=1)
