"""One channel of a scan, which most scans are all of: survey it, and solve its blocks."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from ..archive import digest
from ..io.reports.cuts import choose_cuts, pieces
from ..io.reports.job import Job
from ..io.volumes.volume import Volume, centred_corner
from ..kernels.runtime import memory
from ..progress import tracked
from ..solvers.result import RESUMABLE, Result, Status, with_x
from ..storage.vectors import SlabVector, Vector, commit
from ..tomography.preparation import Prepared, facts_of
from .backprojecting import backproject_block, fbp_notes
from .blocks import is_huge
from .choices import Choices
from .choosing import settle_strength
from .corrected import Corrected, in_bands
from .likeness import recorded
from .measuring import Measuring
from .narrowing import narrowed
from .opening import OpenScan
from .plan import Plan, Slab
from .preview import Preview, as_volume, cuts_of, volume_of
from .region import Region
from .review import Review, doubts
from .settings import Settings
from .solving import solve_block
from .starts import level_fbp
from .store import Store
from .survey import survey

_HOW = {
    "disk": "the volume was kept on disk, and passed through the memory in slabs",
    "host": "the volume was kept in the host's memory, and passed through the device in slabs",
}


@dataclass
class Solved:
    """What solving one channel gave.

    Attributes:
        result: Its x is a tensor if that is in memory.
        volume: The same x in any case, with its place and its voxels' size.
        found: The figures of the report.
        reviews: One for each block.
        resumable: Whether a block can be continued, whatever became of the others.
        noise: Each voxel's standard deviation, if that was asked for.
        choices: What a later run needs to be like this one.
    """

    result: Result[Tensor | Volume]
    volume: Volume
    found: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    reviews: list[Review]
    preview: Preview
    resumable: bool
    noise: Volume | None
    choices: Choices


def solve_channel(
    scan: OpenScan, settings: Settings, job: Job | None, findings: dict[str, Any]
) -> Solved | None:
    """`findings` are not sought anew. Of several ranks, only the first gets the outcome."""
    store = Store(job)
    with store.ranks.first_goes_ahead():
        plan, sample, rows, preview = survey(scan, settings, store, findings)
    run = _Run(scan, sample, plan, settings, store, preview, rows[len(rows) // 2] - scan.rows.start)
    # Ranks share a stack slab by slab. A cone is one block, each pass over which they share.
    slabs = store.ranks.mine(plan.slabs()) if plan.storage == "device" else plan.slabs()
    for slab, ahead in tracked("blocks", [*zip(slabs, [*slabs[1:], None], strict=False)]):
        if run.solve(slab, ahead) == Status.INTERRUPTED:
            break
        memory.release()
    store.ranks.gather()
    store.drop_staged()
    scan.forget()
    return _summed_up(run) if store.ranks.is_first else None


@dataclass
class _Run:
    """What the survey has left for every block.

    Attributes:
        surveyed: The slice in the middle of a stack's sample.
    """

    scan: OpenScan
    sample: Prepared
    plan: Plan
    settings: Settings
    store: Store
    preview: Preview
    surveyed: int

    def solve(self, slab: Slab, ahead: Slab | None) -> Status:
        """Read, correct, solve, review and write one block. Meanwhile the one `ahead` is read."""
        scan, plan, store, identity = self.scan, self.plan, self.store, self._identity(slab)
        result: Result[Any] | None
        result, review = store.solved(slab, identity)
        if result is not None and review is not None:
            return result.status
        block = self._corrected(slab)
        if ahead is not None:
            scan.read_ahead(ahead.rows)
        region = scan.region(block.operator.in_shape)
        if self.settings.iterative:
            if region is not None:
                block, region = narrowed(block, region)
                block, self.preview.whole = block.on_device() if plan.region_fits else block, None
            self._start_from_fbp(block)
            cuts = self._cuts(block, slab, region)
            result = result or store.checkpointed(
                partial(solve_block, block, slab, plan, self.settings), slab, block
            )
            review, solved = Review.of(block, result.x, slab, cuts), result.x
            x = self._own(result.x, slab, region)
        else:
            result = backproject_block(block, slab, region, self.settings.filter)
            x, review, solved = result.x, Review.skipped(), None
        measuring, noise = Measuring(block, solved, slab, plan, self.settings), None
        # A slab of format 2 has only its own slices, so that it cannot be solved again.
        is_whole = solved is None or tuple(solved.shape) == tuple(block.operator.in_shape)
        if is_whole and result.status != Status.INTERRUPTED and self._shows_quality(slab):
            review.quality = measuring.quality(facts_of(self.sample).models_blur)
        if self.settings.uncertainty and result.status != Status.INTERRUPTED:
            noise = self._in_memory(self._own(measuring.noise(store), slab, region))
        store.write(slab, with_x(result, self._in_memory(x)), review, identity, noise)
        return result.status

    def _in_memory(self, image: Tensor | Volume) -> Tensor | Volume:
        """The image in memory, unless it can stay among the checkpoints until it is written."""
        if isinstance(image, Volume) and (self.plan.storage == "host" or self.store.job is None):
            memory.require(image.nbytes, "cpu", "the volume", "give an `output`")
            return image.whole()
        return image

    def _shows_quality(self, slab: Slab) -> bool:
        """Whether the figures are wanted, and this block holds the middle of the sample."""
        wanted = self.store.job is not None if (asked := self.settings.quality) is None else asked
        return wanted and (self.plan.thickness is None or self.surveyed in slab.kept)

    def _identity(self, slab: Slab) -> str:
        if self.store.job is None:
            return ""
        if self.plan.storage == "device":
            return self.scan.identity(slab.rows)
        return digest([self.plan.identity, self.settings.identity()])

    def _corrected(self, slab: Slab) -> Corrected:
        scan, sample, plan, store = self.scan, self.sample, self.plan, self.store
        if plan.storage == "device":
            return Corrected.of(scan.corrected(slab.rows, plan.findings))
        device = self.settings.device if scan.banded else sample.sinogram.device
        storage = store.storage(device, math.prod(sample.operator.in_shape))
        block = in_bands(scan, sample, plan.findings, storage, store.once)
        store.drop_staged()
        settle_strength(block, scan, sample, plan, self.settings, store)
        return block

    def _own(self, image: Vector, slab: Slab, region: Region | None) -> Tensor | Volume:
        """The image without the margins that were solved only for the sake of the rest."""
        if isinstance(image, SlabVector):
            return volume_of(image, region.inner) if region else volume_of(image)
        image = image[region.inner] if region else image
        return image[slab.crop()] if self.plan.thickness and len(image) > len(slab.kept) else image

    def _start_from_fbp(self, block: Corrected) -> None:
        """Give the block its FBP, if the report shows one. The survey may have made it already."""
        if isinstance(block.sinogram, SlabVector):
            # A run of release 744b82a may have left passes of the same names, without their files.
            block.sinogram.storage.name_after("start")
        if self.preview.title and block.start is None:
            known = self.preview.whole
            block.start = commit(level_fbp(block)) if known is None else known.to(block.device)
            self.preview.whole = None if is_huge(block.operator.in_shape) else known

    def _cuts(self, block: Corrected, slab: Slab, region: Region | None) -> list[Tensor]:
        """The block's share of the report's cuts through that FBP."""
        if not self.preview.title:
            return []
        if isinstance(image := self._own(block.start, slab, region), Volume):
            return self.store.once("cuts", lambda: {"cuts": cuts_of(image)})["cuts"]
        height = len(self.scan.rows) if self.plan.thickness else len(as_volume(image))
        cuts = choose_cuts((height, *as_volume(image).shape[1:]))
        return pieces(cuts, as_volume(image), slab.kept.start)


def _summed_up(run: _Run) -> Solved:
    """Put the blocks together, and warn of what their reviews show."""
    scan, sample, plan, (result, parts) = run.scan, run.sample, run.plan, run.store.gathered()
    volume = result.x if isinstance(result.x, Volume) else Volume.of(result.x)
    notes = [*sample.notes]
    if not run.settings.iterative:
        notes += fbp_notes(sample, run.settings)
    if plan.storage in _HOW and not plan.region_fits:
        notes.append(_HOW[plan.storage])
    if plan.thickness is not None:
        notes.append(f"reconstructed {len(scan.rows)} slices in slabs of {plan.thickness}")

    reviews, doubted = [review for _, review in parts], [*sample.warnings]
    # Otherwise the cause is already named.
    if facts_of(sample).geometry_is_trusted and result.status not in RESUMABLE:
        doubted += doubts(reviews, facts_of(sample))
    scan.warn(doubted)
    volume = _placed(volume, scan, sample)
    found: dict[str, Any] = {
        "axis": None if sample.axis is None else (sample.axis + 0.5) * scan.binning - 0.5,
        "pixel_size": volume.voxel[-1],
        "unit": scan.unit,
    }
    if cone := facts_of(sample).source_origin:
        found["source_origin"] = cone
    if (model := facts_of(sample).polychromy) is not None:
        found["materials"] = model.curves()
    if sample.rings is not None:
        found["rings_before"], found["rings_after"] = sample.rings
    resumable = any(part.status in RESUMABLE for part, _ in parts)
    strength = (run.settings.chosen or plan.strength) if run.settings.iterative else None
    choices = recorded(scan, sample, plan.findings, strength, run.settings)
    is_complete = all(part.status != Status.INTERRUPTED for part, _ in parts)
    found["quality"] = next((review.quality for review in reviews if review.quality), None)
    noise = run.store.noise(len(parts)) if run.settings.uncertainty and is_complete else None
    if noise is not None:
        noise = _placed(noise if isinstance(noise, Volume) else Volume.of(noise), scan, sample)
    shown = notes, doubted, reviews, run.preview
    return Solved(result, volume, found, *shown, resumable, noise, choices)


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
