"""A curvature that joins only a few unknowns at a time, kept as small dense blocks.

In parameter mapping each pixel's model has a few unknowns of its own, and a small problem is one
block. As many products as a block has rows then give the whole matrix, and its inverse is cheap.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..operators.shapes import Shape
from ..tensors import random_like

Product = Callable[[Tensor], Tensor]
_MOST_ROWS, _MOST_IN_ONE = 16, 128  # Of each among many blocks, and of a single one.


class Layout(NamedTuple):
    """Which entries of x share a block.

    Attributes:
        rows: How many do.
        last: Whether those lie along the last axes of x, and not along the first.
        outer: The size of the axes of the function's output that come before the blocks' axes.
    """

    rows: int
    last: bool = False
    outer: int = 1

    def gathered(self, v: Tensor) -> Tensor:
        """A vector as `(batch, rows, blocks)`."""
        if self.last:
            return v.reshape(len(v), -1, self.rows).mT
        return v.reshape(len(v), self.rows, -1)

    def scattered(self, gathered: Tensor, shape: Shape) -> Tensor:
        return (gathered.mT if self.last else gathered).reshape(shape).contiguous()

    def combs(self, like: Tensor) -> Iterator[Tensor]:
        """For each row, a vector with ones at that row of every block."""
        for row in range(self.rows):
            comb = torch.zeros_like(self.gathered(like))
            comb[:, row] = 1
            yield self.scattered(comb, like.shape)


def find_layout(jacobian: Product, like: Tensor) -> Layout | None:
    """The smallest blocks that the Jacobian has, if any. A factor for each then goes through it."""
    shape = like.shape[1:]
    if math.prod(shape) <= _MOST_ROWS:
        return Layout(math.prod(shape))
    layouts = {Layout(math.prod(shape[:k])) for k in range(len(shape))}
    layouts |= {Layout(math.prod(shape[k:]), True) for k in range(1, len(shape))}
    image = jacobian(v := random_like(like))
    slack = torch.finfo(like.dtype).eps ** 0.5 * image.norm()
    for layout in sorted(each for each in layouts if each.rows <= _MOST_ROWS):
        factors = 2 + (each := layout.gathered(v))[:, :1].sin()
        sizes = [math.prod(image.shape[1:k]) for k in range(1, image.ndim + 1)]
        outers = [size for size in sizes if size * each.shape[2] in sizes]
        scaled = jacobian(layout.scattered(factors * each, like.shape)) if outers else image
        for outer in outers:
            split = len(v), outer, each.shape[2], -1
            if (scaled.view(split) - factors[..., None] * image.view(split)).norm() < slack:
                return layout._replace(outer=outer)
    return Layout(math.prod(shape)) if math.prod(shape) <= _MOST_IN_ONE else None


class Blocks(NamedTuple):
    """A symmetric block-diagonal matrix, whose `entries` are `(batch, rows, rows, blocks)`."""

    layout: Layout
    entries: Tensor

    @classmethod
    def of(cls, product: Product, layout: Layout, like: Tensor) -> Self:
        """Find a matrix from its products. That with a comb gives a column of each block."""
        columns = [layout.gathered(product(comb)) for comb in layout.combs(like)]
        return cls(layout, torch.stack(columns, 2))

    @classmethod
    def of_jacobian(cls, jacobian: Product, q: Tensor, layout: Layout, like: Tensor) -> Self:
        """Find JᵀQJ from the columns of J, which takes half the products."""
        count = like[0].numel() // layout.rows
        entries = like.new_empty(len(like), layout.rows, layout.rows, count)
        columns = [jacobian(comb) for comb in layout.combs(like)]
        if count == 1:
            matrix, weights = torch.stack(columns, 1).flatten(2), q.expand_as(columns[0]).flatten(1)
            return cls(layout, ((matrix * weights[:, None]) @ matrix.mT)[..., None])
        for row, column in enumerate(columns):
            weighted = q * column
            for other in range(row + 1):
                terms = (weighted * columns[other]).view(len(like), layout.outer, count, -1)
                sums = terms[..., 0].sum(1) if terms.shape[3] == 1 else terms.sum((1, 3))
                entries[:, row, other] = entries[:, other, row] = sums
        return cls(layout, entries)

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
