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
from .axis import NARROW_WEDGE, axis_of_mass, estimate_axis, is_axis_stated, sinusoids
from .coarse import CoarseReconstruction, Fit
from .opposites import Opposites
from .profiles import jitter
from .profiles import moved as slid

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
    shared = True

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        given, stated, facts = sample.geometry, sample.stated_shifts()[:, 1], sample.facts
        if self.align is False or not facts.geometry_is_trusted:
            return None
        hinted = bool(stated.std() > _VISIBLE)
        if not CoarseReconstruction.is_possible(sample):
            return {"axis": given.axis, "shifts": stated.tolist()} if hinted else None
        free, size = not is_axis_stated(sample.scan), max(_SIZE, given.bins // 8)
        coarse = CoarseReconstruction.of(sample, size, _VIEWS)
        still = coarse.fit(given)
        facts.misfit = still.misfit
        # No image explains such an object, and moving the views may hide that or be hidden by it.
        is_hard = not coarse.is_whole or has_dense_parts(coarse.smooth)
        opposites = Opposites(sample) if is_hard and not given.laminography else None
        jumps = None if opposites is None else jitter(opposites.lines)
        is_sure = self.align or jumps is not None
        if still.misfit < _HIDDEN * still.rms and not is_sure:
            return None
        # No convention fixes the sign of a file's shifts, so both are tried.
        starts = [given, *(given.but(shifts=sign * stated) for sign in (1, -1) * hinted)]
        starts = starts if jumps is None else [*starts[1:], given.but(shifts=jumps)]
        centred = coarse.centred(given)
        is_apart = np.abs(centred.axis + centred.shifts - given.axis).max() > coarse.factor / 2
        if is_apart and (jumps is None or coarse.is_whole):
            starts.append(centred)
        fits = [coarse.fit(start, moving=True, every_view=True) for start in starts]
        best = int(np.argmin([fit.misfit for fit in fits]))
        if not (is_sure or fits[best].beats(still, _BETTER)):
            return None

        moved = _moved(starts[best], fits[best], given, free)
        finest = min(given.bins, _FINEST_FAN if given.source_origin else _FINEST)
        with Phase("aligning the views", 2 * _ROUNDS) as phase:
            moved, fit = _matched(coarse, moved, given, free, phase)
            if not (is_sure or coarse.fit(moved).beats(still, _BETTER)):
                return None
            if finest > 1.5 * size and not given.laminography:
                finer = CoarseReconstruction.of(sample, finest, finest)
                moved, fit = _matched(finer, moved, given, free, phase)
        can_check = facts.axis_is_known and not self.align
        if opposites is not None and can_check and not opposites.favours(moved, given):
            return None
        shifts = np.asarray(moved.shifts)
        if not self.align and shifts.std() < max(_VISIBLE, 2 * fit.error):
            shifts = 0 * shifts
        is_half_turn = not (given.source_origin or given.is_full_turn)
        if shifts.any() and is_half_turn and free and facts.axis_is_known:
            # The shifts can then carry the axis away, so it is found again without the fit.
            lines = sample.middle()[0].cpu().double().numpy()
            if coarse.is_whole:
                held = axis_of_mass(lines, given.angles)
            else:
                held = estimate_axis(torch.from_numpy(slid(lines, shifts)), given.angles, None)
            moved = moved if held is None else moved.but(axis=held.bin)
        if not shifts.any() and abs(moved.axis - given.axis) < (1 if facts.axis_is_known else 0.3):
            return None
        return {"axis": moved.axis, "shifts": shifts.tolist()}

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
