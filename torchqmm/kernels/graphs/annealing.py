"""Stochastic descent on the stress of `pairs`, one diagonal of the matrices at a time.

It is the pairwise relaxation of Zheng, Pawar and Goodman (2019), reordered so that it vectorizes:
diagonal s pairs each point i with point i + s, and all those pairs are relaxed together.
"""

import numpy as np

from ..runtime.jit import jit
from ..runtime.threads import run_range

_ROWS = 16  # Rows of a matrix that are read together, so that they stay in the cache.


def by_diagonals(matrix: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Rearrange a matrix so that row s holds the entries (order[i], order[i + s]), cyclically.

    A single row stays as it is.
    """
    if len(matrix) == 1:
        return matrix
    out = np.empty((len(order) // 2 + 1, len(order)), matrix.dtype)
    run_range(_skew, -(-len(order) // _ROWS), out.size, matrix, np.tile(order, 2), out)
    return out


def relax(
    starts: np.ndarray, a: np.ndarray, b: np.ndarray, shifts: np.ndarray, rates: np.ndarray
) -> None:
    """Move each pair in place by `min(rate · b², 1)` of its error, for each of several starts."""
    work = shifts.size * starts.shape[2]
    run_range(_relax, len(starts), work, starts, a, b, shifts, rates.astype(starts.dtype))


def relax_reference(
    starts: np.ndarray, a: np.ndarray, b: np.ndarray, shifts: np.ndarray, rates: np.ndarray
) -> None:
    for x, some in zip(starts, shifts, strict=True):
        for shift, rate in zip(some, rates, strict=True):
            differences, roots = np.roll(x, -shift, 1) - x, b[shift % len(b)]
            r = np.linalg.norm(differences, axis=0)
            share = (a[shift % len(a)] - roots * r) * rate * roots / np.maximum(rate * roots**2, 1)
            moves = share / (2 * r) * differences
            x += np.roll(moves, shift, 1) - moves


@jit
def _skew(start: int, stop: int, matrix: np.ndarray, twice: np.ndarray, out: np.ndarray) -> None:
    for block in range(start, stop):
        for shift in range(len(out)):
            for i in range(_ROWS * block, min(_ROWS * (block + 1), out.shape[1])):
                out[shift, i] = matrix[twice[i], twice[i + shift]]


@jit
def _relax(
    start: int,
    stop: int,
    starts: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    shifts: np.ndarray,
    rates: np.ndarray,
) -> None:
    _, dimensions, n = starts.shape
    one, c, moves = starts.dtype.type(1), np.empty(n, starts.dtype), np.empty_like(starts[0])
    for attempt in range(start, stop):
        x = starts[attempt]
        for turn in range(len(rates)):
            shift, rate = shifts[attempt, turn], rates[turn]
            targets, roots = a[shift % len(a)], b[shift % len(b)]
            c[:] = np.finfo(starts.dtype).tiny
            for k in range(dimensions):
                here, move, ahead, wrapped = x[k], moves[k], x[k, shift:], moves[k, n - shift :]
                last = x[k, n - shift :]
                for i in range(n - shift):
                    move[i] = ahead[i] - here[i]
                for i in range(shift):
                    wrapped[i] = here[i] - last[i]
                for i in range(n):
                    c[i] += move[i] * move[i]
            for i in range(n):
                r, step = np.sqrt(c[i]), rate * roots[i]
                c[i] = (targets[i] - roots[i] * r) * step / ((r + r) * max(step * roots[i], one))
            for k in range(dimensions):
                here, move, ahead, wrapped = x[k], moves[k], x[k, shift:], moves[k, n - shift :]
                for i in range(n):
                    move[i] *= c[i]
                    here[i] -= move[i]
                for i in range(n - shift):
                    ahead[i] += move[i]
                for i in range(shift):
                    here[i] += wrapped[i]
