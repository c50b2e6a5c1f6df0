"""Find where the rotation axis falls on the detector."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.optimize
import torch
from torch import Tensor

from ...naming import named
from ...spans import middle_of
from ...tensors import takes_arrays
from ..corrections.stripes import stripes_of
from ..scan import Scan, is_from_file, unbinned
from ..scan_geometry import is_full_turn
from ..sinograms import is_truncated
from ..step import Block, Step
from .angles import ordered_angles
from .opposites import opposite_rays
from .seam import FEWEST_VIEWS, Estimate, axis_at_seam

NARROW_WEDGE = 2.0  # Over fewer radians, the axis cannot be told from the object's place.
_NO_TILT = 0.05  # A tilt of fewer pixels at the detector's edge is the estimate's own noise.
_FEWEST_ROWS = 16  # Fewer rows show no tilt.
_FEWEST_BINS = 32  # Fewer bins are too few for the spectra that the seam is judged by.
_MOST_VIEWS = 48  # Comparing so many with their opposites is enough.
_WOBBLE = 0.15  # The views at the seam may be displaced by so many bins.
_ROUGH = 2  # An axis with an error of more bins gets a warning.
_CONTRADICTED = 1  # So does one that lies over so many bins from the file's.
_FAINT = 1e-4  # Stretches with under this share of the variance cannot agree well.
_SHADOW = 0.08  # Values over this share of the peak are the object's.
# The axis is not sought within these shares of the detector's ends, where too few rays overlap.
_MARGIN_OF_FULL_TURN, _MARGIN = 0.03, 0.2


@dataclass(frozen=True)
class Axis(Step):
    """Find the axis by `find_axis`. If that differs from the one in the file, a warning says so.

    If rays cross slices, the detector's tilt is found too: the mean of a full turn's views is its
    own mirror image about the axis. That fit is our own.
    """

    shared = True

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
        error = 0.0
        if stated:
            axis = geometry.axis
        elif geometry.pitch:
            axis = find_axis(*_one_slice(sample), geometry.focal_length)
        elif geometry.laminography:
            axis = _mirror_line(mean_view()) if geometry.is_full_turn else None
        else:
            lines = sample.middle()[0]
            axis, error = estimate_axis(lines, geometry.angles, geometry.focal_length) or (None, 0)
            error *= is_truncated(lines)  # That of a whole object is jitter, which `Shifts` undoes.
        tilt = scan.tilt if coupled else 0
        mirrored = coupled and rows >= _FEWEST_ROWS and geometry.is_full_turn and not geometry.pitch
        if axis is not None and mirrored and (not stated or tilt is None):
            aspect = geometry.row_size / geometry.bin_size
            refined, found = _mirror_line_and_tilt(mean_view(), axis, aspect)
            axis = axis if stated else refined
            if tilt is None and abs(found) * max(rows, geometry.bins) / 2 >= _NO_TILT:
                tilt = found
        inside = axis is not None and _is_on_detector(axis, geometry.bins)
        if axis is not None and error > _ROUGH / 4 and abs(axis - geometry.axis) < error:
            axis = geometry.axis  # The views say nothing against the file's axis, or the middle.
        return {"bin": axis if inside else None, "tilt": float(tilt or 0), "error": error}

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
        block.geometry = geometry = given.but(axis=axis, tilt=found["tilt"])
        if geometry.couples_slices(rows := len(block.detector.whole)):
            block.notes.append(f"the detector's tilt is {math.degrees(geometry.tilt):.2f}°")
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


def sinusoids(angles: np.ndarray) -> np.ndarray:
    """The columns 1, cos and sin. Shifts of these forms only move the axis, or the object."""
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)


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


@takes_arrays("sinogram", "angles")
def find_axis(sinogram: Tensor, angles: Tensor, focal_length: float | None = None) -> float | None:
    """The bin, counted from zero, about which opposite rays agree best; `None` if none can tell.

    On half a turn only the first and the last views are opposite. So with that or less, the path of
    the centre of mass is fitted too, if the whole object is in view. That follows Azevedo et al.
    (1990), "Calculation of the rotational centers in computed tomography sinograms". The axis must
    lie 3 % or more from the detector's edge on a full turn, and otherwise 20 %.

    >>> angles = torch.arange(60) * torch.pi / 30
    >>> A = tq.Projector(tq.ParallelBeam(angles, 90, detector_offset=3.0), (64, 64), model="strip")
    >>> round(tq.ct.find_axis(A(tq.phantoms.shepp_logan((64, 64))), angles), 1)
    41.5

    Args:
        sinogram: Line integrals, `(views, bins)`.
        angles: In radians.
        focal_length: For a fan, the distance from the source to the detector, in bins.
    """
    found = estimate_axis(sinogram, angles.cpu().numpy(), focal_length)
    return None if found is None else found.bin


def estimate_axis(
    sinogram: Tensor, angles: np.ndarray, focal_length: float | None
) -> Estimate | None:
    """What `find_axis` finds, with its error where that may be large."""
    t, order = ordered_angles(angles)
    values = sinogram.detach().cpu().double().numpy()[order]
    span, step = t[-1] - t[0], float(np.median(np.diff(t)))
    overlaps = span > math.pi + 4 * step
    if not (overlaps or focal_length):
        half = values[t < t[0] + math.pi - step / 2]
        is_even = np.abs(np.diff(t) - step).max() < step / 2 and span > math.pi - 1.5 * step
        has_seam = is_even and len(half) >= FEWEST_VIEWS and half.shape[1] >= _FEWEST_BINS
        is_whole = span > 2.5 and not is_truncated(sinogram)
        if has_seam or is_whole:
            at_seam = axis_at_seam(half) if has_seam else None
            return _combined(at_seam, axis_of_mass(values, t) if is_whole else None)
    if span < math.pi - 2.5 * step:
        return None
    smooth = scipy.ndimage.gaussian_filter1d(values, 1.5, mode="nearest")
    reach, floor = 0 if overlaps else math.pi - span + step / 2, _FAINT * smooth.var()
    mismatch = functools.partial(_mismatch, smooth, t, focal_length, reach, floor)
    axis = _least(mismatch, values.shape[1], _MARGIN_OF_FULL_TURN if is_full_turn(t) else _MARGIN)
    return None if axis is None else Estimate(axis)


def _combined(at_seam: Estimate | None, of_mass: Estimate | None) -> Estimate | None:
    """Their mean, weighted by their precision. The seam also errs by how its few views moved."""
    if at_seam is None or of_mass is None:
        return at_seam or of_mass
    weights = 1 / (at_seam.error**2 + _WOBBLE**2), 1 / (of_mass.error**2 + 1e-12)
    mean = np.average([at_seam.bin, of_mass.bin], weights=weights)
    return Estimate(float(mean), sum(weights) ** -0.5)


def _least(mismatch: Callable[[float], float], bins: int, margin: float) -> float | None:
    """The axis of least mismatch, or `None` if that lies at a margin."""
    first = max(margin * (bins - 1), min(3, 0.2 * (bins - 1)))
    candidates = np.linspace(first, bins - 1 - first, min(2 * bins, round(250 * (1 - 2 * margin))))
    best = int(np.argmin([mismatch(axis) for axis in candidates]))
    if best in (0, len(candidates) - 1):
        return None
    bracket = candidates[[best - 1, best + 1]]
    return float(
        scipy.optimize.minimize_scalar(mismatch, bounds=bracket, options={"xatol": 0.005}).x
    )


def _mirror_line(view: Tensor) -> float | None:
    """The bin about which the view is most nearly its own mirror image."""
    rows = scipy.ndimage.gaussian_filter(view.cpu().double().numpy(), 1.5)[:: len(view) // 32 + 1]
    floor, bins = _FAINT * rows.var(), np.arange(rows.shape[1])

    def mismatch(axis: float) -> float:
        k = bins[np.abs(bins - axis) <= min(axis, bins[-1] - axis)]
        here, there = rows[:, k], np.stack([np.interp(2 * axis - k, bins, row) for row in rows])
        return (np.mean((here - there) ** 2) + floor) / (2 * here.var(1).mean() + floor + 1e-300)

    return _least(mismatch, len(bins), 0.1)


def _mirror_line_and_tilt(view: Tensor, axis: float, aspect: float) -> tuple[float, float]:
    """Refine the axis at the middle row, and find `ConeBeam`'s tilt, by the view's symmetry."""
    rows, bins = view.shape
    mean = scipy.ndimage.gaussian_filter(view.cpu().double().numpy(), 1.5)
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


def axis_of_mass(values: np.ndarray, t: np.ndarray) -> Estimate | None:
    """The axis about which the centre of mass moves on a sinusoid."""
    bins = values.shape[1]
    # Air that is not quite zero would draw the centre towards the middle of the detector.
    shadow = np.flatnonzero(
        scipy.ndimage.uniform_filter1d(values, 5).max(0) > _SHADOW * np.percentile(values, 99)
    )
    if not len(shadow):
        return None
    k = np.arange(max(0, shadow[0] - 5), min(bins, shadow[-1] + 6))
    masses = values[:, k].sum(1)
    if (seen := masses > 0).sum() < 4:
        return None
    centres, waves = values[seen][:, k] @ k / masses[seen], sinusoids(t[seen])
    fit = np.linalg.lstsq(waves, centres, rcond=None)[0]
    # Noise averages out over the views, but what is slow does not, and nor do stripes.
    left = centres - waves @ fit
    slow = scipy.ndimage.gaussian_filter1d(left, len(left) / 16)
    of_noise = left.var() * np.linalg.pinv(waves.T @ waves)[0, 0]
    of_stripes = stripes_of(values).var() * np.sum((k - fit[0]) ** 2) / masses[seen].mean() ** 2
    return Estimate(float(fit[0]), math.sqrt(of_noise + slow.var() + of_stripes))


def _mismatch(
    values: np.ndarray,
    t: np.ndarray,
    focal_length: float | None,
    reach: float,
    floor: float,
    axis: float,
) -> float:
    """How far rays differ from their opposites, which may lie `reach` beyond the measured views."""
    views, bins, there = opposite_rays(values, t, axis, focal_length, reach, _MOST_VIEWS)
    if not len(views):
        return math.inf
    here, there = values[views][:, bins][known := np.isfinite(there)], there[known]
    # It is relative to the variation, or else two stretches of air would match best.
    return float(
        (np.mean((here - there) ** 2) + floor) / (here.var() + there.var() + floor + 1e-300)
    )
