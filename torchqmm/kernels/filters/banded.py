"""Banks of banded matrices applied along one axis: the building block of separable filters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..runtime import gpu
from ..runtime.dispatch import array, compiled_for
from ..runtime.jit import jit
from ..runtime.threads import run_range


class Bank(NamedTuple):
    """For each job `(target, source, m)`, adds matrix `m` times channel `source` to `target`.

    Matrix `m` has `taps[m, t, i]` in row `i` and column `i + offsets[t]`.
    """

    taps: np.ndarray
    offsets: np.ndarray
    used: np.ndarray  # For each matrix and offset, whether that diagonal has any nonzero.
    jobs: np.ndarray  # They are sorted by target.
    placed: dict[tuple[torch.device, torch.dtype], Tensor]  # Copies of the tables on devices.

    @classmethod
    def of(cls, matrices: list[scipy.sparse.sparray], jobs: list[tuple[int, int, int]]) -> "Bank":
        forms = [matrix.tocsr().tocoo() for matrix in matrices]
        offsets = np.unique(np.concatenate([[0]] + [form.col - form.row for form in forms]))
        taps = np.zeros((len(forms), len(offsets), forms[0].shape[0]))
        for table, form in zip(taps, forms, strict=True):
            table[np.searchsorted(offsets, form.col - form.row), form.row] = form.data
        return cls(taps, offsets, np.asarray(taps.any(2)), np.array(sorted(jobs)), {})


def apply(bank: Bank, x: Tensor, axis: int) -> Tensor:
    """Map `(batch, sources, ...)` to `(batch, targets, ...)`; `axis` counts from the end."""
    shape = [len(x), int(bank.jobs[-1, 0]) + 1, *x.shape[2:]]
    shape[axis] = bank.taps.shape[2]
    folded = x.reshape(*x.shape[:2], x.shape[2:axis].numel(), x.shape[axis], -1)
    if kernels := gpu.kernels(x, "filters.triton_banded", _example):
        return kernels.apply(folded, _taps(bank, x), _terms(bank, x)).view(shape)
    return (_compiled if compiled_for(x) else reference)(bank, folded).view(shape)


def reference(bank: Bank, x: Tensor) -> Tensor:
    """The definition of `apply`, on `(batch, channels, before, axis, after)`."""
    rows = bank.taps.shape[2]
    out = x.new_zeros(len(x), int(bank.jobs[-1, 0]) + 1, x.shape[2], rows, x.shape[4])
    taps = _taps(bank, x)[..., None]
    for target, source, m in bank.jobs.tolist():
        for t in np.flatnonzero(bank.used[m]).tolist():
            offset = int(bank.offsets[t])
            low, high = max(0, -offset), min(rows, x.shape[3] - offset)
            shifted = x[:, source, :, low + offset : high + offset]
            out[:, target, :, low:high].addcmul_(shifted, taps[m, t, low:high])
    return out


def _taps(bank: Bank, x: Tensor) -> Tensor:
    if (x.device, x.dtype) not in bank.placed:
        bank.placed[x.device, x.dtype] = torch.from_numpy(bank.taps).to(x)
    return bank.placed[x.device, x.dtype]


def _terms(bank: Bank, x: Tensor) -> Tensor:
    """For each target, the source, the row of the taps and the offset of each diagonal."""
    if (key := (x.device, torch.int32)) not in bank.placed:
        terms: list[list[tuple[int, int, int]]] = [[] for _ in range(bank.jobs[-1, 0] + 1)]
        for target, source, m in bank.jobs.tolist():
            used = np.flatnonzero(bank.used[m]).tolist()
            terms[target] += [
                (source, m * len(bank.offsets) + t, int(bank.offsets[t])) for t in used
            ]
        most = max(1, *map(len, terms))
        padded = [each + [(-1, 0, 0)] * (most - len(each)) for each in terms]
        bank.placed[key] = torch.tensor(padded, dtype=torch.int32, device=x.device)
    return bank.placed[key]


def _example(like: Tensor) -> Iterator[Tensor]:
    matrices = [scipy.sparse.csr_array(np.tri(4, 5, k)) for k in (-2, 1)]
    bank = Bank.of(matrices, [(0, 0, 0), (1, 0, 1), (1, 1, 0)])
    yield apply(bank, gpu.random_like(like, 1, 2, 3, 5, 2), -2)


def _compiled(bank: Bank, x: Tensor) -> Tensor:
    batch, _, before, _, after = x.shape
    out = x.new_empty(batch, int(bank.jobs[-1, 0]) + 1, before, bank.taps.shape[2], after)
    values = array(x)
    tables = (_taps(bank, x).numpy(), bank.offsets, bank.used, bank.jobs)
    work = max(x.numel(), out.numel())
    if after == 1:
        run_range(_along, batch * before, work, tables, values.squeeze(4), out.numpy().squeeze(4))
    else:
        run_range(_across, batch * before * out.shape[3], work, tables, values, out.numpy())
    return out


@jit
def _along(start: int, stop: int, tables: tuple, x: np.ndarray, out: np.ndarray) -> None:
    """Apply the bank along the contiguous axis."""
    taps, offsets, used, jobs = tables
    u = np.uint64
    for line in range(start, stop):
        item, row = divmod(line, x.shape[2])
        for job in range(len(jobs)):
            target, source, m = jobs[job, 0], jobs[job, 1], jobs[job, 2]
            if job == 0 or target != jobs[job - 1, 0]:
                for i in range(out.shape[3]):
                    out[item, target, row, i] = 0
            for t in range(len(offsets)):
                if used[m, t]:
                    offset = offsets[t]
                    for i in range(max(0, -offset), min(out.shape[3], x.shape[3] - offset)):
                        product = taps[m, t, u(i)] * x[item, source, row, u(i + offset)]
                        out[item, target, row, u(i)] += product


@jit
def _across(start: int, stop: int, tables: tuple, x: np.ndarray, out: np.ndarray) -> None:
    """Apply the bank along another axis, by combining whole contiguous lines."""
    taps, offsets, _, jobs = tables
    for line in range(start, stop):
        plane, i = divmod(line, out.shape[3])
        item, row = divmod(plane, x.shape[2])
        for job in range(len(jobs)):
            target, source, m = jobs[job, 0], jobs[job, 1], jobs[job, 2]
            if job == 0 or target != jobs[job - 1, 0]:
                for k in range(out.shape[4]):
                    out[item, target, row, i, k] = 0
            for t in range(len(offsets)):
                tap, j = taps[m, t, i], i + offsets[t]
                if tap != 0:
                    for k in range(out.shape[4]):
                        out[item, target, row, i, k] += tap * x[item, source, row, j, k]
