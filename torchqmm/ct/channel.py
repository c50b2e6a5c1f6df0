"""One channel of a scan, which most scans are all of: survey it, and solve its blocks."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from ..io.reports.cuts import choose_cuts, pieces
from ..io.reports.job import Job
from ..io.reports.volume import Volume
from ..kernels.runtime import memory
from ..progress import tracked
from ..solvers.result import Result, Status
from ..tomography.preparation import facts_of
from .opening import OpenScan
from .plan import Plan, Slab
from .preview import Preview, as_volume
from .review import Review, doubts
from .settings import Settings
from .solving import solve_block
from .store import Store
from .streaming import solve_on_disk
from .survey import survey


@dataclass
class Solved:
    """
    Attributes:
        result: Its x is empty unless the `volume` is in memory.
        found: The figures of the report.
        reviews: One for each block.
        resumable: Whether a block can be continued, whatever became of the others.
    """

    result: Result
    volume: Volume
    found: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    reviews: list[Review]
    preview: Preview
    resumable: bool


def solve_channel(
    scan: OpenScan, settings: Settings, job: Job | None, findings: dict[str, Any]
) -> Solved | None:
    """`findings` are not sought anew. Of a team, only the leader gets the outcome."""
    store = Store(job)
    with store.team.leader_first():
        plan, sample, preview = survey(scan, settings, store, findings)
    notes = sample.notes
    if plan.streamed:
        result, volume, review = solve_on_disk(scan, sample, plan, settings, store, preview)
        if job is None:
            result = dataclasses.replace(result, x=_in_memory(volume))
        volume, parts = volume if job else Volume.of(result.x), [(result, review)]
        notes = [*notes, "the volume was solved on disk, and passed through the memory in slabs"]
    else:
        slabs = store.team.mine(plan.slabs())
        for slab, ahead in tracked("blocks", [*zip(slabs, [*slabs[1:], None], strict=False)]):
            if _solve_slab(slab, ahead, scan, plan, settings, store, preview) == Status.INTERRUPTED:
                break
            memory.release()
        store.team.gather()
        store.drop_staged()
    scan.forget()
    if not store.team.leads:
        return None
    if not plan.streamed:
        result, volume, parts = store.gathered()
    if plan.thickness is not None:
        notes = [*notes, f"reconstructed {len(scan.rows)} slices in slabs of {plan.thickness}"]

    reviews, doubted = [review for _, review in parts], [*sample.warnings]
    # Otherwise the cause is already named.
    if facts_of(sample).geometry_is_trusted and not result.status._resumable:
        doubted += doubts(reviews)
    scan.warn(doubted)
    voxel, origin = (getattr(sample.operator, "pixel_size", (1.0,)) * 3)[-3:], [0, 0, 0]
    if (region := scan.region(sample.operator.in_shape)) is not None:
        origin[-len(region.kept) :] = [span.start for span in region.kept]
    origin[0] += scan.first_slice
    found = {
        "axis": None if sample.axis is None else (sample.axis + 0.5) * scan.binning - 0.5,
        "pixel_size": voxel[-1],
        "unit": scan.unit,
    }
    if sample.rings is not None:
        found["rings_before"], found["rings_after"] = sample.rings
    volume = volume._replace(voxel=voxel, unit=scan.unit, origin=origin)
    resumable = any(part.status._resumable for part, _ in parts)
    return Solved(result, volume, found, [*notes], doubted, reviews, preview, resumable)


def _solve_slab(
    slab: Slab,
    ahead: Slab | None,
    scan: OpenScan,
    plan: Plan,
    settings: Settings,
    store: Store,
    preview: Preview,
) -> Status:
    """Read, correct, solve, review and write. Meanwhile the slab `ahead` is read."""
    identity = scan.identity(slab.rows) if store.job else ""
    result, review = store.solved(slab, identity)
    if result is not None and review is not None:
        return result.status
    block = scan.corrected(slab.rows, plan.findings)
    if ahead is not None:
        scan.read_ahead(ahead.rows)
    if (region := scan.region(block.operator.in_shape)) is not None:
        block, preview.whole = region.narrowed(block), None
    result = result or store.checkpointed(
        partial(solve_block, block, slab, plan, settings), slab, block
    )

    def own(image: Tensor) -> Tensor:
        image = image[region.inner] if region else image
        return image[slab.crop()] if plan.thickness and len(image) > len(slab.kept) else image

    cuts = []
    if preview.title:
        fbp = preview.whole if facts_of(block).start is None else facts_of(block).start
        fbp = as_volume(own(block.fbp() if fbp is None else fbp))
        height = len(scan.rows) if plan.thickness else len(fbp)
        cuts = pieces(choose_cuts((height, *fbp.shape[1:])), fbp, slab.kept.start)
    review = Review.of(block, result.x, slab, cuts)
    store.write(slab, dataclasses.replace(result, x=own(result.x)), review, identity)
    return result.status


def _in_memory(volume: Volume) -> Tensor:
    memory.require(volume.nbytes, "cpu", "the volume", "give an `output`")
    return volume.whole()
