"""Survey a time series: how it is cut into pieces, and its weights in space and in time."""

import dataclasses
import math
from typing import Any, NamedTuple

import torch

from ..archive import digest
from ..io.reports.job import Job
from ..io.volumes.formats import FORMATS
from ..kernels.runtime import memory
from ..naming import named
from ..progress import say
from ..spans import widened
from ..tomography.preparation import Prepared, facts_of
from ..tomography.presets import PRESETS
from ..tomography.series.coupling import FrameProjector, Series
from ..tomography.step import COPIES
from ..tomography.thinning import middle, thin_part
from .choosing import bounds_of_a_slice, settle_strength
from .corrected import Corrected
from .framing import Framing, Window
from .opening import OpenScan
from .plan import OVERLAP, Plan, Slab
from .settings import Settings
from .store import Store
from .survey import announce, require_same_problem

_VOLUMES = 46  # The solve holds so many copies of a piece's image.
_CODE = 2e8  # Bytes that kernels and libraries have yet to take.
_LONGEST, _SHARED = 30, 3  # The most frames in a window, and of those it drops so many at each end.
_SHORTEST = 3  # A shorter window would leave a frame without a neighbour.
_THIN, _VOXELS = 8, 1 << 24  # A slab keeps so many slices, or more within so many voxels.
_IN_TRIALS = 8  # The coupling is chosen on so many frames.


class Piece(NamedTuple):
    """The frames that are solved together, those of them that are kept, and their slab."""

    solved: range
    kept: range
    slab: Slab


class Cutting(NamedTuple):
    """How a series is cut so that it fits the memory.

    Attributes:
        window: How many frames a piece keeps, and how many more it solves at each end.
        thickness: How many slices of a stack it keeps, or `None` for all.
        size: The bytes that it takes.
    """

    window: tuple[int, int]
    thickness: int | None
    size: float

    @classmethod
    def of(cls, scan: OpenScan, framing: Framing, settings: Settings) -> "Cutting":
        rows, shape = len(scan.rows) if scan.stacked else 1, framing.shape
        voxels = math.prod(shape) / rows  # Of the least that can be solved by itself.
        data = framing.length * scan.bins * len(scan.rows) / rows
        size = settings.dtype.itemsize * (_VOLUMES * voxels + COPIES * data)
        room = max(memory.room(settings.device) - _CODE, _CODE) / size
        thinnest = min(rows, (settings.slab or 1) + 2 * OVERLAP)
        frames = min(framing.count, _LONGEST, int(room / thinnest))
        if frames < (least := min(_SHORTEST, framing.count)):
            needed = memory.needed_for(least * thinnest * size + _CODE) / 1e9
            raise MemoryError(
                f"{least} frames need about {needed:,.1f} GB: allow that with {named('memory')}, "
                f"or use {named('binning')} or fewer {named('slices')}"
            )
        shared = min(_SHARED, frames // _SHORTEST) * (frames < framing.count) * settings.iterative
        solved = int(min(room / frames, max(_VOXELS / (frames * voxels), _THIN + 2 * OVERLAP)))
        thickness = settings.slab or (rows if solved >= rows else max(1, solved - 2 * OVERLAP))
        size *= frames * min(rows, thickness + 2 * OVERLAP)
        return cls((frames - 2 * shared, shared), thickness if thickness < rows else None, size)


def pieces_of(plan: Plan, count: int) -> list[Piece]:
    """Those of a series of so many frames, window by window."""
    assert plan.window is not None
    (length, shared), frames = plan.window, range(count)
    windows = [frames[first : first + length] for first in frames[::length]]
    return [Piece(widened(own, shared, count), own, s) for own in windows for s in plan.slabs()]


def survey_series(
    scan: OpenScan, framing: Framing, settings: Settings, store: Store
) -> tuple[Plan, Prepared]:
    """The plan, and one frame of its sample. A resumed run keeps the plan that it began with."""
    if (saved := store.saved_plan()) is None:
        window, thickness, _ = Cutting.of(scan, framing, settings)
        span, overlap = (scan.rows.start, scan.rows.stop), OVERLAP * settings.iterative
        plan = Plan("", span, thickness, {}, overlap=overlap, window=window)
    elif saved.window is None:
        require_same_problem(saved, "", store)
    else:
        plan = saved
    rows = scan.rows[middle(len(scan.rows))] if plan.thickness else scan.rows
    assert plan.window is not None
    most = plan.window[0] + 2 * plan.window[1]
    calibration, first = framing.calibrate(rows, most)
    frames = range(framing.count)[middle(framing.count, min(most, _IN_TRIALS))]
    some = framing.opened(frames, plan.findings or calibration)
    identity = digest([some.identity(rows, "stop"), settings.identity("stop")]) if store.job else ""
    require_same_problem(saved, identity, store)
    plan.identity, plan.findings = identity, plan.findings or calibration

    sample = (trial := framing.window(some, rows, {})).frame(len(frames) // 2)
    sample.notes = [*first.notes, *framing.notes]
    sample.warnings = [*first.warnings, *framing.warnings]
    require_space(scan, framing, settings, store.job)
    announce(scan, sample, settings)
    if settings.iterative:
        _settle_weights(some, trial, sample, plan, settings)
    store.keep(plan)
    return plan, sample


def require_space(scan: OpenScan, framing: Framing, settings: Settings, job: Job | None) -> float:
    """Refuse a result that there is no room for. Returns the bytes of disk that the run needs."""
    size = framing.count * math.prod(framing.shape) * settings.dtype.itemsize
    copies = 1 + 2 * settings.uncertainty + sum(FORMATS[f].size for f in settings.formats_of(size))
    if job is None:
        memory.require(2 * size, "cpu", "the series", "give an `output`")
    else:
        job.require_disk(copies * size, f"free some, or choose fewer {named('formats')}")
    return copies * size


def _settle_weights(
    scan: OpenScan, trial: Window, sample: Prepared, plan: Plan, settings: Settings
) -> None:
    """Put both weights in the plan, unless they are there. That in space is one frame's own."""
    alone = dataclasses.replace(plan, thickness=None)  # The sample is all that is looked at.
    settle_strength(Corrected.of(sample), scan, sample, alone, settings, Store(None))
    plan.strength, how = settings.chosen or alone.strength, "predicts held-out views best"
    if settings.like is not None and (earlier := settings.like.channels[0].coupling):
        plan.coupling, how = earlier, "is the earlier result's"
    plan.coupling = plan.coupling or _best_coupling(trial, plan, settings)
    sample.notes.append(f"a weight in time of {plan.coupling:.3g} times that in space {how}")
    say(sample.notes)


def _best_coupling(trial: Window, plan: Plan, settings: Settings) -> float:
    """It is chosen on a few slices of each frame, if those are alike in all."""
    assert plan.strength is not None
    frames = map(trial.frame, range(trial.A.in_shape[0]))
    parts: Any = [thin_part(each.operator, each.sinogram, each.weights) for each in frames]
    projectors, sinograms, weights = zip(*parts, strict=True)
    data = trial.A, trial.sinogram, trial.weights
    if len({(each.in_shape, each.out_shape) for each in projectors}) == 1:
        data = FrameProjector(projectors), torch.cat(sinograms), torch.cat(weights)
    bounds = bounds_of_a_slice(settings, facts_of(trial.merged))
    return Series(*data, plan.strength, PRESETS[settings.preset], 1.0, bounds).best_coupling()
