"""Ways to find the centre of rotation in a sinogram."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.ndimage
import scipy.optimize
import torch
from torch import Tensor

from ...tensors import takes_arrays
from ..corrections.stripes import stripes_of
from ..scan_geometry import ScanGeometry, is_full_turn
from ..sinograms import is_measured, is_truncated
from ..step import Block
from .angles import ordered_angles
from .opposites import opposite_rays
from .profiles import rectified
from .seam import FEWEST_VIEWS, MOST_MISSING, Estimate, axis_at_seam

NARROW_WEDGE = 2.0  # Over fewer radians, the axis cannot be told from the object's place.
_FEWEST_BINS = 32  # Fewer bins are too few for the spectra that the seam is judged by.
_MOST_VIEWS = 48, 160  # So many views are compared with their opposites: at first, and to refine.
_DIPS = 3  # So many of the best places are refined.
_WOBBLE = 0.15  # The views at the seam may be displaced by so many bins.
_FAINT = 1e-4  # Stretches with under this share of the variance cannot agree well.
_SHADOW = 0.08  # Values over this share of the peak are the object's.
# The axis is not sought within these shares of the detector's ends, where too few rays overlap.
_MARGIN_OF_FULL_TURN, _MARGIN = 0.03, 0.2


def sinusoids(angles: np.ndarray) -> np.ndarray:
    """The columns 1, cos and sin. Shifts of these forms only move the axis, or the object."""
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)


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
        missing = max(0, round(math.pi / step) - len(half)) if step > 0 else len(t)
        is_even = np.abs(np.diff(t) - step).max() < step / 2 and missing <= MOST_MISSING
        has_seam = is_even and len(half) >= FEWEST_VIEWS and half.shape[1] >= _FEWEST_BINS
        is_whole = span > 2.5 and not is_truncated(sinogram)
        if has_seam or is_whole:
            at_seam = axis_at_seam(half, missing) if has_seam else None
            return _combined(at_seam, axis_of_mass(values, t) if is_whole else None)
    if span < math.pi - 2.5 * step:
        return None
    smooth = scipy.ndimage.gaussian_filter1d(values, 1.5, mode="nearest")
    reach, floor = 0 if overlaps else math.pi - span + step / 2, _FAINT * smooth.var()
    quick, exact = (
        functools.partial(_mismatch, smooth, t, focal_length, reach, floor, views)
        for views in _MOST_VIEWS
    )
    axis = _least(
        quick, values.shape[1], _MARGIN_OF_FULL_TURN if is_full_turn(t) else _MARGIN, exact
    )
    return None if axis is None else Estimate(axis)


def axis_of_block(block: Block, geometry: ScanGeometry) -> Estimate | None:
    """What `estimate_axis` finds in its middle rows. Views that lack at an end are left out."""
    lines, weights = block.level()
    measured = np.flatnonzero(is_measured(weights))
    some = slice(measured[0], measured[-1] + 1) if len(measured) > 3 else slice(None)
    lines = torch.from_numpy(rectified(lines.detach().cpu().double().numpy(), geometry))
    return estimate_axis(lines[some], geometry.angles[some], geometry.focal_length)


def _combined(at_seam: Estimate | None, of_mass: Estimate | None) -> Estimate | None:
    """Their mean, weighted by their precision. The seam also errs by how its few views moved."""
    if at_seam is None or of_mass is None:
        return at_seam or of_mass
    weights = 1 / (at_seam.error**2 + _WOBBLE**2), 1 / (of_mass.error**2 + 1e-12)
    mean = np.average([at_seam.bin, of_mass.bin], weights=weights)
    return Estimate(float(mean), sum(weights) ** -0.5)


def _least(
    mismatch: Callable[[float], float],
    bins: int,
    margin: float,
    exact: Callable[[float], float] | None = None,
) -> float | None:
    """The axis of least mismatch, or `None` if that lies at a margin. `exact` is for refining."""
    first = max(margin * (bins - 1), min(3, 0.2 * (bins - 1)))
    candidates = np.linspace(first, bins - 1 - first, min(2 * bins, round(250 * (1 - 2 * margin))))
    coarse = np.array([mismatch(axis) for axis in candidates])
    if coarse.argmin() in (0, len(candidates) - 1):
        return None
    # A periodic object has several dips, and the deepest may lie between two candidates.
    dips = 1 + np.flatnonzero((coarse[1:-1] <= coarse[:-2]) & (coarse[1:-1] <= coarse[2:]))
    dips = dips[np.argsort(coarse[dips])[:_DIPS]]
    fits = [
        scipy.optimize.minimize_scalar(
            exact or mismatch, bounds=candidates[[dip - 1, dip + 1]], options={"xatol": 0.005}
        )
        for dip in dips[coarse[dips] <= 2 * coarse.min()]
    ]
    return float(min(fits, key=lambda fit: fit.fun).x) if fits else None


def mirror_line(view: Tensor) -> float | None:
    """The bin about which the view is most nearly its own mirror image."""
    rows = scipy.ndimage.gaussian_filter(view.cpu().double().numpy(), 1.5)[:: len(view) // 32 + 1]
    floor, bins = _FAINT * rows.var(), np.arange(rows.shape[1])

    def mismatch(axis: float) -> float:
        k = bins[np.abs(bins - axis) <= min(axis, bins[-1] - axis)]
        here, there = rows[:, k], np.stack([np.interp(2 * axis - k, bins, row) for row in rows])
        return (np.mean((here - there) ** 2) + floor) / (2 * here.var(1).mean() + floor + 1e-300)

    return _least(mismatch, len(bins), 0.1)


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
    most_views: int,
    axis: float,
) -> float:
    """How far rays differ from their opposites, which may lie `reach` beyond the measured views."""
    views, bins, there = opposite_rays(values, t, axis, focal_length, reach, most_views)
    if not len(views):
        return math.inf
    here, there = values[views][:, bins][known := np.isfinite(there)], there[known]
    # It is relative to the variation, or else two stretches of air would match best.
    return float(
        (np.mean((here - there) ** 2) + floor) / (here.var() + there.var() + floor + 1e-300)
    )
