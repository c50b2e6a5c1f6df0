"""Incomplete Cholesky factors with a drop tolerance, on the CPU.

SciPy has only an incomplete LU, which is not symmetric, and the maintained packages are GPL.
"""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..runtime.jit import jit

Factor = list[Tensor]
"""Scales s and a lower triangle L by columns, with W ≈ (L Lᵀ) / (s sᵀ)."""

_MOST_FILL = 8  # The factor may have so many times the entries of the matrix.
_DONE, _FAILED_PIVOT, _OUT_OF_ROOM = range(3)


def factor(matrix: scipy.sparse.sparray, tolerance: float) -> Factor:
    """Factor a symmetric positive semidefinite matrix, scaled to a unit diagonal.

    Only the lower triangle is read. Entries of L under `tolerance` are dropped. If a pivot then
    fails, it starts again with a larger multiple of the identity added (Manteuffel's shift), which
    always succeeds in the end. If L outgrows its room, the tolerance is raised.
    """
    diagonal = matrix.diagonal()
    if not np.isfinite(matrix.sum()):  # The solver is about to report that; any factor will do.
        return factor(scipy.sparse.eye_array(len(diagonal)), tolerance)
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1))
    lower = scipy.sparse.tril(matrix, -1, "csc").astype(np.float64)
    lower.data *= scales[lower.indices] * scales.repeat(np.diff(lower.indptr))
    shift, room = 0.0, _MOST_FILL * (lower.nnz + len(scales))
    starts, rows, values = (
        np.zeros(len(scales) + 1, np.int64),
        np.empty(room, np.int64),
        np.empty(room),
    )
    while outcome := _factor(
        lower.indptr, lower.indices, lower.data, shift, tolerance, starts, rows, values
    ):
        if outcome == _FAILED_PIVOT:
            shift = max(4 * shift, 1e-3)
        else:
            tolerance = max(3 * tolerance, 1e-8)
    parts = scales, starts, rows[: starts[-1]], values[: starts[-1]]
    return [torch.tensor(part, device="cpu") for part in parts]


def solve(factors: list[Factor], rows: Tensor) -> Tensor:
    """The product of each row with the inverse of its factored matrix."""
    pairs = zip(factors, rows.flatten(1).cpu().double().numpy(), strict=True)
    solved = [_solve(*(part.cpu().numpy() for part in parts), row) for parts, row in pairs]
    return torch.from_numpy(np.stack(solved)).to(rows).view(rows.shape)


@jit
def _factor(
    given_starts: np.ndarray,
    given_rows: np.ndarray,
    given: np.ndarray,
    shift: float,
    tolerance: float,
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> int:
    """Run the left-looking factorization, column by column, and return how it ended."""
    n = len(starts) - 1
    column, seen, touched = np.zeros(n), np.full(n, -1), np.empty(n, np.int64)
    # Finished columns wait in a linked list for the row of their next entry, `cursor`.
    first, following, cursor = np.full(n, -1), np.full(n, -1), np.zeros(n, np.int64)
    for j in range(n):
        pivot, count = 1 + shift, 0
        for e in range(given_starts[j], given_starts[j + 1]):
            i = given_rows[e]
            column[i], seen[i], touched[count] = given[e], j, i
            count += 1
        k = first[j]
        while k >= 0:
            next_k, weight = following[k], values[cursor[k]]
            pivot -= weight * weight
            cursor[k] += 1
            for e in range(cursor[k], starts[k + 1]):
                i = rows[e]
                if seen[i] != j:
                    column[i], seen[i], touched[count] = 0, j, i
                    count += 1
                column[i] -= weight * values[e]
            if cursor[k] < starts[k + 1]:
                following[k], first[rows[cursor[k]]] = first[rows[cursor[k]]], k
            k = next_k
        if not pivot > 1e-8:
            return _FAILED_PIVOT
        root, kept, end = np.sqrt(pivot), 0, starts[j]
        for i in touched[:count]:
            touched[kept] = i
            kept += abs(column[i]) > tolerance * root
        if end + kept >= len(rows):
            return _OUT_OF_ROOM
        rows[end], values[end] = j, root
        for e, i in enumerate(np.sort(touched[:kept])):
            rows[end + 1 + e], values[end + 1 + e] = i, column[i] / root
        starts[j + 1], cursor[j] = end + 1 + kept, end + 1
        if kept:
            following[j], first[rows[end + 1]] = first[rows[end + 1]], j
    return _DONE


@jit
def _solve(
    scales: np.ndarray, starts: np.ndarray, rows: np.ndarray, values: np.ndarray, right: np.ndarray
) -> np.ndarray:
    y = right * scales
    for j in range(len(y)):
        y[j] /= values[starts[j]]
        for e in range(starts[j] + 1, starts[j + 1]):
            y[rows[e]] -= values[e] * y[j]
    for j in range(len(y) - 1, -1, -1):
        total = y[j]
        for e in range(starts[j] + 1, starts[j + 1]):
            total -= values[e] * y[rows[e]]
        y[j] = total / values[starts[j]]
    return y * scales
