"""Views that are displaced across the axis: jitter, and drift."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage

from ...naming import named
from ...progress import Phase
from ..rig import Rig
from ..step import Block, Step
from .trial import Fit, Trial, sinusoids

_SIZE, _VIEWS = 96, 120
_FINEST, _FINEST_FAN = 384, 192
_VISIBLE = 0.15  # Bins.
_BETTER = 0.7  # The share of the misfit that shifts must get under.
_ROUNDS = 4


@dataclass(frozen=True)
class Shifts(Step):
    """Each view is slid onto the projection of a trial reconstruction, from coarse to fine.

    The shifts go into the geometry, so nothing is interpolated. Their mean moves the axis.
    """

    align: bool | None = None
    shared = True

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        rig, stated = sample.rig, sample.stated_shifts()[:, 1]
        if self.align is False or not sample.trusted:
            return None
        hinted = bool(stated.std() > _VISIBLE)
        if not Trial.is_possible(sample):
            return {"axis": rig.axis, "shifts": stated.tolist()} if hinted else None
        free = sample.scan.axis is None or "axis" in sample.scan._from_file
        size = max(_SIZE, rig.bins // 8)
        trial = Trial.of(sample, size, _VIEWS)
        still = trial.fit(rig)
        sample.misfit = still.misfit
        if still.misfit < 0.4 * still.rms and not self.align:  # Noise would hide any gain.
            return None
        starts = [rig, *(rig.but(shifts=sign * stated) for sign in (1, -1) * hinted)]
        centred = trial.centred(rig)
        if np.abs(centred.axis + centred.shifts - rig.axis).max() > trial.factor / 2:
            starts.append(centred)
        fits = [trial.fit(start, moving=True, every_view=True) for start in starts]
        best = int(np.argmin([fit.misfit for fit in fits]))
        if not (self.align or fits[best].beats(still, _BETTER)):
            return None

        moved, fit = _moved(starts[best], fits[best], rig, free), fits[best]
        finest = min(rig.bins, _FINEST_FAN if rig.source_origin else _FINEST)
        with Phase("aligning the views", 2 * _ROUNDS) as phase:
            moved, fit = _settled(trial, moved, rig, free, phase)
            if not (self.align or trial.fit(moved).beats(still, _BETTER)):
                return None
            if finest > 1.5 * size and not rig.laminography:
                moved, fit = _settled(Trial.of(sample, finest, finest), moved, rig, free, phase)
        shifts = np.asarray(moved.shifts)
        if not self.align and shifts.std() < max(_VISIBLE, 2 * fit.error):
            shifts = 0 * shifts
        if shifts.any() and trial.is_whole and not (rig.source_origin or rig.is_full_turn):
            # On half a turn the shifts can carry the axis away. The centre of mass holds it.
            moved = moved.but(axis=rig.axis if sample.axis_is_known else moved.axis)
        if not shifts.any() and abs(moved.axis - rig.axis) < (1 if sample.axis_is_known else 0.3):
            return None
        return {"axis": moved.axis, "shifts": shifts.tolist()}

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None:
            return
        shifts, off = np.array(found["shifts"]), f"{named('align', False)} turns that off"
        block.rig = block.rig.but(axis=found["axis"], shifts=shifts if shifts.any() else 0.0)
        axis = f"the axis at bin {found['axis'] - block.padding:.2f}"
        if not shifts.any():
            block.notes.append(f"a trial reconstruction puts {axis}; {off}")
            return
        slow = scipy.ndimage.gaussian_filter1d(shifts, len(shifts) / 30, mode="nearest")
        block.notes.append(
            f"the views {'drift' if slow.std() > 0.7 * shifts.std() else 'jitter'} by "
            f"{shifts.std():.2g} bins rms about {axis}, and are aligned; {off}"
        )


def _settled(trial: Trial, rig: Rig, given: Rig, free: bool, phase: Phase) -> tuple[Rig, Fit]:
    for _ in range(_ROUNDS):
        fit, before = trial.fit(rig, moving=True, every_view=True), rig
        rig = _moved(rig, fit, given, free)
        phase.advance()
        if np.std(np.subtract(rig.shifts, before.shifts)) + abs(rig.axis - before.axis) < 0.04:
            break
    return rig, fit


def _moved(rig: Rig, fit: Fit, given: Rig, free: bool) -> Rig:
    """With the fit's moves, less what only moves the object. The axis is held unless `free`."""
    total, waves = rig.axis - given.axis + rig.shifts + fit.moves, sinusoids(rig.angles)
    if np.ptp(rig.angles) < 2:  # The axis cannot be told from the object's place.
        free = False
    parts = np.linalg.lstsq(waves, total, rcond=None)[0]
    return rig.but(axis=given.axis + free * float(parts[0]), shifts=total - waves @ parts)
