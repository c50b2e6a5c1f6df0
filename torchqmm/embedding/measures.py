"""How good an embedding is, and how far two are apart."""

from collections.abc import Iterator
from typing import Literal

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..kernels import pairs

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
        dissimilarities: A square matrix.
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
    """Some pairs at a time, in float64: d, w, and the distances in each embedding."""
    D = torch.as_tensor(dissimilarities).detach()
    points = [torch.as_tensor(x).detach().to(D.device, torch.float64) for x in embeddings]
    if any(x.ndim != 2 or D.shape != (len(x), len(x)) for x in points):
        raise ValueError(
            f"dissimilarities of shape {tuple(D.shape)} do not suit embeddings of shape "
            f"{[tuple(x.shape) for x in points]}: they are (n, n) and (n, dimensions)"
        )
    if isinstance(weights, str) and weights != "relative":
        raise ValueError(f"weights must be a matrix, None or 'relative', not {weights!r}")
    W = None if isinstance(weights, str) else torch.as_tensor(1.0 if weights is None else weights)
    for block in pairs.row_blocks(len(D), len(D)):
        d = D[block].double()
        w = d**-2 if W is None else W.expand_as(D)[block].to(d)
        kept = (d.isfinite() & w.isfinite()).triu(block.start + 1)
        yield [d[kept], w[kept], *(pairs.distances(x[block], x)[kept] for x in points)]
