"""The stress and its surrogate: section 13.1 of Robini et al. (2024).

By the Cauchy-Schwarz inequality the stress lies under a quadratic whose curvature is the same at
every point: twice the Laplacian of the weights, in each dimension. That is blind to translation,
so the last point's diagonal entry is doubled, which makes an exact step leave that point in place.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch
from torch import Tensor

from ..kernels.algebra import cholesky
from ..kernels.graphs import pairs, paths
from ..objectives.surrogate import Probe, ResidualPoint

_NEIGHBOURS = 30


@dataclass
class Stress:
    """Σ (a − b ‖xᵢ − xⱼ‖)², so that the weight is b² and the dissimilarity a / b.

    Attributes:
        a: Laid out as `kernels.pairs` says.
        b: Likewise.
        rows: The pairs summed are those with one of the first `rows` points.
        listed: More pairs, `(2, count)`, and their b. Their a is one.
    """

    a: Tensor
    b: Tensor
    rows: int
    listed: tuple[Tensor, Tensor] | None = None
    _last_product: tuple[Tensor, Tensor] | None = None
    _factors: dict[float, cholesky.Factor] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.a.shape[1]

    def evaluate(self, x: Tensor, quadratic: bool = False) -> tuple[Tensor, Tensor]:
        """The value and gradient at the columns of x; or those of Σ b² ‖xᵢ − xⱼ‖²."""
        if quadratic and len(self.b) == 1 < self.rows:  # All weights are one.
            centred = x - x.mean(1, keepdim=True)
            return self.size * centred.square().sum(dtype=torch.float64), 2 * self.size * centred
        value, gradient = pairs.stress(x, None if quadratic else self.a, self.b, self.rows)
        if self.listed is None:
            return value, gradient
        more = pairs.listed_stress(x, self.listed[0], float(not quadratic), self.listed[1])
        return value + more[0], gradient + more[1]

    def curvature(self, v: Tensor) -> Tensor:
        """The product with `(1, dimensions, points)`. A line search asks for the same one twice."""
        if self._last_product is None or self._last_product[0] is not v:
            product = self.evaluate(v[0].to(self.b.dtype), quadratic=True)[1][None]
            product[..., -1] += self.diagonal[-1] * v[..., -1]
            self._last_product = v, product
        return self._last_product[1]

    @cached_property
    def diagonal(self) -> Tensor:
        """Of the curvature. The matrices' own diagonals are zero, unless they are a single row."""
        if len(self.b) == 1 < self.rows:
            return torch.full_like(self.b[0], 2 * (self.size - 1))
        sums = torch.zeros_like(self.b[0])
        for block in pairs.row_blocks(self.rows, self.size):
            weights = self.b[block].square()
            sums[block] += weights.sum(1)
            sums[self.rows :] += weights[:, self.rows :].sum(0)
        if self.listed is not None:
            sums.index_add_(0, self.listed[0].flatten(), self.listed[1].square().repeat(2))
        return 2 * sums

    def completed(self) -> "Stress":
        """With each missing dissimilarity taken as the shortest path over known ones, if any is."""
        n, b = self.size, self.b.expand(self.size, -1)
        if len(self.b) == 1 or b.count_nonzero() == n * (n - 1):
            return self
        known = (b > 0).cpu().numpy()
        d = (self.a / b).cpu().numpy()
        # Paths go by near neighbours and a spanning tree, since all pairs could take n³ steps.
        lengths = np.where(known, np.maximum(d, np.finfo(d.dtype).tiny), np.inf)
        near = np.partition(lengths, (k := min(n - 1, _NEIGHBOURS)), 1)[:, k : k + 1]
        whole = scipy.sparse.csr_array(np.where(known, lengths, 0))
        graph = scipy.sparse.csr_array(np.where(known & (lengths <= near), lengths, 0))
        graph = graph.maximum(scipy.sparse.csgraph.minimum_spanning_tree(whole))
        far = paths.lengths_from(
            scipy.sparse.csr_array(graph.maximum(graph.T)), np.arange(n), d.dtype.type
        )
        filled = torch.from_numpy(np.where(known, d, np.minimum(far, far.T))).to(self.a)
        return Stress(filled, filled.new_ones(1, n), n)

    def factor(self, tolerance: float, dimensions: int) -> cholesky.Factor:
        """An incomplete Cholesky factor of the curvature, built once."""
        if tolerance not in self._factors:
            blocks = [self._strong_part(tolerance / 10)] * dimensions
            self._factors[tolerance] = cholesky.factor(scipy.sparse.block_diag(blocks), tolerance)
        return self._factors[tolerance]

    def _strong_part(self, tolerance: float) -> scipy.sparse.sparray:
        """The curvature's lower triangle without its small entries."""
        roots, found = self.diagonal.sqrt(), []
        for block in pairs.row_blocks(self.rows, self.size):
            entries = 2 * self.b.expand(self.rows, -1)[block].square().triu(block.start + 1)
            i, j = (entries > tolerance * roots[block, None] * roots).nonzero().T
            found.append((entries[i, j], j, i + block.start))
        if self.listed is not None:
            ends, b = self.listed
            found.append((2 * b.square(), ends[1], ends[0]))
        values, *where = (torch.cat(part).cpu().numpy() for part in zip(*found, strict=True))
        diagonal = self.diagonal.cpu().numpy() * np.append(np.ones(self.size - 1), 2)
        below = scipy.sparse.coo_array((values, tuple(where)), (self.size,) * 2)
        return scipy.sparse.diags_array(diagonal) - below


class StressPoint(ResidualPoint):
    """The stress at a layout x, which has the shape `(1, dimensions, points)`."""

    def __init__(self, stress: Stress, x: Tensor) -> None:
        self._stress, self.x = stress, x

    @cached_property
    def _evaluated(self) -> tuple[Tensor, Tensor]:
        value, gradient = self._stress.evaluate(self.x[0])
        return value[None], gradient[None]

    @property
    def value(self) -> Tensor:
        return self._evaluated[0]

    @property
    def gradient(self) -> Tensor:
        return self._evaluated[1]

    def probe(self, v: Tensor) -> Probe:
        product = self._stress.curvature(v)
        return self.dot(v, product), lambda: product

    def diagonal(self) -> Tensor:
        return self._stress.diagonal.expand_as(self.x)

    def misfits(self) -> tuple[Tensor, Tensor]:
        return self.value[None], self.dot(self.x, self.x * self.diagonal())[None]

    def factors(self, tolerance: float) -> list[cholesky.Factor]:
        return [self._stress.factor(tolerance, self.x.shape[1])]

    def at(self, x: Tensor) -> Self:
        return type(self)(self._stress, x)
