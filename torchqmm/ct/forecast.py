"""What a run would take, from the scan's description and this machine's pace."""

import math

from tqdm import tqdm

from ..io.reports.job import Job
from ..kernels.runtime import memory
from ..tomography.projector import Projector
from ..tomography.settling import slowness_of
from .backprojecting import require_fbp
from .blocks import Blocks, Sizes
from .framing import Framing
from .likeness import taken_over
from .noise_map import FEWEST_DRAWS
from .opening import Input, OpenScan
from .pace import Pace, pace_of
from .plan import OVERLAP
from .series_survey import Cutting, require_space
from .settings import Settings
from .solving import expected_iterations

# The work that is not timed by itself, counted in passes over the host's memory: to read and to
# correct a value, to write a voxel, and for a voxel in an iteration on slabs. The survey and the
# report take as long as a pass over so many values, whatever the scan.
_CORRECTING, _WRITING, _IN_SLABS, _FIXED = 60, 30, 50, 5e9
_START = 2.3  # Iterations that the FBP, its smoothing and the first gradient are worth.
_IN_A_SERIES = 70  # The iterations of a series' three solves together.
_CHOOSING = 200  # Choosing the strength and comparing the priors are iterations on so many slices.


def forecast(given: Input, settings: Settings, job: Job) -> list[str]:
    """The lines that a dry run prints."""
    settings = taken_over(settings, given)[0]
    scan, room = OpenScan(given, settings), memory.room(settings.device)
    if settings.frames:
        return _of_a_series(scan, settings, job)
    A = scan.outline()
    if not settings.iterative:
        require_fbp(A)
    if not isinstance(A, Projector):
        return ["this scan brings its own matrix, and is solved in one block"]
    sizes = Sizes(scan, A, settings, job)
    blocks = sizes.choose(room)
    how, peak = "in one block", memory.needed_for(sizes.in_memory(blocks.thickness))
    if blocks.thickness:
        how = (
            f"in {math.ceil(len(scan.rows) / blocks.thickness)} slabs of {blocks.thickness} slices"
        )
    elif blocks.storage != "device":
        how = "on disk" if blocks.storage == "disk" else "in the host's memory"
        how = f"corrected {how}, and the region solved in one block" if blocks.region_fits else how
        how += f", since all in one block would take {_gb(peak)}" * (peak > memory.cap())
        peak = math.inf
    result = scan.channels * math.prod(sizes.shape) * settings.dtype.itemsize
    count = expected_iterations(settings, slowness_of(A, None))
    count = min(count, settings.solver.get("max_iter") or count)
    seconds = _seconds(pace_of(A, settings), sizes, blocks, count, settings)
    seconds *= scan.channels / job.ranks.count
    what = f"{count} iterations" if settings.iterative else "FBP"
    views, cap = A.geometry.n_views, memory.cap()
    lines = [
        f"scan: {views} views of {len(scan.rows)} × {scan.bins}, {type(A.geometry).__name__}",
        f"result: {' × '.join(map(str, sizes.shape))}, {_gb(result)}, as "
        + ", ".join(settings.formats_of(result)),
        f"plan: {how}, with the {A.model!r} projector",
        f"memory: up to {_gb(min(peak, cap))}, of {_gb(cap)} allowed",
        f"disk: up to {_gb(sizes.on_disk(blocks))}, of {_gb(job.free_disk())} free",
        f"time: roughly {tqdm.format_interval(seconds)}, for {what} on this machine",
    ]
    try:
        sizes.require(blocks, room)
    except (MemoryError, OSError) as error:
        raise type(error)("\n".join([str(error), *lines])) from None
    return lines


def _of_a_series(scan: OpenScan, settings: Settings, job: Job) -> list[str]:
    framing = Framing(scan, settings)
    cutting, shape = Cutting.of(scan, framing, settings), (framing.count, *framing.shape)
    first = framing.opened(range(1), {}).outline()
    assert isinstance(first, Projector)
    pace, (kept, shared) = pace_of(first, settings), cutting.window
    voxels = math.prod(shape) * (1 + 2 * shared / kept)
    voxels *= 1 + 2 * OVERLAP / (cutting.thickness or math.inf)
    each = _IN_A_SERIES * (2 * pace.product + 2 * pace.rest) if settings.iterative else pace.product
    seconds = _FIXED * pace.host_pass + voxels * each * _solves(settings) / job.ranks.count
    on_disk = require_space(scan, framing, settings, job)
    slabs = f", and slabs of {cutting.thickness} slices" * bool(cutting.thickness)
    return [
        f"scan: {framing.count} frames of {framing.length} views of {len(scan.rows)} × {scan.bins}",
        f"result: {' × '.join(map(str, shape))}, {_gb(math.prod(shape) * settings.dtype.itemsize)}",
        f"plan: in windows of {kept} frames{slabs}",
        f"memory: up to {_gb(memory.needed_for(cutting.size))}, of {_gb(memory.cap())} allowed",
        f"disk: up to {_gb(on_disk)}, of {_gb(job.free_disk())} free",
        f"time: roughly {tqdm.format_interval(seconds)} on this machine",
    ]


def _solves(settings: Settings) -> int:
    """How many times a large scan is solved."""
    return 1 + FEWEST_DRAWS * settings.uncertainty


def _seconds(pace: Pace, sizes: Sizes, blocks: Blocks, count: int, settings: Settings) -> float:
    """The time of one channel, with so many iterations."""
    passes = _FIXED + _CORRECTING * sizes.data + _WRITING * math.prod(sizes.shape)
    if not settings.iterative:
        return passes * pace.host_pass + pace.product * math.prod(sizes.whole) * _solves(settings)
    voxels = math.prod(sizes.solved) * (1 + 2 * OVERLAP / (blocks.thickness or math.inf))
    visited = (count * _solves(settings) + _START) * voxels
    if blocks.storage != "device" and not blocks.region_fits:
        passes += _IN_SLABS * visited
    if settings.chooses_strength and settings.like is None:
        visited += min(_CHOOSING * math.prod(sizes.whole[-2:]), 30 * math.prod(sizes.whole))
    return passes * pace.host_pass + visited * (2 * pace.product + pace.rest)


def _gb(size: float) -> str:
    return f"{size / 1e9:,.{1 if size > 1e9 else 3}f} GB"
