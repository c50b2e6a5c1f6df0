"""Nonnegative matrix factorization by PALM."""

from functools import partial
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..kernels.algebra.vectors import largest
from ..solvers.stopping import Stationarity, require_count
from ..tensors import as_floats
from .alternating import Blocks, Penalty, palm

_MARGIN = 1.01  # For a nonconvex constraint, PALM needs a step strictly under 1 / Lipschitz.


def nmf(
    matrix: Tensor | ArrayLike,
    rank: int,
    *,
    nonzeros: tuple[int | None, int | None] = (None, None),
    x0: tuple[Tensor, Tensor] | None = None,
    **options: Any,
) -> Blocks:
    """Find nonnegative X and Y, in `result.blocks`, that minimize ‖matrix − X Y‖² / 2.

    The gradient in X is (X Y − matrix) Yᵀ, whose Lipschitz constant is ‖Y Yᵀ‖₂; in Y it is ‖XᵀX‖₂.

    >>> X, Y = tq.composite.nmf(torch.tensor([[1.0, 2.0], [3.0, 6.0]]), rank=1).blocks
    >>> (X @ Y).round(decimals=3)
    tensor([[1., 2.],
            [3., 6.]])

    Args:
        matrix: `(..., rows, columns)`. Leading dimensions are a batch.
        rank: The columns of X, and the rows of Y.
        nonzeros: The most that X, and that Y, may have.
        x0: A start for X and Y; by default the positive parts of the leading singular vectors.
        **options: As for `palm`.
    """
    A = as_floats(matrix, "the matrix").detach()
    if A.ndim < 2 or not A.isfinite().all():
        raise ValueError(f"nmf takes a finite matrix; this has shape {tuple(A.shape)}")
    require_count(rank, "rank", 1)
    if rank > min(A.shape[-2:]):
        raise ValueError(f"rank {rank} exceeds a side of the matrix, {tuple(A.shape[-2:])}")
    if not isinstance(nonzeros, tuple | list) or len(nonzeros) != 2:
        raise ValueError(f"nonzeros must be a pair, such as (None, 20), not {nonzeros}")
    for most in nonzeros:
        require_count(rank if most is None else most, "nonzeros", rank)
    shapes = [(*A.shape[:-1], rank), (*A.shape[:-2], rank, A.shape[-1])]
    start = (
        _singular_start(A, rank, nonzeros) if x0 is None else [as_floats(x, "x0").to(A) for x in x0]
    )
    if [factor.shape for factor in start] != shapes:
        raise ValueError(f"x0 must be two factors, of shapes {shapes[0]} and {shapes[1]}")

    def lipschitz(block: int, X: Tensor, Y: Tensor) -> Tensor:
        return _MARGIN * torch.linalg.eigvalsh(X.mT @ X if block else Y @ Y.mT)[..., -1]

    return palm(
        lambda X, Y: (X @ Y - A).square().sum((-2, -1)) / 2,
        [Penalty.constraint(partial(_project, most=most)) for most in nonzeros],
        start,
        **{"lipschitz": lipschitz, "stop": Stationarity(1e-4), **options},
    )


def _project(factor: Tensor, most: int | None) -> Tensor:
    flat = factor.clamp(min=0).flatten(-2)
    if most is not None and most < flat.shape[-1]:
        flat = largest(flat, most, -1)
    return flat.reshape(factor.shape)


def _singular_start(A: Tensor, rank: int, nonzeros: tuple[int | None, int | None]) -> list[Tensor]:
    """Start from the larger of the positive and the negative part of each singular pair.

    This is NNDSVD (Boutsidis and Gallopoulos, 2008).
    """
    U, sizes, Vh = torch.linalg.svd(A, full_matrices=False)
    left, right = U.mT[..., :rank, :], Vh[..., :rank, :]

    def share(sign: int) -> Tensor:
        return (sign * left).relu().norm(dim=-1) * (sign * right).relu().norm(dim=-1)

    gains = (torch.where(share(1) >= share(-1), 1, -1) * sizes[..., :rank].sqrt())[..., None]
    # Each component gets its share of the nonzeros, or the first would take them all.
    X, Y = (
        _project((gains * side)[..., None], most and most // rank)[..., 0]
        for side, most in zip((left, right), nonzeros, strict=True)
    )
    return [X.mT, Y]
