"""Align views that are displaced across the axis, by jitter or by drift."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import torch

from ...naming import named
from ...progress import Phase
from ..options import option
from ..scan_geometry import ScanGeometry
from ..sinograms import has_dense_parts
from ..step import Block, Step
from . import profiles
from .axis import is_axis_stated
from .centre import NARROW_WEDGE, axis_of_mass, estimate_axis, sinusoids
from .coarse import CoarseReconstruction, Fit
from .opposites import Opposites

_SIZE, _VIEWS = 96, 120  # The first reconstruction has so many bins and views.
_FINEST, _FINEST_FAN = 384, 192  # The second has up to so many; a fan's projector is slower.
_VISIBLE = 0.15  # Shifts under so many bins rms do not show in the image.
_BETTER = 0.7  # Shifts must get under this share of the misfit.
_HIDDEN = 0.4  # If the misfit is under this share of the residual, noise would hide any gain.
_ROUNDS, _SETTLED = 4, 0.04  # Rounds on one grid end early once they move less, in bins.


@dataclass(frozen=True)
class Shifts(Step):
    """Slide each view onto the projection of a reconstruction, first a coarse one and then a finer.

    This is projection matching, as in Odstrčil et al. (2019), "Alignment methods for nanotomography
    with deep subpixel accuracy". The shifts go into the geometry, so nothing is interpolated, and
    their mean moves the axis.
    """

    align: bool | None = option(None, "whether to shift each view; default: if they seem to move")
    shared = finds_geometry = True

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        given, stated, facts = sample.geometry, sample.stated_shifts()[:, 1], sample.facts
        if self.align is False or not facts.geometry_is_trusted:
            return None
        if not CoarseReconstruction.is_possible(sample):
            return None
        coarse = CoarseReconstruction.of(sample, max(_SIZE, given.bins // 8), _VIEWS)
        still = coarse.fit(given)
        facts.misfit = still.misfit
        # A fit to a wide object or to metal can hide jitter, and moves can hide what it leaves. So
        # the views of those must show the shifts by themselves.
        is_hard = not coarse.is_whole or has_dense_parts(coarse.smooth)
        opposites = Opposites(sample) if is_hard and not given.laminography else None
        lines = None if opposites is None else profiles.rectified(opposites.lines, given)
        jumps = None if lines is None else profiles.jitter(lines)
        to_beat = None if self.align or jumps is not None else still
        if to_beat is not None and still.misfit < _HIDDEN * still.rms:
            return None
        starts = _starts(coarse, given, stated if stated.std() > _VISIBLE else None, jumps)
        if (aligned := _aligned(sample, coarse, starts, to_beat)) is None:
            return None
        moved, fit = aligned
        can_check = facts.axis_is_known and not self.align
        if opposites is not None and can_check and not opposites.favours(moved, given):
            return None
        shifts = np.asarray(moved.shifts)
        if self.align or shifts.std() >= max(_VISIBLE, 2 * fit.error):
            return {"axis": _axis(sample, moved, coarse.is_whole), "shifts": shifts.tolist()}
        if abs(moved.axis - given.axis) < (1 if facts.axis_is_known else 0.3):
            return None
        return {"axis": moved.axis, "shifts": [0.0] * len(shifts)}

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None:
            return
        shifts, off = np.array(found["shifts"]), f"{named('align', False)} turns that off"
        block.geometry = block.geometry.but(
            axis=found["axis"], shifts=shifts if shifts.any() else 0.0
        )
        axis = f"the axis at bin {block.geometry.measured_axis:.2f}"
        if not shifts.any():
            block.notes.append(f"a coarse reconstruction puts {axis}; {off}")
            return
        slow = scipy.ndimage.gaussian_filter1d(shifts, len(shifts) / 30, mode="nearest")
        block.notes.append(
            f"the views {'drift' if slow.std() > 0.7 * shifts.std() else 'jitter'} by "
            f"{shifts.std():.2g} bins rms about {axis}, and are aligned; {off}"
        )


def _starts(
    coarse: CoarseReconstruction,
    given: ScanGeometry,
    stated: np.ndarray | None,
    jumps: np.ndarray | None,
) -> list[ScanGeometry]:
    """First guesses: from neighbouring views, from the file, and from the centres of mass."""
    starts = [given if jumps is None else given.but(shifts=given.shifts + jumps)]
    if stated is not None:  # A slow drift does not show its sign in neighbouring views.
        starts.append(given.but(shifts=-stated))
    centred = coarse.centred(given)
    is_apart = np.abs(centred.axis + centred.shifts - given.axis).max() > coarse.factor / 2
    return [*starts, centred] if is_apart and (jumps is None or coarse.is_whole) else starts


def _aligned(
    sample: Block, coarse: CoarseReconstruction, starts: list[ScanGeometry], to_beat: Fit | None
) -> tuple[ScanGeometry, Fit] | None:
    """Match the views from the best start. It gives up if that does not beat the given fit."""
    given, free = sample.geometry, not is_axis_stated(sample.scan)
    fits = [coarse.fit(start, moving=True, every_view=True) for start in starts]
    best = int(np.argmin([fit.misfit for fit in fits]))
    if to_beat is not None and not fits[best].beats(to_beat, _BETTER):
        return None
    moved = _moved(starts[best], fits[best], given, free)
    finest = min(given.bins, _FINEST_FAN if given.source_origin else _FINEST)
    with Phase("aligning the views", 2 * _ROUNDS) as phase:
        moved, fit = _matched(coarse, moved, given, free, phase)
        if to_beat is not None and not coarse.fit(moved).beats(to_beat, _BETTER):
            return None
        if finest > 1.5 * max(_SIZE, given.bins // 8) and not given.laminography:
            finer = CoarseReconstruction.of(sample, finest, finest)
            moved, fit = _matched(finer, moved, given, free, phase)
    return moved, fit


def _axis(sample: Block, moved: ScanGeometry, is_whole: bool) -> float:
    """The axis of the aligned views. On half a turn a fit lets it stray, so it is found anew."""
    is_held = moved.source_origin or moved.is_full_turn or is_axis_stated(sample.scan)
    if is_held or not sample.facts.axis_is_known:
        return moved.axis
    lines = sample.middle()[0].detach().cpu().double().numpy()
    if is_whole:
        found = axis_of_mass(lines, moved.angles)
    else:
        lines = profiles.moved(lines, np.asarray(moved.shifts))
        found = estimate_axis(torch.from_numpy(lines), moved.angles, None)
    return moved.axis if found is None else found.bin


def _matched(
    coarse: CoarseReconstruction, now: ScanGeometry, given: ScanGeometry, free: bool, phase: Phase
) -> tuple[ScanGeometry, Fit]:
    """Reconstruct and move the views in turn, until they have settled."""
    for _ in range(_ROUNDS):
        fit, before = coarse.fit(now, moving=True, every_view=True), now
        now = _moved(now, fit, given, free)
        phase.advance()
        if np.std(np.subtract(now.shifts, before.shifts)) + abs(now.axis - before.axis) < _SETTLED:
            break
    return now, fit


def _moved(now: ScanGeometry, fit: Fit, given: ScanGeometry, free: bool) -> ScanGeometry:
    """Add the fit's moves, less what only moves the object. The axis is held unless `free`."""
    total, waves = now.axis - given.axis + now.shifts + fit.moves, sinusoids(now.angles)
    free = free and bool(np.ptp(now.angles) >= NARROW_WEDGE)
    parts = np.linalg.lstsq(waves, total, rcond=None)[0]
    return now.but(axis=given.axis + free * float(parts[0]), shifts=total - waves @ parts)
