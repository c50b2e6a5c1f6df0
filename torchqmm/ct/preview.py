"""The FBP that a run shows: at once, and then beside its result."""

from collections.abc import Mapping, Sequence

from torch import Tensor
from torch.nn.functional import interpolate

from ..io.reports.cuts import Cut, choose_cuts, joined, pieces
from ..io.reports.job import Job
from ..io.volumes.volume import Volume
from ..progress import say
from ..spans import as_slice
from ..storage.vectors import SlabVector
from ..tomography.filtering import is_circular
from ..tomography.geometry import ConeBeam
from ..tomography.preparation import Prepared, changes_of
from ..tomography.projector import Projector


class Preview:
    """What a run has to show beside its result.

    Attributes:
        title: `None` if there is no FBP to show, or nowhere to show it.
        whole: The FBP itself, of a scan that is one block.
        uncorrected: One of the report's cuts, and its picture in the FBP of the uncorrected data.
        changes: What each step changed in the sample.
        layers: How many pictures the report has of each cut.
    """

    def __init__(self, job: Job | None, sample: Prepared, layers: int = 2) -> None:
        self._job, self.title, operator = job, None, sample.operator
        self.whole: Tensor | None = None
        self.uncorrected: tuple[Cut, Tensor] | None = None
        self.changes, self.layers = changes_of(sample), layers
        if job and isinstance(operator, Projector) and is_circular(operator.geometry):
            self.title = "FDK" if isinstance(operator.geometry, ConeBeam) else "FBP"

    def first(self, fbp: Tensor) -> None:
        if self._job is not None and self.title and self._job.ranks.is_first:
            from ..io.reports.figures import save_preview

            save_preview({self.title: fbp}, self._job.first_preview)
            say([f"a first preview is in {self._job.first_preview}"])


def cuts_of(volume: Volume, layers: int = 2, channel: int = 0) -> list[Tensor]:
    """The pictures of the report's cuts through one of the volume's channels."""
    cuts = choose_cuts(volume.extent[1:], layers)
    return joined([pieces(cuts, slab, span.start) for span, slab in volume.slabs(channel)])


def middle_planes(
    shape: Sequence[int], pictures: Sequence[Tensor], layers: int = 2
) -> Mapping[str, Tensor]:
    """The report's cuts that are nearest to the middle in each direction, in true proportion."""
    from ..io.reports.figures import directions

    planes, cuts = {}, dict(zip(choose_cuts(shape, layers), pictures, strict=True))
    for axis, name in enumerate(directions(shape[0])):
        cut = min((c for c in cuts if c.axis == axis), key=lambda c: abs(c.at - shape[axis] // 2))
        size = [max(1, n // cut.factor) for k, n in enumerate(shape) if k != axis]
        planes[f", {name} {cut.at}"] = interpolate(cuts[cut][None, None], size, mode="area")[0, 0]
    return planes


def volume_of(x: SlabVector, inside: Sequence[slice] = (slice(None),) * 3) -> Volume:
    """That part of a volume which lies in a storage, as the report's writers read it."""
    kept = [range(n)[some] for n, some in zip(x.shape, inside, strict=True)]

    def read(_: int, span: range) -> Tensor:
        return x.read(kept[0][as_slice(span)])[:, inside[1], inside[2]].cpu()

    return Volume(tuple(map(len, kept)), x.dtype, read)


def as_volume(image: Tensor) -> Tensor:
    """An image counts as one slice."""
    return image.reshape(-1, *(1, *image.shape)[-2:])
