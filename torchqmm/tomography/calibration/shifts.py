"""Views that are displaced across the axis: jitter, and drift."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage

from ...naming import named
from ...progress import Phase
from ..scan import is_from_file
from ..scan_geometry import ScanGeometry
from ..step import Block, Step
from .coarse import CoarseReconstruction, Fit, sinusoids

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
        geometry, stated = sample.geometry, sample.stated_shifts()[:, 1]
        if self.align is False or not sample.facts.geometry_is_trusted:
            return None
        hinted = bool(stated.std() > _VISIBLE)
        if not CoarseReconstruction.is_possible(sample):
            return {"axis": geometry.axis, "shifts": stated.tolist()} if hinted else None
        free = sample.scan.axis is None or is_from_file(sample.scan, "axis")
        size = max(_SIZE, geometry.bins // 8)
        trial = CoarseReconstruction.of(sample, size, _VIEWS)
        still = trial.fit(geometry)
        sample.facts.misfit = still.misfit
        if still.misfit < 0.4 * still.rms and not self.align:  # Noise would hide any gain.
            return None
        starts = [geometry, *(geometry.but(shifts=sign * stated) for sign in (1, -1) * hinted)]
        centred = trial.centred(geometry)
        if np.abs(centred.axis + centred.shifts - geometry.axis).max() > trial.factor / 2:
            starts.append(centred)
        fits = [trial.fit(start, moving=True, every_view=True) for start in starts]
        best = int(np.argmin([fit.misfit for fit in fits]))
        if not (self.align or fits[best].beats(still, _BETTER)):
            return None

        moved, fit = _moved(starts[best], fits[best], geometry, free), fits[best]
        finest = min(geometry.bins, _FINEST_FAN if geometry.source_origin else _FINEST)
        with Phase("aligning the views", 2 * _ROUNDS) as phase:
            moved, fit = _settled(trial, moved, geometry, free, phase)
            if not (self.align or trial.fit(moved).beats(still, _BETTER)):
                return None
            if finest > 1.5 * size and not geometry.laminography:
                moved, fit = _settled(
                    CoarseReconstruction.of(sample, finest, finest), moved, geometry, free, phase
                )
        shifts = np.asarray(moved.shifts)
        if not self.align and shifts.std() < max(_VISIBLE, 2 * fit.error):
            shifts = 0 * shifts
        if (
            shifts.any()
            and trial.is_whole
            and not (geometry.source_origin or geometry.is_full_turn)
        ):
            # On half a turn the shifts can carry the axis away. The centre of mass holds it.
            moved = moved.but(axis=geometry.axis if sample.facts.axis_is_known else moved.axis)
        if not shifts.any() and abs(moved.axis - geometry.axis) < (
            1 if sample.facts.axis_is_known else 0.3
        ):
            return None
        return {"axis": moved.axis, "shifts": shifts.tolist()}

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None:
            return
        shifts, off = np.array(found["shifts"]), f"{named('align', False)} turns that off"
        block.geometry = block.geometry.but(
            axis=found["axis"], shifts=shifts if shifts.any() else 0.0
        )
        axis = f"the axis at bin {found['axis'] - block.padding:.2f}"
        if not shifts.any():
            block.notes.append(f"a trial reconstruction puts {axis}; {off}")
            return
        slow = scipy.ndimage.gaussian_filter1d(shifts, len(shifts) / 30, mode="nearest")
        block.notes.append(
            f"the views {'drift' if slow.std() > 0.7 * shifts.std() else 'jitter'} by "
            f"{shifts.std():.2g} bins rms about {axis}, and are aligned; {off}"
        )


def _settled(
    trial: CoarseReconstruction,
    geometry: ScanGeometry,
    given: ScanGeometry,
    free: bool,
    phase: Phase,
) -> tuple[ScanGeometry, Fit]:
    for _ in range(_ROUNDS):
        fit, before = trial.fit(geometry, moving=True, every_view=True), geometry
        geometry = _moved(geometry, fit, given, free)
        phase.advance()
        if (
            np.std(np.subtract(geometry.shifts, before.shifts)) + abs(geometry.axis - before.axis)
            < 0.04
        ):
            break
    return geometry, fit


def _moved(geometry: ScanGeometry, fit: Fit, given: ScanGeometry, free: bool) -> ScanGeometry:
    """With the fit's moves, less what only moves the object. The axis is held unless `free`."""
    total, waves = (
        geometry.axis - given.axis + geometry.shifts + fit.moves,
        sinusoids(geometry.angles),
    )
    if np.ptp(geometry.angles) < 2:  # The axis cannot be told from the object's place.
        free = False
    parts = np.linalg.lstsq(waves, total, rcond=None)[0]
    return geometry.but(axis=given.axis + free * float(parts[0]), shifts=total - waves @ parts)
