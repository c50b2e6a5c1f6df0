"""A cone-beam volume, split between ranks together with its projections."""

from dataclasses import replace

from torch import Tensor

from ..kernels.runtime import collectives
from ..operators.distributed import Slabs
from ..operators.kernel import KernelOperator
from ..operators.traits import Traits
from ..spans import as_slice, common, cut
from .projector import Projector
from .windows import Windows


class SplitCone(KernelOperator):
    """Project this rank's slab to its share of the data: some detector rows, or a helix's views.

    Each rank projects its slab onto all that it touches, and hands on what is another's share.

    Args:
        projector: The whole volume's projector, with a 2D detector. It holds no large array.
        slabs: How that volume is split.

    Attributes:
        share: This rank's data are `projections[share]`.
    """

    split_between_ranks = "both"

    def __init__(self, projector: Projector, slabs: Slabs) -> None:
        if len(projector.geometry.detector_shape) != 2 or projector.in_shape != slabs.whole_shape:
            raise ValueError(
                f"need a 3D geometry's projector for the whole volume, {slabs.whole_shape}; "
                "for a stack of slices use Slabs.local"
            )
        windows, (self._rank, count) = Windows(projector), collectives.rank_and_count()
        self._axis, shape = windows.axis, list(projector.out_shape)
        if shape[self._axis] < count:
            raise ValueError(f"projections of {tuple(shape)} are too few for {count} ranks")
        self._owned = cut(range(shape[self._axis]), shape[self._axis], count)
        self._touched = [windows.lines_of(slices) or range(1) for slices in slabs.spans]
        shape[self._axis] = len(own := self._owned[self._rank])
        super().__init__(slabs.shape, shape)
        self.share = (*[slice(None)] * self._axis, as_slice(own))
        self.window = windows.window(slabs.spans[self._rank], self._touched[self._rank])
        self._traits = replace(projector.traits(), inverse=None)

    def traits(self) -> Traits:
        return self._traits

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        if not transposed:
            return self._handed_on(self.window(x), self._touched, self._owned)
        lines = self._handed_on(x, self._owned, self._touched)
        return self.window.gram_diagonal(lines) if squared else self.window.adjoint(lines)

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        return super().squared_product(x, transposed) if transposed else None

    def _handed_on(self, values: Tensor, held: list[range], wanted: list[range]) -> Tensor:
        """Each rank holds some lines, and gets the sum of what all hold of those that it wants."""
        me, axis = self._rank, self._axis + 1
        out = values.new_zeros(*values.shape[:axis], len(wanted[me]), *values.shape[axis + 1 :])

        def parts(tensor: Tensor, own: range, spans: list[range]) -> dict[int, Tensor]:
            shared = {rank: common(own, span) for rank, span in enumerate(spans)}
            return {
                k: tensor.narrow(axis, v.start - own.start, len(v)) for k, v in shared.items() if v
            }

        sent, places = parts(values, held[me], wanted), parts(out, wanted[me], held)
        received = {
            rank: place.new_empty(place.shape) for rank, place in places.items() if rank != me
        }
        collectives.exchange({rank: part for rank, part in sent.items() if rank != me}, received)
        for rank, place in places.items():
            place += sent[me] if rank == me else received[rank]
        return out
