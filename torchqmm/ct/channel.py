"""One channel of a scan, which most scans are all of: survey it, and solve its blocks."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from ..archive import digest
from ..io.reports.cuts import choose_cuts, pieces
from ..io.reports.job import Job
from ..io.volumes.volume import Volume
from ..kernels.runtime import memory
from ..progress import tracked
from ..solvers.result import Result, Status, with_x
from ..storage.vectors import SlabVector, Vector, commit
from ..tomography.preparation import Prepared, facts_of
from .backprojecting import backproject_block
from .blocks import is_huge
from .choosing import settle_strength
from .corrected import Corrected, in_bands
from .likeness import recorded
from .measuring import Measuring
from .narrowing import narrowed
from .opening import OpenScan
from .plan import Plan, Slab
from .preview import Preview, as_volume, cuts_of, volume_of
from .region import Region
from .review import Review
from .settings import Settings
from .solved import Gathered, Solved, summed_up
from .solving import solve_block
from .starts import level_fbp
from .store import Store
from .survey import survey

_HOW = {
    "disk": "the volume was kept on disk, and passed through the memory in slabs",
    "host": "the volume was kept in the host's memory, and passed through the device in slabs",
}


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
        layers = self.preview.layers
        if isinstance(image := self._own(block.start, slab, region), Volume):
            return self.store.once("cuts", lambda: {"cuts": cuts_of(image, layers)})["cuts"]
        height = len(self.scan.rows) if self.plan.thickness else len(as_volume(image))
        cuts = choose_cuts((height, *as_volume(image).shape[1:]), layers)
        return pieces(cuts, as_volume(image), slab.kept.start)


def _summed_up(run: _Run) -> Solved:
    """Put the blocks together."""
    scan, plan, (result, parts) = run.scan, run.plan, run.store.gathered()
    notes, noise = [], None
    if plan.storage in _HOW and not plan.region_fits:
        notes.append(_HOW[plan.storage])
    if plan.thickness is not None:
        notes.append(f"reconstructed {len(scan.rows)} slices in slabs of {plan.thickness}")
    if run.settings.uncertainty and all(part.status != Status.INTERRUPTED for part, _ in parts):
        noise = _as_volume(run.store.noise(len(parts)))
    blocks = Gathered(result, _as_volume(result.x), noise, parts, notes)
    choices = recorded(scan, run.sample, plan, run.settings)
    return summed_up(blocks, scan, run.sample, run.settings, run.preview, choices)


def _as_volume(image: Tensor | Volume) -> Volume:
    return image if isinstance(image, Volume) else Volume.of(image)
