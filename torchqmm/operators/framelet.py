"""The undecimated piecewise-linear framelet."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..kernels.filters import banded
from .descriptions import describable
from .kernel import KernelOperator
from .shapes import as_shape

_FILTERS = np.array([[1, 2, 1], [math.sqrt(2), 0, -math.sqrt(2)], [-1, 2, -1]]) / 4


@describable
class Framelet(KernelOperator):
    """The high-pass bands of the piecewise-linear tight frame: `(bands, *shape)`.

    Each level filters the previous low-pass image along every axis with [1, 2, 1] / 4,
    √2 [1, 0, −1] / 4 and [−1, 2, −1] / 4, spread twice as wide as the level before, with
    reflecting boundaries. That gives `3 ** len(shape) - 1` bands a level, finest first.

    >>> tq.Framelet((32, 32), levels=2).out_shape
    (16, 32, 32)
    """

    def __init__(self, shape: Sequence[int], levels: int = 2) -> None:
        shape = as_shape(shape)
        if not isinstance(levels, int) or levels < 1:
            raise ValueError(f"levels must be a positive integer, not {levels}")
        super().__init__(shape, (levels * (3 ** len(shape) - 1), *shape))
        self.levels, self.slice_reach = levels, 2**levels - 1

    def scratch_values(self, items: int, device: torch.device) -> float:
        return items * math.prod(self.out_shape) / 2

    def constructor_arguments(self) -> dict[str, Any]:
        return {"shape": self.in_shape, "levels": self.levels}

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        x = x if transposed else x[:, None]
        for axis, bank in self.cached(
            (transposed, squared), lambda: self._banks(transposed, squared)
        ):
            x = banded.apply(bank, x, axis)
        return x

    def _banks(self, transposed: bool, squared: bool) -> list[tuple[int, banded.Bank]]:
        """A band is a Kronecker product of one matrix an axis. Bands share their first factors."""
        bands = [
            tuple(3 * level + choice for choice in choices)
            for level in range(self.levels)
            for choices in itertools.product(range(3), repeat=len(self.in_shape))
            if any(choices)
        ]
        banks, sources = [], [bands[0][:0]]
        for axis, size in enumerate(self.in_shape):
            targets = sorted({band[: axis + 1] for band in bands})
            jobs = [(t, sources.index(path[:-1]), path[-1]) for t, path in enumerate(targets)]
            matrices = [m.power(2) if squared else m for m in _matrices(size, self.levels)]
            if transposed:
                matrices, jobs = [m.T for m in matrices], [(s, t, m) for t, s, m in jobs]
            banks.append((axis - len(self.in_shape), banded.Bank.of(matrices, jobs)))
            sources = targets
        return banks[::-1] if transposed else banks


def _matrices(size: int, levels: int) -> list[scipy.sparse.csr_array]:
    """The three filters of each level, each including the low passes that lead to it."""
    rows = np.arange(size).repeat(3)
    matrices, low = [], scipy.sparse.eye_array(size, format="csr")
    for level in range(levels):
        columns = (rows + np.tile([-1, 0, 1], size) * 2**level) % (2 * size)
        columns = np.minimum(columns, 2 * size - 1 - columns)
        matrices += [
            scipy.sparse.csr_array((np.tile(taps, size), (rows, columns)), (size, size)) @ low
            for taps in _FILTERS
        ]
        low = matrices[-3]
    return matrices
