"""A curvature that joins only a few unknowns at a time, kept as small dense blocks.

In parameter mapping each pixel's model has a few unknowns of its own, and a small problem is one
block. As many products as a block has rows then give the whole matrix, and its inverse is cheap.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..operators.shapes import Shape
from ..tensors import random_like

Product = Callable[[Tensor], Tensor]
_MOST_ROWS, _MOST_IN_ONE = 16, 128  # Of each among many blocks, and of a single one.


class Layout(NamedTuple):
    """Which entries of x share a block: so many, which lie along its first or its last axes."""

    rows: int
    last: bool

    def gathered(self, v: Tensor) -> Tensor:
        """A vector as `(batch, rows, blocks)`."""
        if self.last:
            return v.reshape(len(v), -1, self.rows).mT
        return v.reshape(len(v), self.rows, -1)

    def scattered(self, gathered: Tensor, shape: Shape) -> Tensor:
        return (gathered.mT if self.last else gathered).reshape(shape).contiguous()


def find_layout(product: Product, like: Tensor) -> Layout | None:
    """The smallest blocks that the matrix has, if any. It commutes with a factor for each block."""
    shape = like.shape[1:]
    if math.prod(shape) <= _MOST_ROWS:
        return Layout(math.prod(shape), False)
    layouts = {Layout(math.prod(shape[:k]), False) for k in range(len(shape))}
    layouts |= {Layout(math.prod(shape[k:]), True) for k in range(1, len(shape))}
    v = random_like(like)
    image, slack = product(v), torch.finfo(like.dtype).eps ** 0.5
    for layout in sorted(each for each in layouts if each.rows <= _MOST_ROWS):
        each = layout.gathered(v)
        factors = layout.scattered((2 + each[:, :1].sin()).expand_as(each), like.shape)
        if (product(factors * v) - factors * image).norm() < slack * image.norm():
            return layout
    return Layout(math.prod(shape), False) if math.prod(shape) <= _MOST_IN_ONE else None


class Blocks(NamedTuple):
    """A symmetric block-diagonal matrix, whose `entries` are `(batch, rows, rows, blocks)`."""

    layout: Layout
    entries: Tensor

    @classmethod
    def of(cls, product: Product, layout: Layout, like: Tensor) -> Self:
        """Find the matrix. A product with ones at one row of every block gives a column of each."""
        columns = []
        for row in range(layout.rows):
            comb = torch.zeros_like(layout.gathered(like))
            comb[:, row] = 1
            columns.append(layout.gathered(product(layout.scattered(comb, like.shape))))
        return cls(layout, torch.stack(columns, 2))

    def times(self, v: Tensor) -> Tensor:
        gathered = self.layout.gathered(v.to(self.entries.dtype))
        return self.layout.scattered((self.entries * gathered[:, None]).sum(2), v.shape)

    def diagonal(self, shape: Shape) -> Tensor:
        return self.layout.scattered(self.entries.diagonal(dim1=1, dim2=2).mT, shape)

    def is_definite(self) -> Tensor:
        """Whether each block is positive definite, as `(batch, blocks)`."""
        return torch.linalg.cholesky_ex(self.entries.movedim(3, 1)).info == 0

    def inverse(self, diagonal: Tensor, free: Tensor | None) -> Self:
        """The inverse on the `free` entries, with a larger diagonal in place of its own.

        It is found in float64, by Gauss-Jordan elimination on all the blocks at once.
        """
        scale = self.layout.gathered(diagonal.double().rsqrt() * (1 if free is None else free))
        scale = scale[:, :, None] * scale[:, None]
        matrix = self.entries * scale
        # The ridge keeps it positive definite in spite of the rounding in its entries.
        ridge = 4 * self.layout.rows * torch.finfo(self.entries.dtype).eps
        matrix.diagonal(dim1=1, dim2=2).fill_(1 + ridge)
        for k in range(self.layout.rows):
            pivot, column = matrix[:, k, k].clamp(min=ridge), matrix[:, :, k].clone()
            column[:, k], matrix[:, :, k] = 0, 0
            matrix[:, k, k] = 1
            matrix[:, k] /= pivot[:, None]
            matrix -= column[:, :, None] * matrix[:, None, k]
        return type(self)(self.layout, matrix * scale)
