"""Find where the rotation axis falls on the detector."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.optimize
import torch
from torch import Tensor

from ...naming import named
from ...spans import middle_of
from ..scan import Scan, is_from_file, unbinned
from ..sinograms import is_truncated
from ..step import Block, Step
from .centre import axis_of_block, find_axis, mirror_line
from .profiles import rectified

_NO_TILT = 0.05  # A tilt of fewer pixels at the detector's edge is the estimate's own noise.
_FEWEST_ROWS = 16  # Fewer rows show no tilt.
_HALF_TURN = 3.0  # A scan of so many radians would be expected to show its axis.
_ROUGH = 2  # An axis with an error of more bins gets a warning.
_CONTRADICTED = 1  # So does one that lies over so many bins from the file's.


@dataclass(frozen=True)
class Axis(Step):
    """Find the axis by `find_axis`. If that differs from the one in the file, a warning says so.

    If rays cross slices, the detector's tilt is found too: the mean of a full turn's views is its
    own mirror image about the axis. That fit is our own.
    """

    shared = finds_geometry = True

    def estimate(self, sample: Block) -> dict[str, Any]:
        scan, geometry, rows = sample.scan, sample.geometry, len(sample.detector.whole)
        stated, coupled = is_axis_stated(scan), geometry.couples_slices(rows)
        if stated and not _is_on_detector(geometry.axis, geometry.bins):
            raise ValueError(
                f"the axis, bin {scan.axis:g}, is off the detector of {geometry.bins} bins: "
                f"check {named('axis')}"
            )

        @functools.cache
        def mean_view() -> Tensor:
            return torch.cat([band.mean(0) for _, band in sample.bands(sample.detector.whole)])

        axis: float | None
        error, is_too_faint = 0.0, False
        if stated:
            axis = geometry.axis
        elif geometry.pitch:
            axis = find_axis(*_one_slice(sample), geometry.focal_length)
        elif geometry.laminography:
            axis = mirror_line(mean_view()) if geometry.is_full_turn else None
        else:
            axis, error = axis_of_block(sample, geometry) or (None, 0)
            # That of a whole object comes from jitter, which `Shifts` undoes.
            error *= (is_wide := is_truncated(sample.middle()[0]))
            is_too_faint = (
                axis is None and is_wide and _HALF_TURN < np.ptp(geometry.angles) < math.pi
            )
        tilt = scan.tilt if coupled else 0
        mirrored = coupled and rows >= _FEWEST_ROWS and geometry.is_full_turn and not geometry.pitch
        if axis is not None and mirrored and (not stated or tilt is None):
            aspect, reach = geometry.row_size / geometry.bin_size, max(rows, geometry.bins) / 2
            view = rectified(mean_view().cpu().double().numpy(), geometry.but(shifts=0.0))
            refined, found = _mirror_line_and_tilt(view, axis, aspect)
            axis = axis if stated else refined
            if (tilt is None and abs(found) * reach >= _NO_TILT) or (
                tilt and is_from_file(scan, "tilt") and abs(found - tilt) * reach > _CONTRADICTED
            ):
                tilt = found
        inside = axis is not None and _is_on_detector(axis, geometry.bins)
        if axis is not None and error > _ROUGH and abs(axis - geometry.axis) < error:
            axis = geometry.axis  # The views say nothing against the file's axis, or the middle.
        doubts = {"error": error, "is_too_faint": bool(is_too_faint)}
        return {"bin": axis if inside else None, "tilt": float(tilt or 0), **doubts}

    def apply(self, block: Block, found: dict[str, Any]) -> None:
        scan, given, axis = block.scan, block.geometry, found["bin"]
        if scan.bin_size is None:
            block.notes.append(
                f"the bin size is not known, so lengths are in bins; {named('bin_size')} sets it"
            )
        block.facts.axis_is_known = axis is not None
        how = "as given" if scan.axis is not None and axis == given.axis else "found from the data"
        if axis is not None:
            block.warnings += _doubts(block, axis, found.get("error", 0.0))
        else:
            filed = scan.axis is not None and _is_on_detector(given.axis, given.bins)
            axis = given.axis if filed else (given.bins - 1) / 2
            how = "as in the file" if filed else "assumed"
            how += f", since these views cannot show it; {named('axis')} sets it"
            if not filed and found.get("is_too_faint"):
                block.warnings.append(
                    "the ends of this half turn have too little in common to show the axis, so it "
                    f"is assumed to be in the middle: if it is known, state it with {named('axis')}"
                )
        block.geometry = geometry = given.but(axis=axis, tilt=found["tilt"])
        if geometry.couples_slices(rows := len(block.detector.whole)):
            block.notes.append(f"the detector's tilt is {math.degrees(geometry.tilt):.2f}°")
            if scan.tilt and geometry.tilt != scan.tilt:
                block.warnings.append(
                    f"the views show a tilt of {math.degrees(geometry.tilt):.2f}°, and not the "
                    f"file's {math.degrees(scan.tilt):.2f}°; {named('tilt')} states it"
                )
        if degrees := math.degrees(geometry.laminography):
            block.notes.append(f"laminography: the axis is tilted {degrees:.4g}° towards the beam")
        elif scan.tilt and block.detector.height == 1:
            block.warnings.append(f"{named('tilt')} has no effect on a scan of one detector row")
        block.notes.append(
            f"{geometry.beam(rows)} over {math.degrees(np.ptp(geometry.angles)):.4g}°; "
            f"the axis is at bin {geometry.measured_axis:.2f}, {how}"
        )


def _doubts(block: Block, axis: float, error: float) -> list[str]:
    """A warning if the axis that was found is rough, or is not the one that the file gives."""
    scan, given = block.scan, block.geometry
    if error > _ROUGH:
        return [
            f"these views show the axis only to about {error:.2g} bins: if it is known, state it "
            f"with {named('axis')}. A full turn would show it well"
        ]
    # A file that has the axis in the very middle has not measured it.
    is_measured = scan.axis is not None and abs(given.axis - (given.bins - 1) / 2) > 0.5
    if not is_measured or abs(axis - given.axis) < max(_CONTRADICTED, 3 * error):
        return []
    filed, found = (unbinned(scan, each - given.padding) for each in (given.axis, axis))
    return [
        f"the views put the axis at bin {found:.1f}, and not at the file's {filed:.1f}; "
        f"{named('axis', round(filed, 1))} keeps the file's"
    ]


def is_axis_stated(scan: Scan) -> bool:
    """Whether the user gave the axis, which is then never moved."""
    return scan.axis is not None and not is_from_file(scan, "axis")


def _is_on_detector(axis: float, bins: int) -> bool:
    return -0.5 <= axis <= bins - 0.5


def _one_slice(sample: Block) -> tuple[Tensor, Tensor]:
    """The sinogram of a helix's middle slice, taken from a row of each view, and its angles."""
    geometry, whole = sample.geometry, sample.detector.whole
    angles = torch.from_numpy(geometry.angles)
    turns = (angles - (angles[0] + angles[-1]) / 2) / (2 * math.pi)
    rise = geometry.row_offset + geometry.pitch * turns * geometry.magnification
    rows = (middle_of(whole) - rise / geometry.row_size).round().long()
    seen = (rows >= whole.start) & (rows < whole.stop) & (turns >= -0.5) & (turns < 0.5)
    views = seen.nonzero()[:, 0]
    if len(views) < 4:
        raise ValueError(f"no slice is seen in several views: check {named('pitch')}")
    rows, lines = rows[views], sample.sinogram.new_empty(len(views), geometry.bins)
    for band, sinogram in sample.bands(range(rows.min(), rows.max() + 1)):
        here = (rows >= band.start) & (rows < band.stop)
        lines[here] = sinogram[views[here], rows[here] - band.start]
    return lines, angles[views]


def _mirror_line_and_tilt(view: np.ndarray, axis: float, aspect: float) -> tuple[float, float]:
    """Refine the axis at the middle row, and find `ConeBeam`'s tilt, by the view's symmetry."""
    rows, bins = view.shape
    mean = scipy.ndimage.gaussian_filter(view, 1.5)
    reach, middle = 0.9 * min(axis, bins - 1 - axis), (rows - 1) / 2
    up, out = np.meshgrid(np.linspace(-0.85, 0.85, 60) * middle, np.linspace(0, reach, 60))

    def asymmetry(p: np.ndarray) -> np.ndarray:
        cos, sin = math.cos(p[1]), math.sin(p[1])
        sides = (
            [middle + up * cos - u * sin / aspect, p[0] + up * aspect * sin + u * cos]
            for u in (out, -out)
        )
        right, left = (scipy.ndimage.map_coordinates(mean, side, mode="nearest") for side in sides)
        return (right - left).ravel()

    fit = scipy.optimize.least_squares(
        asymmetry,
        [axis, 0],
        x_scale=[1, 1 / rows],
        loss="soft_l1",
        f_scale=0.01 * np.ptp(mean) or 1,
    )
    return float(fit.x[0]), float(fit.x[1])
