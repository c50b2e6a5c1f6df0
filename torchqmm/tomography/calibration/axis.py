"""Find where the rotation axis falls on the detector."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.optimize
from torch import Tensor

from ...naming import named
from ...tensors import takes_arrays
from ..geometry import ConeBeam, FanBeam, ParallelBeam
from ..sinograms import is_truncated
from ..step import Block, Step
from .angles import ordered_angles

_NO_TILT = 0.05  # Pixels at the detector's edge. Less is the estimate's own noise.
_MOST_VIEWS = 48  # That are compared with their opposites.


@dataclass(frozen=True)
class Axis(Step):
    """With the axis and a cone beam's tilt, the geometry is complete."""

    def estimate(self, sample: Block) -> dict[str, Any]:
        scan, (_, rows, bins) = sample.scan, sample.sinogram.shape
        needed = ("source_origin", "source_detector", "bin_size")
        missing = [named(name) for name in needed if getattr(scan, name) is None]
        if missing and (scan.source_origin, scan.source_detector) != (None, None):
            raise ValueError(f"a fan or cone beam also needs {' and '.join(missing)}")
        axis, tilt = scan.axis, scan.tilt
        focal_length = scan.source_detector and scan.source_detector / (scan.bin_size or 1)
        if axis is None and focal_length and rows > 1:
            axis, found = find_axis_and_tilt(sample.sinogram, sample.angles, focal_length)
            tilt = found if tilt is None else tilt
        elif axis is None:
            axis = find_axis(_middle(sample.sinogram), sample.angles, focal_length)
        if axis is not None and not -0.5 <= axis <= bins - 0.5:
            raise ValueError(
                f"the axis, bin {axis:g}, is off the detector of {bins} bins: check {named('axis')}"
            )
        if scan.tilt is None and abs(tilt or 0) * max(rows, bins) / 2 < _NO_TILT:
            tilt = 0
        return {"bin": None if axis is None else float(axis), "tilt": float(tilt or 0)}

    def apply(self, block: Block, found: dict[str, Any]) -> None:
        scan, angles, (_, rows, bins) = block.scan, block.angles, block.sinogram.shape
        if scan.bin_size is None:
            block.notes.append(
                f"the bin size is not known, so lengths are in bins; {named('bin_size')} sets it"
            )
        axis, how = found["bin"], "found from the data" if scan.axis is None else "as given"
        if axis is None:
            axis = (bins - 1) / 2
            how = f"assumed, since these views cannot show it; {named('axis')} sets it"
        size = scan.bin_size or 1.0
        offset = ((bins - 1) / 2 - axis) * size
        block.axis, block.geometry = axis, ParallelBeam(angles, bins, size, offset)
        if scan.source_origin and scan.source_detector:
            beam = size, scan.source_origin, scan.source_detector, offset
            block.geometry = FanBeam(angles, bins, *beam)
            if rows > 1:
                panel = {"row_offset": scan.row_offset, "tilt": found["tilt"]}
                block.geometry = ConeBeam(angles, (rows, bins), *beam, **panel)
                block.notes.append(f"the detector's tilt is {math.degrees(found['tilt']):.2f}°")
        span = math.degrees(angles[-1] - angles[0])
        block.notes.append(
            f"{block.geometry} over {span:.4g}°; the axis is at bin {axis:.2f}, {how}"
        )


