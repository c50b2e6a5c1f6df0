"""The curvature W as a sparse matrix, for problems whose operators are local."""

import itertools
import math

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..kernels.algebra.vectors import signs
from ..kernels.runtime import memory
from ..operators.sparse import SparseMatrix
from .parts import Part

_REMEDY = 'use preconditioner="jacobi"'
_BYTES_AN_ENTRY = 60  # What an entry of W takes while it is assembled and factored.
_IMPULSES = 12  # So many random pixels show how far W reaches.
_MISMATCH = 1e-2  # A greater relative error in a product means that W reaches further than that.


def assemble(parts: list[Part]) -> list[scipy.sparse.sparray]:
    """The lower triangle of each batch item's W."""
    if any(part.flat.operator.split_between_ranks for part in parts):
        raise ValueError(f"a problem split between ranks cannot be assembled: {_REMEDY}")
    if any(part.flat.operator.has_nonlinear_part for part in parts):
        raise ValueError(f"a Nonlinear or a Smooth term cannot be assembled: {_REMEDY}")
    if any(part.flat.varies(part.x) for part in parts):
        raise ValueError(f"an operator that differs by item cannot be assembled: {_REMEDY}")
    by_item = zip(*map(_assemble_part, parts), strict=True)
    return [sum(rest, first) for first, *rest in by_item]


def _assemble_part(part: Part) -> list[scipy.sparse.csc_array]:
    operator = part.flat.operator
    if isinstance(operator, SparseMatrix):
        A, weights = operator.to_scipy(), part.q.expand(len(part.x), *operator.out_shape)
        entries = np.square(np.diff(A.indptr), dtype=float).sum()
        _require_room(min(entries, A.shape[1] ** 2) * len(weights))
        return [scipy.sparse.tril(A.T @ (A * q[:, None]), 0, "csc") for q in _rows(weights)]
    triangles = _by_combs(part, np.minimum(2 * _reach(part) + 1, operator.in_shape))
    probe = next(signs(part.x.shape, part.x, 1))
    for L, v, product in zip(triangles, _rows(probe), _rows(_product(part, probe)), strict=True):
        error = L @ v + L.T @ v - L.diagonal() * v - product
        if np.linalg.norm(error) > _MISMATCH * np.linalg.norm(product):
            raise ValueError(
                f"this {type(operator).__name__} joins distant pixels, so its curvature cannot be "
                f"assembled sparsely: {_REMEDY}"
            )
    return triangles


def _reach(part: Part) -> np.ndarray:
    """How far along each axis W joins pixels, found from some impulses."""
    operator, random = part.flat.operator, np.random.default_rng(0)
    weights = torch.as_tensor(1 + random.random(operator.out_shape)).to(part.x)
    reach = np.zeros(len(operator.in_shape), int)
    for place in random.integers(operator.in_shape, size=(_IMPULSES, len(reach))):
        impulse = torch.zeros_like(part.x[0])
        impulse[tuple(place)] = 1
        response = operator.adjoint(weights * operator(impulse)).abs().cpu().numpy()
        joined = np.argwhere(response > 100 * np.finfo(response.dtype).eps * response.max())
        reach = np.maximum(reach, np.abs(joined - place).max(0, initial=0))
    return reach


def _by_combs(part: Part, periods: np.ndarray) -> list[scipy.sparse.csc_array]:
    """Find W by probing: its product with a comb of far-apart impulses gives all their columns."""
    shape = part.x.shape[1:]
    _require_room(math.prod(periods.tolist()) * part.x.numel())
    rows, columns, values = [], [], []
    for offsets in itertools.product(*map(range, periods)):
        comb = torch.zeros_like(part.x)
        comb[(slice(None), *map(slice, offsets, shape, periods))] = 1
        nearest = np.ravel_multi_index(np.ix_(*map(_teeth, shape, offsets, periods)), shape).ravel()
        lower = np.flatnonzero(np.arange(len(nearest)) >= nearest)
        rows.append(lower)
        columns.append(nearest[lower])
        values.append(_rows(_product(part, comb))[:, lower])
    where, size = (np.concatenate(rows), np.concatenate(columns)), (math.prod(shape),) * 2
    return [scipy.sparse.csc_array((item, where), size) for item in np.concatenate(values, 1)]


def _teeth(size: int, offset: int, period: int) -> np.ndarray:
    """The nearest impulse of a comb to each pixel of an axis."""
    count = (np.arange(size) - offset + period // 2) // period
    return offset + period * count.clip(0, (size - 1 - offset) // period)


def _product(part: Part, v: Tensor) -> Tensor:
    return part.probe(v)[1](torch.zeros_like(v))


def _rows(batch: Tensor) -> np.ndarray:
    return batch.flatten(1).cpu().numpy()


def _require_room(entries: float) -> None:
    memory.require(_BYTES_AN_ENTRY * entries, "cpu", "the assembled curvature", _REMEDY)
