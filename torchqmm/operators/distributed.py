"""Operators that are split between ranks, by views or by slabs."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..kernels.runtime import collectives
from ..spans import cut
from .base import LinearOperator
from .kernel import KernelOperator
from .shapes import Shape, as_shape
from .traits import Traits


def my_views() -> slice:
    """This rank's share of the views, for `geometry[...]` and `projections[...]`."""
    rank, count = collectives.rank_and_count()
    return slice(rank, None, count)


class SplitViews(KernelOperator):
    """This rank's rows of an operator. Every rank holds all of x, and only its own data.

    The adjoint, and the value of a `Term`, are summed over the ranks.
    """

    split_between_ranks = "outputs"

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator, self.group_dims = operator, operator.group_dims
        # The ranks' views fill in each other's gaps.
        self._concentration = 1 / sum(collectives.gather(1 / operator.traits().concentration))

    def traits(self) -> Traits:
        return replace(self.operator.traits(), concentration=self._concentration, inverse=None)

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        return collectives.total(self.operator.adjoint(x)) if transposed else self.operator(x)

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        return collectives.total(self.operator.gram_diagonal(x)) if transposed else None


class Slabs:
    """A volume whose slices are split between the ranks. Each rank's x is its own slab.

    Every operator of the objective must come from `local` or `across`, or be a `SplitCone`.

    Attributes:
        slices: Which of the volume's slices this rank holds.
        shape: The shape of this rank's slab.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        whole = as_shape(shape)
        self._rank, count = collectives.rank_and_count()
        if whole[0] < count:
            raise ValueError(f"{whole[0]} slices cannot be split between {count} ranks")
        # The shape of the volume, and the slices of every rank.
        self.whole_shape, self.spans = whole, cut(range(whole[0]), whole[0], count)
        self._thicknesses = [*map(len, self.spans)]
        self.slices = slice(self.spans[self._rank].start, self.spans[self._rank].stop)
        self.shape = (self._thicknesses[self._rank], *whole[1:])

    def local(self, operator: LinearOperator) -> LinearOperator:
        """An operator that needs only this slab, such as the projector of a stack of slices."""
        if tuple(operator.in_shape) != self.shape:
            raise ValueError(f"the operator must take this rank's slab, {self.shape}")
        return _OnSlab(operator, self.shape, 0, 0)

    def across(
        self, make: Callable[[Shape], LinearOperator], halo: int | None = None
    ) -> LinearOperator:
        """A filter that reaches `halo` slices into the neighbouring slabs.

        Args:
            make: Builds the operator for a shape, as `tq.Gradient` does. The output must end in
                that shape.
            halo: How many slices it reaches. That is known for `Gradient` and `Framelet`.
        """
        if halo is None:
            sample = make(self.shape)
            if (halo := sample.slice_reach) is None:
                raise ValueError(f"give the halo: how many slices {type(sample).__name__} reaches")
        if halo > min(self._thicknesses):
            raise ValueError(f"a slab is thinner than the halo of {halo} slices: use fewer ranks")
        before, after = halo * (self._rank > 0), halo * (self._rank < len(self._thicknesses) - 1)
        operator = make((before + self.shape[0] + after, *self.shape[1:]))
        return _OnSlab(operator, self.shape, before, after)


class _OnSlab(KernelOperator):
    """Fetch the halo, apply the operator, and keep the outputs of this slab."""

    split_between_ranks = "both"

    def __init__(self, operator: LinearOperator, shape: Shape, before: int, after: int) -> None:
        cropped = (*operator.out_shape[: -len(shape)], *shape)
        super().__init__(shape, cropped if before + after else operator.out_shape)
        self.operator, self._sizes = operator, [before, shape[0], after]
        self.group_dims = operator.group_dims

    def traits(self) -> Traits:
        return replace(self.operator.traits(), inverse=None)

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        axis, (before, own, after) = -len(self.in_shape), self._sizes
        if not transposed:
            halos = collectives.swap(x.narrow(axis, 0, before), x.narrow(axis, own - after, after))
            out = self.operator(torch.cat([halos[0], x, halos[1]], axis))
            return out.narrow(axis, before, own) if before + after else out
        padded = torch.nn.functional.pad(x, (0, 0) * (-axis - 1) + (before, after))
        wide = self.operator.gram_diagonal(padded) if squared else self.operator.adjoint(padded)
        to_previous, out, to_next = wide.split(self._sizes, axis)
        from_previous, from_next = collectives.swap(to_previous, to_next)
        out.narrow(axis, 0, before).add_(from_previous)
        out.narrow(axis, own - after, after).add_(from_next)
        return out

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        return super().squared_product(x, transposed) if transposed else None
