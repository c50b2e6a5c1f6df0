"""Passes over pairs of points, for the stress Σ_{i<j} (aᵢⱼ − bᵢⱼ ‖xᵢ − xⱼ‖)².

Points are the columns of x. `a` and `b` hold the first rows of symmetric matrices, and only those
rows' pairs are summed. Either may be a single row, which then stands for all of them.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..runtime.dispatch import array, compiled_for
from ..runtime.jit import jit
from ..runtime.threads import run_range

_CHUNK = 1024  # Columns at a time, which stay in the first-level cache.
_SHARES = 8  # The rows are dealt out in the same way whatever the number of threads.
_BLOCK = 1 << 21  # Pairs that torch holds at a time.


def row_blocks(rows: int, columns: int) -> Iterator[slice]:
    """Cut the rows of a matrix into blocks that are small enough for temporary tensors."""
    step = max(1, _BLOCK // columns)
    return (slice(first, min(rows, first + step)) for first in range(0, rows, step))


def distances(left: Tensor, right: Tensor) -> Tensor:
    """The distances between rows. Inner products are faster, but inaccurate for near points."""
    return torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist")


def stress(x: Tensor, a: Tensor | None, b: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """The stress in float64, and its gradient. With no `a` it is a quadratic, and costs less."""
    if not compiled_for(x, b):
        return stress_reference(x, a, b, rows)
    work = 4 * rows * x.shape[1]
    shares = _SHARES if work > 1 << 20 else 1
    values, gradients = np.zeros(shares), x.new_zeros(shares, *x.shape)
    tables = array(b[:0] if a is None else a), array(b)
    run_range(_stress, shares, work, array(x), *tables, rows, values, gradients.numpy())
    return torch.from_numpy(values).sum(), 2 * gradients.sum(0)


def stress_reference(x: Tensor, a: Tensor | None, b: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    value, gradient = x.new_zeros((), dtype=torch.float64), torch.zeros_like(x)
    for block in row_blocks(rows, x.numel()):
        differences = x[:, block, None] - x[:, None]
        r, roots = differences.norm(dim=0), b.expand(rows, -1)[block]
        errors = roots * r if a is None else roots * r - a.expand(rows, -1)[block]
        errors = errors.triu(block.start + 1)
        forces = torch.where(r > 0, 2 * roots * errors / r, 0) * differences
        value += errors.square().sum(dtype=torch.float64)
        gradient[:, block] += forces.sum(2)
        gradient -= forces.sum(1)
    return value, gradient


def listed_stress(x: Tensor, ends: Tensor, a: float, b: Tensor) -> tuple[Tensor, Tensor]:
    """The stress and its gradient, summed over the pairs in the columns of `ends`."""
    differences = x.index_select(1, ends[0]) - x.index_select(1, ends[1])
    r = differences.square().sum(0).sqrt()
    errors = b * r - a
    forces = torch.where(r > 0, 2 * b * errors / r, 0) * differences
    gradient = torch.zeros_like(x).index_add_(1, ends[0], forces)
    return errors.square().sum(dtype=torch.float64), gradient.index_add_(1, ends[1], -forces)


@jit
def _stress(
    start: int,
    stop: int,
    x: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    rows: int,
    values: np.ndarray,
    gradients: np.ndarray,
) -> None:
    n, zero, scratch = x.shape[1], x.dtype.type(0), np.empty(_CHUNK, x.dtype)
    for share in range(start, stop):
        gradient, value = gradients[share], 0.0
        for i in range(share, rows, len(values)):
            for first in range(i + 1, n, _CHUNK):
                c, roots, total = scratch[: min(_CHUNK, n - first)], b[i % len(b), first:], zero
                c[:] = np.finfo(x.dtype).tiny  # So that points which coincide exert no force.
                for k in range(len(x)):
                    here, others = x[k, i], x[k, first:]
                    for j in range(len(c)):
                        c[j] += (others[j] - here) * (others[j] - here)
                if len(a):
                    targets = a[i % len(a), first:]
                    for j in range(len(c)):
                        r = np.sqrt(c[j])
                        error = roots[j] * r - targets[j]
                        total += error * error
                        c[j] = roots[j] * error / r
                else:
                    for j in range(len(c)):
                        weight = roots[j] * roots[j]
                        total += weight * c[j]
                        c[j] = weight
                value += total
                for k in range(len(x)):
                    here, others, theirs, own = x[k, i], x[k, first:], gradient[k, first:], zero
                    for j in range(len(c)):
                        force = c[j] * (others[j] - here)
                        theirs[j] += force
                        own += force
                    gradient[k, i] -= own
        values[share] = value
