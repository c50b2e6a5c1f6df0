"""What solving a channel or a series gave, put together from its blocks."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..io.volumes.volume import Volume, centred_corner
from ..solvers.result import RESUMABLE, Result
from ..tomography.preparation import Prepared, facts_of
from .backprojecting import fbp_notes
from .choices import Choices
from .opening import OpenScan
from .preview import Preview
from .review import Review, doubts
from .settings import Settings


@dataclass
class Solved:
    """What solving one channel gave.

    Attributes:
        result: Its x is a tensor if that is in memory.
        volume: The same x in any case, with its place and its voxels' size.
        noise: Each voxel's standard deviation, if that was asked for.
        found: The figures of the report.
        reviews: One for each block.
        resumable: Whether a block can be continued, whatever became of the others.
        choices: What a later run needs to be like this one.
    """

    result: Result[Tensor | Volume]
    volume: Volume
    noise: Volume | None
    found: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    reviews: list[Review]
    preview: Preview
    resumable: bool
    choices: Choices


@dataclass
class Gathered:
    """All the blocks of a run.

    Attributes:
        result: Theirs together.
        volume: Its x.
        parts: The result and the review of each.
        notes: How they were cut.
    """

    result: Result[Tensor | Volume]
    volume: Volume
    noise: Volume | None
    parts: list[tuple[Result[Any], Review]]
    notes: list[str]


def summed_up(
    blocks: Gathered,
    scan: OpenScan,
    sample: Prepared,
    settings: Settings,
    preview: Preview,
    choices: Choices,
) -> Solved:
    """Place the volume, and warn of what the blocks' reviews show."""
    result, facts = blocks.result, facts_of(sample)
    notes = [*sample.notes, *([] if settings.iterative else fbp_notes(sample, settings))]
    reviews, doubted = [review for _, review in blocks.parts], [*sample.warnings]
    # Otherwise the cause is already named.
    if facts.geometry_is_trusted and result.status not in RESUMABLE:
        doubted += doubts(reviews, facts)
    scan.warn(doubted)
    volume = _placed(blocks.volume, scan, sample)
    found: dict[str, Any] = {
        "axis": None if sample.axis is None else (sample.axis + 0.5) * scan.binning - 0.5,
        "pixel_size": volume.voxel[-1],
        "unit": scan.unit,
        "quality": next((review.quality for review in reviews if review.quality), None),
    }
    if facts.source_origin:
        found["source_origin"] = facts.source_origin
    if facts.polychromy is not None:
        found["materials"] = facts.polychromy.curves()
    if sample.rings is not None:
        found["rings_before"], found["rings_after"] = sample.rings
    resumable = any(part.status in RESUMABLE for part, _ in blocks.parts)
    said = [*notes, *blocks.notes], doubted
    return Solved(result, volume, blocks.noise, found, *said, reviews, preview, resumable, choices)


def _placed(volume: Volume, scan: OpenScan, sample: Prepared) -> Volume:
    """The volume with its voxel's size and its place. The rotation axis is at x = y = 0."""
    field, origin = [1, 1, *sample.operator.in_shape][-3:], [0, 0, 0]
    voxel = (getattr(sample.operator, "pixel_size", (1.0,)) * 3)[-3:]
    if (region := scan.region(sample.operator.in_shape)) is not None:
        origin[-len(region.kept) :] = [span.start for span in region.kept]
    origin[0] += scan.first_slice
    corner = centred_corner([len(scan.rows) if scan.stacked else field[0], *field[1:]], voxel)
    corner[2] += facts_of(sample).height - scan.first_slice * voxel[0]
    volume = volume._replace(voxel=voxel, unit=scan.unit, origin=origin, corner=corner)
    volume = volume._replace(is_sized=facts_of(sample).is_sized and not scan.unit)
    return volume if scan.world is None else volume._replace(world=scan.world.tolist())
