"""Tell which way a fan or a cone turns, and which way a helix climbs. The tests are our own.

In the wrong sense, a grain at the rim is paired with the ray beside its opposite. A smooth outline
hardly shows that, so the rays are compared at the detector's full resolution.
"""

import math

import numpy as np
import scipy.ndimage

from ..scan_geometry import ScanGeometry
from ..sinograms import is_measured
from ..step import Block
from .centre import axis_of_block
from .opposites import opposite_rays
from .profiles import moved, rectified

_BLURS = 1, 3  # The views are compared after a blur of so many bins, and then of so many.
_VIEWS, _RUNS = 192, 12  # So many views are compared, in so many runs that each give a verdict.
_BETTER = 0.9  # The better sense must get under this share of the other's difference,
_SIGMAS = 5  # and the runs must agree on that by so many standard errors.
_RISE = 1 / 8  # Views of a helix are compared once it has climbed by this share of the detector.
_CLIMBS = 0.6  # The better direction must get under this share of the other's difference.


def blur_of_wrong_sense(geometry: ScanGeometry) -> float:
    """About how many bins the wrong sense would move a point at the rim of the field."""
    return geometry.sides[1] ** 2 / (geometry.focal_length or math.inf)


def favoured_sense(block: Block, geometry: ScanGeometry) -> int:
    """1 if opposite rays agree clearly better in this geometry than with its angles negated.

    It is −1 for the converse, and 0 if they cannot tell. Where the middle rows cannot, the mean of
    all the rows at hand is tried, which is nearly a fan's sinogram too.
    """
    if not (geometry.focal_length and geometry.has_plane):
        return 0
    if (axis := axis_of_block(block, geometry)) is None:
        return 0
    middle, weights = block.level()
    for lines in [middle, *[block.sinogram.mean(1)] * (block.sinogram.shape[1] > 8)]:
        values = rectified(lines.detach().cpu().double().numpy(), geometry)
        values[~is_measured(weights)] = np.nan
        for blur in _BLURS:
            smooth = scipy.ndimage.gaussian_filter1d(values, blur, mode="nearest")
            if verdict := _verdict(smooth, geometry, axis.bin):
                return verdict
    return 0


def _verdict(lines: np.ndarray, geometry: ScanGeometry, axis: float) -> int:
    given, other = (_differences(lines, sign, geometry, axis) for sign in (1, -1))
    if min(len(given), len(other)) < _RUNS:
        return 0
    given, other = (
        np.array([run.mean() for run in np.array_split(each, _RUNS)]) for each in (given, other)
    )
    gains = np.log((other + 1e-300) / (given + 1e-300))
    least = max(-math.log(_BETTER), _SIGMAS * gains.std(ddof=1) / math.sqrt(_RUNS))
    return int(np.sign(gains.mean())) if abs(gains.mean()) > least else 0


def _differences(lines: np.ndarray, sign: int, geometry: ScanGeometry, axis: float) -> np.ndarray:
    """The mean square by which each of some views differs from its opposites, in that sense."""
    t = geometry.angles % (2 * math.pi)
    order = np.argsort(t)
    order = np.roll(order, -np.diff(t[order], prepend=t[order[-1]] - 2 * math.pi).argmax())
    lines, focal = lines[order], sign * (geometry.focal_length or math.inf)
    # Negating the angles pairs the same rays as negating the fan does.
    views, bins, there = opposite_rays(lines, np.unwrap(t[order]), axis, focal, most_views=_VIEWS)
    if not len(views):
        return np.empty(0)
    difference = np.ma.masked_invalid(lines[views][:, bins] - there)
    difference -= difference.mean(1, keepdims=True)  # The beam may have changed,
    difference -= difference.mean(0)  # and the detector has stripes.
    return (difference**2).mean(1)[difference.count(1) > 4].compressed()


def favoured_climb(block: Block, geometry: ScanGeometry) -> int:
    """1 if the object passes through a helix's views as its pitch says, −1 if the other way.

    The mass at each height is nearly the same from all sides. If it is also the same at all
    heights, the answer is 0.
    """
    whole = block.detector.whole
    rows = geometry.pitch * geometry.angles / (2 * math.pi) * geometry.magnification
    rows = rows / geometry.row_size
    lag = int(np.searchsorted(np.abs(rows - rows[0]), max(1, _RISE * len(whole))))
    if not 0 < lag < len(rows) or (margin := math.ceil(abs(rows[lag] - rows[0]))) > len(whole) / 3:
        return 0
    bands = [band.mean(2).detach().cpu().double().numpy() for _, band in block.bands(whole)]
    masses = scipy.ndimage.gaussian_filter1d(np.concatenate(bands, 1), 1, mode="nearest")
    masses -= masses.mean(0)  # What stays in its place is the detector's.
    rises = rows[lag:] - rows[:-lag]
    given, other = (
        (moved(masses[:-lag], sign * rises) - masses[lag:])[:, margin:-margin].var(1).mean()
        for sign in (1, -1)
    )
    return 1 if given < _CLIMBS * other else -1 if other < _CLIMBS * given else 0
