"""What a run would take, from the scan's description alone."""

import math
import os

import torch
from tqdm import tqdm

from ..io.reports.job import Job
from ..kernels.runtime import memory
from ..tomography.presets import PRESETS
from ..tomography.projector import Projector
from .backprojecting import require_fbp
from .blocks import Sizes
from .opening import Input, OpenScan
from .settings import Settings

# Seconds on one core of the benchmarks' machine. A product: for each voxel and view, or for the
# Fourier model each voxel. The rest of an iteration: for each voxel. Corrections: for each value.
_PRODUCT = {"separable": 5.5e-10, "line": 3e-9, "linear": 4e-9, "strip": 6e-9}
_FOURIER, _REST, _IN_SLABS, _CORRECTING = 6e-8, 7e-8, 3e-7, 2e-7
_SURVEY = 10  # Seconds.


def forecast(given: Input, settings: Settings, job: Job) -> list[str]:
    scan, room = OpenScan(given, settings), memory.room(settings.device)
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
    count = min(PRESETS[settings.preset].iterations, settings.solver.get("max_iter") or math.inf)
    voxels = math.prod(sizes.solved) * (1 + 6 / blocks.thickness if blocks.thickness else 1)
    product = _FOURIER if A.model == "fourier" else _PRODUCT[A.model] * A.geometry.n_views
    in_slabs = blocks.storage != "device" and not blocks.region_fits
    work = (count + 4) * voxels * (2 * product + (_IN_SLABS if in_slabs else _REST))
    work += count * voxels * PRESETS[settings.preset].seconds
    if not settings.iterative:
        work = math.prod(sizes.whole) * (product + _REST)
    what = f"{count} iterations" if settings.iterative else "FBP"
    cores = min(torch.get_num_threads(), os.cpu_count() or 1) * job.ranks.count
    seconds = _SURVEY + scan.channels * (work + _CORRECTING * sizes.data) / cores
    views, cap = A.geometry.n_views, memory.cap()
    lines = [
        f"scan: {views} views of {len(scan.rows)} × {scan.bins}, {type(A.geometry).__name__}",
        f"result: {' × '.join(map(str, sizes.shape))}, {_gb(result)}, as "
        + ", ".join(settings.formats_of(result)),
        f"plan: {how}, with the {A.model!r} projector",
        f"memory: up to {_gb(min(peak, cap))}, of {_gb(cap)} allowed",
        f"disk: up to {_gb(sizes.on_disk(blocks))}, of {_gb(job.free_disk())} free",
        f"time: roughly {tqdm.format_interval(seconds)}, for {what} on {cores} cores",
    ]
    try:
        sizes.require(blocks, room)
    except (MemoryError, OSError) as error:
        raise type(error)("\n".join([str(error), *lines])) from None
    return lines


def _gb(size: float) -> str:
    return f"{size / 1e9:,.{1 if size > 1e9 else 3}f} GB"
