"""Overlapping patches under a doubly sparse transform."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ..kernels.filters.patches import Cover
from ..kernels.runtime.precision import full_precision
from ..tensors import as_floats
from .base import LinearOperator, keep
from .compiling import as_one_node
from .descriptions import describable
from .kernel import KernelOperator
from .shapes import Shape, as_shape, batch_shape, counts_per_axis


def dct_matrix(patch: Shape) -> Tensor:
    """The orthonormal DCT of row-major patches, in float64."""
    factors = [scipy.fft.dct(np.eye(size), norm="ortho", axis=0) for size in patch]
    return torch.from_numpy(functools.reduce(np.kron, factors))


@functools.lru_cache(16)
def _placed_dct(patch: Shape, device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return dct_matrix(patch).to(device, dtype)


class Patches(KernelOperator):
    """Copies out overlapping patches, as `(pixels of a patch, *positions)`.

    A last, closer patch covers whatever the stride leaves.
    """

    def __init__(self, shape: Shape, patch: Shape, stride: Shape) -> None:
        starts = [
            sorted({*range(0, n - p + 1, s), n - p})
            for n, p, s in zip(shape, patch, stride, strict=True)
        ]
        super().__init__(shape, (math.prod(patch), *map(len, starts)))
        self.patch, self._starts = patch, starts

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        def placed() -> Cover:
            grids = np.ix_(*map(np.arange, self.patch)), np.ix_(*map(np.array, self._starts))
            flat = (np.ravel_multi_index(grid, self.in_shape).ravel() for grid in grids)
            offsets, origins = (torch.as_tensor(index, device=x.device) for index in flat)
            return Cover(offsets, origins, math.prod(self.in_shape))

        cover = self.cached(x.device, placed)
        return cover.add_back(x.flatten(2)) if transposed else cover.extract(x.flatten(1))


@describable
class PatchDST(LinearOperator):
    """W = S · DCT applied to every patch: `(coefficients, *positions)`.

    DST stands for doubly sparse transform (Ravishankar and Bresler, 2013): S is sparse, and so are
    the coefficients of natural images. The stacked matrix is never formed.

    >>> tq.PatchDST((256, 256), patch=8, stride=2).out_shape
    (64, 125, 125)

    Args:
        shape: The shape of the image.
        patch: Its size: one number, or one for each axis.
        stride: The distance between patches, at most their size. Every pixel is covered.
        sparse: S, a square matrix, as `tq.restoration.learn_transform` gives it; or a `Parameter`.
            By default the identity, which leaves the plain DCT.
    """

    sparse: Tensor | None

    def __init__(
        self,
        shape: Sequence[int],
        patch: int | Sequence[int] = 8,
        stride: int | Sequence[int] = 2,
        sparse: Tensor | None = None,
    ) -> None:
        shape = as_shape(shape)
        sizes = counts_per_axis(patch, len(shape), "patch")
        steps = counts_per_axis(stride, len(shape), "stride")
        if not all(s <= p <= n for s, p, n in zip(steps, sizes, shape, strict=True)):
            raise ValueError(f"need stride <= patch <= shape, not {steps}, {sizes} and {shape}")
        cover = Patches(shape, sizes, steps)
        super().__init__(shape, cover.out_shape)
        sparse = None if sparse is None else as_floats(sparse, "sparse")
        if sparse is not None and sparse.shape != (self.out_shape[0],) * 2:
            raise ValueError(
                f"S must be {(self.out_shape[0],) * 2} for patches of {sizes}, "
                f"not {tuple(sparse.shape)}"
            )
        self._cover, self._stride, self._dct = cover, steps, dct_matrix(sizes)
        keep(self, "sparse", sparse)

    @property
    def matrix(self) -> Tensor:
        """The matrix W. Each row is a flattened patch."""
        return self._matrix(self._dct if self.sparse is None else self.sparse)

    def constructor_arguments(self) -> dict[str, Any]:
        sizes = {"patch": self._cover.patch, "stride": self._stride}
        return {"shape": self.in_shape, **sizes, "sparse": self.sparse}

    @as_one_node
    def forward(self, x: Tensor) -> Tensor:
        columns = self._cover(x)
        return self._mix(self._matrix(columns), columns)

    @as_one_node
    def adjoint(self, y: Tensor) -> Tensor:
        return self._cover.adjoint(self._mix(self._matrix(y).T, y))

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        squares = self._matrix(x) ** 2
        if transposed:
            return self._cover.adjoint(self._mix(squares.T, x))
        return self._mix(squares, self._cover(x))

    def _matrix(self, like: Tensor) -> Tensor:
        dct = _placed_dct(self._cover.patch, like.device, like.dtype)
        with full_precision(like):
            return dct if self.sparse is None else self.sparse.to(like) @ dct

    def _mix(self, matrix: Tensor, y: Tensor) -> Tensor:
        items = math.prod(batch_shape(y, self.out_shape, "the input of PatchDST.adjoint"))
        columns = y.reshape(items, len(matrix), math.prod(self.out_shape[1:]))
        with full_precision(y):
            return matrix.expand(items, -1, -1).bmm(columns).view(y.shape)