def _middle(projections: Tensor) -> Tensor:
    """The mean of the middle eight rows."""
    rows = projections.shape[1]
    return projections[:, max(0, rows // 2 - 4) : rows // 2 + 4].mean(1)


@takes_arrays("sinogram", "angles")
def find_axis(sinogram: Tensor, angles: Tensor, focal_length: float | None = None) -> float | None:
    """The bin, counted from zero, about which opposite rays agree best; `None` if none can tell.

    With coarse views over half a turn, and with less than half a turn, the path of the centre of
    mass is fitted instead, which needs the whole object in view.

    >>> angles = torch.arange(60) * torch.pi / 30
    >>> A = tq.Projector(tq.ParallelBeam(angles, 90, detector_offset=3.0), (64, 64), model="strip")
    >>> round(tq.ct.find_axis(A(tq.phantoms.shepp_logan((64, 64))), angles), 1)
    41.5

    Args:
        sinogram: Line integrals, `(views, bins)`.
        angles: In radians.
        focal_length: For a fan, the distance from the source to the detector, in bins.
    """
    t, order = ordered_angles(angles.cpu().numpy())
    values = sinogram.detach().cpu().double().numpy()[order]
    span, step = t[-1] - t[0], float(np.median(np.diff(t)))
    overlaps = span > math.pi + 4 * step
    if not overlaps and span > 2.5 and not focal_length and not is_truncated(sinogram):
        return _from_centre_of_mass(values, t)
    if span < math.pi - 2.5 * step:
        return None
    smooth, bins = scipy.ndimage.gaussian_filter1d(values, 1.5, mode="nearest"), values.shape[1]

    def mismatch(axis: float) -> float:
        return _mismatch(
            smooth, t, axis, focal_length, math.pi - span + step / 2 if not overlaps else 0
        )

    candidates = np.linspace(0.2, 0.8, min(bins, 150)) * (bins - 1)
    best = int(np.argmin([mismatch(axis) for axis in candidates]))
    if best in (0, len(candidates) - 1):
        return None
    bracket = candidates[[best - 1, best + 1]]
    return float(
        scipy.optimize.minimize_scalar(mismatch, bounds=bracket, options={"xatol": 0.005}).x
    )


def find_axis_and_tilt(
    projections: Tensor, angles: Tensor, focal_length: float
) -> tuple[float | None, float]:
    """For a cone beam: the axis at the middle row, and `ConeBeam`'s tilt.

    The mean of a full turn's views is its own mirror image about the axis. With less than a turn,
    or few rows, the tilt is taken as zero.
    """
    _, rows, bins = projections.shape
    axis = find_axis(_middle(projections), angles, focal_length)
    t = ordered_angles(angles.cpu().numpy())[0]
    if axis is None or rows < 16 or t[-1] - t[0] < 2 * math.pi - 2.5 * np.median(np.diff(t)):
        return axis, 0.0
    mean = scipy.ndimage.gaussian_filter(projections.mean(0).cpu().double().numpy(), 1.5)
    reach, middle = 0.9 * min(axis, bins - 1 - axis), (rows - 1) / 2
    up, out = np.meshgrid(np.linspace(-0.85, 0.85, 60) * middle, np.linspace(0, reach, 60))

    def asymmetry(p: np.ndarray) -> np.ndarray:
        cos, sin = math.cos(p[1]), math.sin(p[1])
        sides = ([middle + up * cos - u * sin, p[0] + up * sin + u * cos] for u in (out, -out))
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


def _from_centre_of_mass(values: np.ndarray, t: np.ndarray) -> float | None:
    """The centre of mass moves on a sinusoid about the axis."""
    bins = values.shape[1]
    # Air that is not quite zero would pull the centre towards the middle of the detector.
    shadow = np.flatnonzero(
        scipy.ndimage.uniform_filter1d(values, 5).max(0) > 0.08 * np.percentile(values, 99)
    )
    if not len(shadow):
        return None
    k = np.arange(max(0, shadow[0] - 5), min(bins, shadow[-1] + 6))
    with np.errstate(invalid="ignore", divide="ignore"):
        centres = values[:, k] @ k / values[:, k].sum(1)
    seen, waves = np.isfinite(centres), np.stack([np.ones_like(t), np.cos(t), np.sin(t)], 1)
    return float(np.linalg.lstsq(waves[seen], centres[seen], rcond=None)[0][0])


def _mismatch(
    values: np.ndarray, t: np.ndarray, axis: float, focal_length: float | None, reach: float
) -> float:
    """How far rays differ from their opposites, which may lie `reach` beyond the measured views."""
    bins = values.shape[1]
    k = np.arange(max(0, math.ceil(2 * axis - bins + 1)), min(bins, math.floor(2 * axis) + 1))
    turn = math.pi - (2 * np.arctan((k - axis) / focal_length) if focal_length else 0 * k)
    lowest = t[0] - reach
    opposite = (t[:, None] + turn - lowest) % (2 * math.pi) + lowest
    known = opposite <= t[-1] + reach
    views = np.flatnonzero(known.any(1))
    views = views[:: max(1, len(views) // _MOST_VIEWS)]
    if not len(views):
        return math.inf
    opposite, known = opposite[views], known[views]
    before = np.clip(np.searchsorted(t, opposite) - 1, 0, len(t) - 2)
    share = (opposite - t[before]) / np.maximum(t[before + 1] - t[before], 1e-12)
    mirrored = np.broadcast_to(2 * axis - k, before.shape)
    earlier, later = (
        scipy.ndimage.map_coordinates(values, [v, mirrored], order=1, mode="nearest")
        for v in (before, before + 1)
    )
    here, there = values[views][:, k][known], (earlier + share * (later - earlier))[known]
    # Relative to the variation, or two stretches of air would match best.
    return float(np.mean((here - there) ** 2) / (here.var() + there.var() + 1e-300))
