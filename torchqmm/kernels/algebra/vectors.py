"""Arithmetic on `(batch, ...)` tensors of mixed precision. Scalars are float64 `(batch,)`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..fusion.fused import fused, is_tracing
from ..runtime import buffers
from ..runtime.dispatch import array, compiled_for
from ..runtime.jit import jit
from ..runtime.threads import run_range

# Sums are formed chunk by chunk, so they do not depend on the batch or the number of threads.
CHUNK = 4096

Rows = Sequence[Tensor] | Tensor
"""Several vectors of one shape and precision: in a list, or stacked along a new first axis."""


def spread(scalars: Tensor, like: Tensor) -> Tensor:
    """One number for each item, shaped to broadcast against `like`."""
    return scalars.reshape(scalars.shape + (1,) * (like.ndim - scalars.ndim))


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """`top / bottom` where `bottom` is positive, and zero elsewhere."""
    return torch.where(bottom > 0, top / bottom, 0)


def signs(shape: tuple[int, ...], like: Tensor, count: int) -> Iterator[Tensor]:
    """Repeatable random tensors of ±1, drawn without touching torch's global generator."""
    generator = torch.Generator().manual_seed(0)
    for _ in range(count):
        yield torch.randint(2, shape, generator=generator, device="cpu").to(like) * 2 - 1


def largest(values: Tensor, count: int, dim: int) -> Tensor:
    """Zero but for the `count` entries along `dim` that are largest in size."""
    where = values.abs().topk(count, dim, sorted=False).indices
    return torch.zeros_like(values).scatter_(dim, where, values.gather(dim, where))


@fused
def dot(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩ for each item."""
    return dots([a], b)[:, 0]


@fused
def weighted_dot(weights: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """⟨a, weights · b⟩ for each item, in one pass if the three have one shape."""
    if not any(weights.stride()):
        return weights[(0,) * weights.ndim] * dot(a, b)
    if not (compiled_for(weights, a, b) and weights.shape == a.shape and weights.is_contiguous()):
        return dot(weights * a, b)
    sums = np.empty((len(a), -(-a[0].numel() // CHUNK)))
    run_range(
        _weighted_dot, sums.size, a.numel(), *(array(t.flatten(1)) for t in (weights, a, b)), sums
    )
    return torch.from_numpy(sums.sum(1))


@fused
def product(a: Tensor, b: Tensor) -> Tensor:
    """`a * b`, with the shape and precision of `a`, in a reused buffer."""
    return torch.mul(a, b, out=buffers.empty_like(a))


@fused
def add_scaled(base: Tensor, factor: Tensor, vector: Tensor) -> Tensor:
    """`base + factor * vector`, in the precision of `base`."""
    return combine(base, factor[:, None], [vector])


@fused
def dots(rows: Rows, vector: Tensor) -> Tensor:
    """⟨row, vector⟩ for each of the rows, as `(batch, rows)`."""
    if not compiled_for(rows[0], vector):
        return dots_reference(rows, vector)
    flat = by_item(vector)
    chunks = -(-flat.shape[1] // CHUNK)
    sums = np.empty((len(flat), len(rows), chunks))
    run_range(_dots, len(flat) * chunks, len(rows) * flat.size, as_arrays(rows), flat, sums)
    return torch.from_numpy(sums.sum(2))


def dots_reference(rows: Rows, vector: Tensor) -> Tensor:
    products = (row.flatten(1) * vector.flatten(1) for row in rows)
    return torch.stack([each.sum(1, dtype=torch.float64) for each in products], 1)


@fused
def combine(base: Tensor, factors: Tensor, rows: Rows) -> Tensor:
    """`base + Σ factors[:, k] * rows[k]`, in the precision of `base`."""
    if not compiled_for(base, rows[0]):
        return combine_reference(base, factors, rows)
    out = buffers.empty_like(base)
    flat = by_item(out)
    arguments = by_item(base), array(factors.to(base.dtype)), as_arrays(rows), flat
    run_range(
        _combine, len(out) * -(-flat.shape[1] // CHUNK), 2 * len(rows) * flat.size, *arguments
    )
    return out


def combine_reference(base: Tensor, factors: Tensor, rows: Rows) -> Tensor:
    for factor, row in zip(factors.unbind(1), rows, strict=True):
        base = base.addcmul(spread(factor.to(base.dtype), row), row.to(base.dtype))
    return base


def by_item(tensor: Tensor) -> np.ndarray:
    """The tensor as an array with one row for each item, as the compiled loops take it."""
    return array(tensor).reshape(len(tensor), -1)


def as_arrays(rows: Rows) -> Any:
    """The rows as the compiled loops take them. A list is compiled once for each length."""
    return array(rows.flatten(2)) if isinstance(rows, Tensor) else tuple(map(by_item, rows))


def squared_norms(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The sums of squares over the axes that follow the batch, which are kept with size one."""
    if not is_tracing():
        return (values**2).sum(dims, keepdim=True)
    first, *rest = (row * row for row in values.flatten(1, len(dims)).unbind(1))
    return sum(rest, first).view(len(values), *[1] * len(dims), *first.shape[1:])


def substituted(matrices: Tensor, right: Sequence[Tensor], order: Sequence[int]) -> Tensor:
    """The solutions of small systems that are lower triangular once they are put in `order`."""
    if not is_tracing():
        return torch.linalg.solve_ex(matrices, torch.stack([*right], 1))[0]
    found: dict[int, Tensor] = {}
    for i in order:
        known = sum(matrices[:, i, j] * value for j, value in found.items())
        found[i] = (right[i] - known) / matrices[:, i, i]
    return torch.stack([found[i] for i in sorted(found)], 1)


@jit
def _dots(start: int, stop: int, rows: Any, vector: np.ndarray, sums: np.ndarray) -> None:
    for task in range(start, stop):
        item, chunk = divmod(task, sums.shape[2])
        piece = vector[item, chunk * CHUNK : (chunk + 1) * CHUNK]
        for k in range(len(rows)):
            row, total = rows[k][item, chunk * CHUNK :], 0.0
            for i in range(len(piece)):
                total += np.float64(row[i]) * piece[i]
            sums[item, k, chunk] = total


@jit
def _weighted_dot(
    start: int, stop: int, weights: np.ndarray, a: np.ndarray, b: np.ndarray, sums: np.ndarray
) -> None:
    for task in range(start, stop):
        item, chunk = divmod(task, sums.shape[1])
        piece, total = weights[item, chunk * CHUNK : (chunk + 1) * CHUNK], 0.0
        left, right = a[item, chunk * CHUNK :], b[item, chunk * CHUNK :]
        for i in range(len(piece)):
            total += np.float64(piece[i] * left[i]) * right[i]
        sums[item, chunk] = total


@jit
def _combine(
    start: int, stop: int, base: np.ndarray, factors: np.ndarray, rows: Any, out: np.ndarray
) -> None:
    for task in range(start, stop):
        item, chunk = divmod(task, -(-out.shape[1] // CHUNK))
        piece = out[item, chunk * CHUNK : (chunk + 1) * CHUNK]
        first, row = base[item, chunk * CHUNK :], rows[0][item, chunk * CHUNK :]
        factor = factors[item, 0]
        for i in range(len(piece)):
            piece[i] = first[i] + factor * row[i]
        for k in range(1, len(rows)):
            factor, row = factors[item, k], rows[k][item, chunk * CHUNK :]
            for i in range(len(piece)):
                piece[i] += factor * row[i]
