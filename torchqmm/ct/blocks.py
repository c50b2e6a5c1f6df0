"""How a scan is cut so that it fits the memory, and what memory and disk that takes."""

import math
from typing import NamedTuple

from ..io.reports.job import Job
from ..kernels.runtime import memory
from ..naming import named
from ..objectives.learnt import Learnt
from ..operators.base import LinearOperator
from ..solvers import footprint
from ..solvers.methods.choice import steps_remembered
from ..solvers.methods.quasi_newton import Lean, QuasiNewton
from ..solvers.stopping import Stationarity, require_count
from ..solvers.streamed.problem import is_local
from ..solvers.streamed.run import disk_copies
from ..tomography.projector import Projector
from ..tomography.step import COPIES
from .opening import OpenScan
from .plan import OVERLAP
from .settings import Settings

_SLAB_VOXELS = 1 << 24
_THIN = 8  # Slices. A slab is thinner only if it cannot be solved with fewer copies instead.
_SMALL = 1e8  # Bytes that are never worth cutting.
_CODE = 2e8  # Bytes that kernels and libraries have yet to take.


class Blocks(NamedTuple):
    """As in a `Plan`."""

    thickness: int | None = None
    streamed: int = 0

    @property
    def are_several(self) -> bool:
        return self.thickness is not None or self.streamed > 0


class Sizes:
    """Of a scan with that operator, which for a stack may be that of any of its rows.

    Attributes:
        shape: Of the result; `solved` has a region's margin too, and `whole` is the field's.
        data: How many values the scan has.
        coupled: Whether its rays cross slices.
    """

    def __init__(
        self, scan: OpenScan, A: LinearOperator, settings: Settings, job: Job | None
    ) -> None:
        self._scan, self._A, self._settings, self._job = scan, A, settings, job
        self._rows, self._bytes = len(scan.rows), settings.dtype.itemsize
        self.whole = (self._rows, *A.in_shape[-2:]) if scan.stacked else A.in_shape
        self.data = math.prod(A.out_shape)
        if scan.stacked:
            self.data = A.out_shape[0] * self._rows * A.out_shape[-1]
        region = scan.region(self.whole)
        self.shape = tuple(map(len, region.kept)) if region else self.whole
        self.solved = tuple(map(len, region.solved)) if region else self.whole
        self.coupled = isinstance(A, Projector) and len(A.geometry.detector_shape) == 2

    def choose(self, room: float) -> Blocks:
        settings, room = self._settings, room - _CODE
        if settings.slab is not None:
            require_count(settings.slab, named("slab"), 1)
        if self._scan.stacked:
            return Blocks(self._thickness(room))
        shared = self._job is not None and self._job.team.size > 1
        wanted = self.in_memory() > room or shared or settings.region is not None
        if not (self.coupled and wanted) or self.obstacle():
            return Blocks()
        fewer = [m for m in (5, 2, 1) if m <= steps_remembered(self.solved)]
        free = math.inf if self._job is None else self._job.free_disk()
        return Blocks(None, next((m for m in fewer if self.on_disk(Blocks(None, m)) < free), 1))

    def obstacle(self) -> str | None:
        """What keeps a cone from being solved on disk."""
        settings = self._settings
        for name in ("method", "callback", "checkpoint"):
            if settings.solver.get(name) is not None:
                return named(name)
        if not isinstance(settings.solver.get("stop"), Stationarity | None):
            return named("stop")
        if settings.regularizer and not is_local(settings.regularizer(self.solved)):
            return "this regularizer"
        return named("preset", "disc") if settings.preset == "disc" else None

    def in_memory(self, thickness: int | None = None, lean: bool = False) -> float:
        """The bytes of a block, while it is corrected or while it is solved."""
        share = min(1, (thickness + 2 * OVERLAP) / self._rows) if thickness else 1
        whole, solved, data = (
            share * n for n in (*map(math.prod, (self.whole, self.solved)), self.data)
        )
        bands = 0.0
        if self._settings.regularizer is not None:
            bands = share * footprint.stored_outputs(self._settings.regularizer(self.solved))
        elif self._settings.preset == "learnt" and len(self.solved) > 1:
            bands = share * footprint.stored_outputs(Learnt(self.solved, 1.0))
        method = Lean() if lean else QuasiNewton(steps_remembered([round(solved)]))
        solving = footprint.values(solved, data + 1.4 * bands, method)
        solving += self._A.scratch_values(1, self._settings.device)
        # Beside the solver's: the data, the weights and the next block's; a start and an FBP.
        return self._bytes * max(
            COPIES * data, solving + 4 * data + 2 * solved, 3 * whole + 6 * data
        )

    def on_disk(self, blocks: Blocks) -> float:
        """The most bytes at any time, with the result's."""
        settings, channels = self._settings, self._scan.channels
        result = channels * math.prod(self.shape) * self._bytes
        written = result * sum(1 + 0.15 * (each == "zarr") for each in settings.formats_of(result))
        solved, data = math.prod(self.solved) * self._bytes, self.data * self._bytes
        staged = self._scan.staged_bytes() if blocks.are_several else 0
        if not blocks.streamed:
            return staged + written + result * (blocks.are_several or channels > 1)
        remembered = min(blocks.streamed, settings.solver.get("max_iter") or math.inf)
        volumes, lines = disk_copies(int(remembered))
        peak = max(volumes * solved, 2 * math.prod(self.whole) * self._bytes) + (2 + lines) * data
        after = (volumes - 3) * solved + 3 * data  # What an unfinished run keeps.
        return (channels - 1) * after + max(peak, staged + 2 * data, after + written)

    def require(self, blocks: Blocks, room: float) -> None:
        """Refuse now what cannot be done, not after the slow steps."""
        settings = self._settings
        least = self.in_memory(blocks.thickness, lean=True)
        if not blocks.streamed and least > max(room, _SMALL):
            remedy = f"or use {named('binning')}"
            if self.coupled and (obstacle := self.obstacle()):
                remedy = f"or do without {obstacle}, so that it can be solved on disk"
            raise MemoryError(
                f"solving for {' × '.join(map(str, self.solved))} unknowns needs about "
                f"{memory.needed_for(least + _CODE) / 1e9:,.1f} GB: allow that with "
                f"{named('memory')} if the machine has it, {remedy}"
            )
        solver = settings.solver
        tensors = settings.support, solver.get("x0"), *(solver.get("bounds") or ())
        if settings.region is not None and any(getattr(each, "ndim", 0) for each in tensors):
            raise ValueError(
                f"{named('region')} takes no {named('support')}, and no start or bound by voxel"
            )
        if self._job is not None:
            remedy = f"free some, or choose another {named('output')} or fewer {named('formats')}"
            result = self._scan.channels * math.prod(self.shape) * self._bytes
            in_one_file = {*settings.formats_of(result)} != {"zarr"}
            self._job.require_disk(self.on_disk(blocks), remedy, result * in_one_file)

    def _thickness(self, room: float) -> int | None:
        settings, room = self._settings, max(room, _SMALL)
        thickness = settings.slab or max(_THIN, min(64, _SLAB_VOXELS // self._scan.bins**2))
        if settings.slab is None:
            whole = not self._scan.on_disk or self._rows <= thickness
            if whole and self.in_memory() <= room:
                return None
            while thickness > 1 and self.in_memory(thickness, lean=thickness <= _THIN) > room:
                thickness -= 1
        if self._rows <= thickness:
            return None
        if settings.solver.get("checkpoint") is not None:
            raise ValueError(
                "slabs need a checkpoint each: give an `output` in place of `checkpoint`"
            )
        return thickness
