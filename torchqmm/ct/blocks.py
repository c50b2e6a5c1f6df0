"""How a scan is cut so that it fits the memory, and what memory and disk that takes."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from ..io.reports.job import Job
from ..io.volumes.formats import FORMATS
from ..kernels.runtime import memory
from ..naming import named
from ..objectives.outputs import stored_outputs
from ..objectives.slab_point import is_local
from ..operators.base import LinearOperator
from ..operators.shapes import Shape
from ..solvers import footprint
from ..solvers.methods.choice import choose_method, steps_remembered
from ..solvers.preconditioners import IncompleteCholesky
from ..solvers.stopping import require_count
from ..tomography.presets import PRESETS, Tuning
from ..tomography.projector import has_fbp
from ..tomography.step import COPIES
from ..tomography.windows import Windows, couples_slices
from .opening import OpenScan
from .plan import OVERLAP, Plan
from .region import Region
from .settings import Settings

_SLAB_VOXELS = 1 << 24  # Slabs of a stack with more voxels would be no faster.
_HUGE = 1 << 26  # Voxels.
_THIN = 8  # Slices. A slab is thinner only if it cannot be solved with fewer copies instead.
_SMALL = 1e8  # Bytes that are never worth cutting.
_CODE = 2e8  # Bytes that kernels and libraries have yet to take.
_ANY = Tuning(1.0, 1.0, 1.0, 1.0, 1.0, None)  # A regularizer's size does not depend on this.
# Measured peaks in a storage, in copies of the volume and of the data. The volume's are beside the
# method's memory, and with a start of its own; the data's include the sinogram and the weights.
_STORED_VOLUMES, _STORED_DATA = 10.0, 6.0
_OTHER_METHODS = 2, 1  # Those that are not the default hold so many more of each.
_FBP_DATA = 4  # FBP stores the sinogram and the weights, as corrected and as finally cut.
_HOST_MARGIN = 1.3  # The host also holds the slabs that are on their way to the device.


class Blocks(NamedTuple):
    """How a scan is cut. The fields are those of a `Plan`."""

    thickness: int | None = None
    storage: str = "device"
    remembered: int | None = None
    region_fits: bool = False

    @classmethod
    def of(cls, plan: Plan) -> "Blocks":
        return cls(*(getattr(plan, name) for name in cls._fields))

    @property
    def are_several(self) -> bool:
        return self.thickness is not None or self.storage != "device"


class Sizes:
    """The sizes of a scan with that operator, which for a stack may be that of any of its rows.

    Attributes:
        shape: The result's shape. `solved` has a region's margin too, and `whole` is the field's.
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
        self.coupled = couples_slices(A)
        region = _region_in(scan, self.whole)
        self.shape = tuple(map(len, region.kept)) if region else self.whole
        self._region = region if has_fbp(A) else None
        self.solved = tuple(map(len, self._region.solved)) if self._region else self.whole

    def choose(self, room: float) -> Blocks:
        """Slabs for a stack. For a cone, the quickest storage that holds it."""
        settings, room = self._settings, room - _CODE
        if settings.slab is not None:
            require_count(settings.slab, named("slab"), 1)
        if self._scan.stacked:
            return Blocks(self._thickness(room))
        if not self.coupled or (storage := self._storage(room)) == "device":
            return Blocks()
        if not settings.iterative:
            return Blocks(None, storage)
        fits = settings.storage == "auto" and not self._shared and self._region_alone() <= room
        options = [Blocks(None, storage, m, fits) for m in (5, 2, 1)]
        options = options[steps_remembered(self.solved) < 5 :]
        free = math.inf if self._job is None else self._job.free_disk()
        return next((each for each in options if self.on_disk(each) < free), options[-1])

    def obstacle(self, storage: str) -> str | None:
        """What keeps a cone from being solved in that storage."""
        settings, method = self._settings, self._settings.solver.get("method")
        if storage == "host" and self._shared:
            return "several ranks"
        if not settings.iterative:
            return None
        if storage == "disk" and settings.solver.get("checkpoint") is not None:
            return named("checkpoint")
        if isinstance(getattr(method, "preconditioner", None), IncompleteCholesky):
            return "this preconditioner"
        if settings.regularizer and not is_local(settings.regularizer(self.solved)):
            return "this regularizer"
        return named("preset", settings.preset) if PRESETS[settings.preset].segmenter else None

    def in_memory(self, thickness: int | None = None, low_memory: bool = False) -> float:
        """The bytes of a block, while it is corrected or while it is solved."""
        share = min(1, (thickness + 2 * OVERLAP) / self._rows) if thickness else 1
        whole, data = share * math.prod(self.whole), share * self.data
        solving = self._solving(share, data, low_memory) if self._settings.iterative else 0
        return max(solving, self._bytes * max(COPIES * data, 3 * whole + 6 * data))

    def in_storage(self, blocks: Blocks) -> float:
        """The most bytes that the vectors of a cone take in the host's memory or on disk."""
        if not self._settings.iterative:
            return self._bytes * (math.prod(self.whole) + _FBP_DATA * self.data)
        solver, volumes, lines = self._settings.solver, _STORED_VOLUMES, _STORED_DATA
        if (method := solver.get("method")) is not None:
            volumes, lines = volumes + _OTHER_METHODS[0], lines + _OTHER_METHODS[1]
        remembered = (
            blocks.remembered if method is None else choose_method(method, None, True).memory
        )
        volumes += 2 * min(remembered or 0, solver.get("max_iter") or math.inf)
        volumes, lines = (each + 3 * self._settings.uncertainty for each in (volumes, lines))
        solving = 2 if blocks.region_fits else volumes
        most = max(solving * math.prod(self.solved), 2 * math.prod(self.whole))
        return self._bytes * (most + lines * self.data)

    def on_disk(self, blocks: Blocks) -> float:
        """The most bytes on disk at any time, with the result's."""
        settings, channels = self._settings, self._scan.channels
        result = channels * math.prod(self.shape) * self._bytes
        written = result * sum(FORMATS[each].size for each in settings.formats_of(result))
        written += 2 * result * settings.uncertainty
        staged = self._scan.staged_bytes() if blocks.are_several else 0
        if blocks.storage != "disk":
            return staged + written + result * (blocks.thickness is not None or channels > 1)
        peak = self.in_storage(blocks)
        dropped = self._bytes * (3 * math.prod(self.solved) + self.data)  # A checkpoint's.
        after = peak - dropped * settings.iterative
        correcting = staged + 4 * self.data * self._bytes
        return (channels - 1) * after + max(peak, correcting, after + written)

    def require(self, blocks: Blocks, room: float) -> None:
        """Refuse now what cannot be done, not after the slow steps."""
        settings = self._settings
        least = self.in_memory(blocks.thickness, low_memory=True)
        if blocks.storage == "device" and least > max(room, _SMALL):
            remedy = f"or use {named('binning')}"
            if self.coupled and settings.storage == "device":
                remedy = f"or do without {named('storage', 'device')}"
            elif self.coupled and (obstacle := self.obstacle("disk")):
                remedy = f"or do without {obstacle}, so that it can be solved on disk"
            raise MemoryError(
                f"solving for {' × '.join(map(str, self.solved))} unknowns needs about "
                f"{memory.needed_for(least + _CODE) / 1e9:,.1f} GB: allow that with "
                f"{named('memory')} if the machine has it, {remedy}"
            )
        solver = settings.solver
        tensors = settings.support, solver.get("x0"), *(solver.get("bounds") or ())
        by_voxel = settings.iterative and any(getattr(each, "ndim", 0) for each in tensors)
        if settings.region is not None and by_voxel:
            raise ValueError(
                f"{named('region')} takes no {named('support')}, and no start or bound by voxel"
            )
        if self._job is not None:
            remedy = f"free some, or choose another {named('output')} or fewer {named('formats')}"
            result = self._scan.channels * math.prod(self.shape) * self._bytes
            in_one_file = not all(FORMATS[each].is_folder for each in settings.formats_of(result))
            self._job.require_disk(self.on_disk(blocks), remedy, result * in_one_file)

    @property
    def _shared(self) -> bool:
        return self._job is not None and self._job.ranks.count > 1

    def _storage(self, room: float) -> str:
        if (wanted := self._settings.storage) != "auto":
            if wanted != "device" and (obstacle := self.obstacle(wanted)):
                raise ValueError(
                    f"{named('storage', wanted)} does not work with {obstacle}: drop one of them"
                )
            return wanted
        if self.in_memory() <= room and not self._shared:
            return "device"
        if self._settings.device.type != "cpu" and not self.obstacle("host"):
            needed = self.in_storage(Blocks(None, "host", steps_remembered(self.solved)))
            if _HOST_MARGIN * needed <= memory.room("cpu"):
                return "host"
        return "device" if self.obstacle("disk") else "disk"

    def _region_alone(self) -> float:
        """The bytes of solving a cone's region, once it has been narrowed to that."""
        if self._region is None:
            return math.inf
        A = Windows(self._A)
        share = len(A.lines_of(self._region.solved[0])) / self._A.out_shape[A.axis]
        return self._solving(1, share * self.data, low_memory=False)

    def _solving(self, share: float, data: float, low_memory: bool) -> float:
        """The bytes of solving that share of the slices, from so many data."""
        settings, solved = self._settings, share * math.prod(self.solved)
        regularizer = settings.regularizer or partial(PRESETS[settings.preset].regularizer, _ANY)
        outputs = share * stored_outputs(regularizer(self.solved)) if len(self.solved) > 1 else 0
        low_memory = low_memory or is_huge([round(solved)])
        remembered = 1 if low_memory else steps_remembered([round(solved)])
        values = footprint.values(solved, data + 1.4 * outputs, remembered, low_memory)
        values += self._A.scratch_values(1, settings.device)
        # Beside the solver's: the data, the weights and the next block's; a start and an FBP.
        values += settings.uncertainty * (3 * solved + 3 * data)  # The draws, and their sums.
        return self._bytes * (values + 4 * data + 2 * solved)

    def _thickness(self, room: float) -> int | None:
        settings, room = self._settings, max(room, _SMALL)
        thickness = settings.slab or max(_THIN, min(64, _SLAB_VOXELS // self._scan.bins**2))
        if settings.slab is None:
            whole = not self._scan.on_disk or self._rows <= thickness
            if whole and self.in_memory() <= room:
                return None
            while thickness > 1 and self.in_memory(thickness, low_memory=thickness <= _THIN) > room:
                thickness -= 1
        if self._rows <= thickness:
            return None
        if settings.solver.get("checkpoint") is not None:
            raise ValueError(
                "slabs need a checkpoint each: give an `output` in place of `checkpoint`"
            )
        return thickness


def is_huge(shape: Sequence[int]) -> bool:
    """Whether a block of that shape is solved with as few copies as can be, whatever is free.

    Its projections take most of the time, so that costs little, and it takes half the memory.
    """
    return math.prod(shape) > _HUGE


def _region_in(scan: OpenScan, shape: Shape) -> Region | None:
    """The survey may yet find an offset detector, whose image is up to twice as wide. So a region
    is refused now only if it would not lie in that either."""
    try:
        return scan.region(shape)
    except ValueError:
        with contextlib.suppress(ValueError):
            return scan.region((*shape[:-2], *(2 * n for n in shape[-2:])))
        raise
