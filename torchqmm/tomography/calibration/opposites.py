"""Compare the two measurements of each ray that a scan takes twice.

They agree whatever the object is, even if it is metal or wider than the field of view. So a
disagreement shows that the geometry is wrong or that the sample moved, and nothing else does.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..corrections.stripes import stripes_of
from ..scan_geometry import ScanGeometry
from ..sinograms import is_measured
from ..step import Block
from . import closure
from .profiles import rectified

_MOST_BINS, _MOST_VIEWS = 512, 400  # Comparing so many with their opposites is enough.
_BLUR, _BLURRED_SHARE = 1.5, 0.01  # Views are blurred by so many bins, or this share of them.
_MANY = 16  # So many views show what differs in all of them alike, as stripes do.
_MOST = 0.8  # This share of the views counts in a mean.
_BESIDE = 6  # A half turn's seam is held against so many places on each side of it.
_SMOOTHER = 0.8  # Undoing jitter brings the differences between views under this share.
# Noise and coarse steps make opposite rays differ by up to so many times what views differ from
# their neighbours: over many views, and at the one seam.
_CHANCE, _CHANCE_AT_SEAM = 0.6, 5


class Comparison(NamedTuple):
    """Both numbers are mean squares, over the variance of the views.

    Attributes:
        difference: What opposite rays differ by.
        harmless: The most that noise, stripes and the steps between the views explain of that.
    """

    difference: float
    harmless: float

    @property
    def contradiction(self) -> float:
        """The rms of the rest, as a share of the views' contrast."""
        return math.sqrt(max(0, self.difference - self.harmless))


class Opposites:
    """A smoothed copy of a block's middle rows, whose opposite rays `compare` holds together.

    Attributes:
        lines: That copy, `(views, bins)`, without its stripes.
        in_time: The same in the order in which they were taken; `None` if the first or last lack.
    """

    def __init__(self, block: Block) -> None:
        middle, weights = block.level()
        lines, self._is_measured = middle.detach().cpu().double().numpy(), is_measured(weights)
        found, width = stripes_of(lines), max(_BLUR, _BLURRED_SHARE * lines.shape[1])
        self.lines, stripes = (
            scipy.ndimage.gaussian_filter1d(each, width, mode="nearest")
            for each in (lines - found, found)
        )
        self._stripes, self._variance = stripes.var(), _usual(self.lines.var(1)) + 1e-300
        taken = np.argsort(block.order)
        has_ends = self._is_measured[[*taken[:2], *taken[-2:]]].all()
        self.in_time = self.lines[taken] if has_ends else None

    def growth(self, geometry: ScanGeometry) -> float:
        """The share by which the object grew during the scan, if its ends show that; else zero."""
        return 0.0 if self.in_time is None else closure.growth(self.in_time, geometry)

    def compare(self, geometry: ScanGeometry, with_stripes: bool = False) -> Comparison | None:
        """How they differ in that geometry; `None` if it measures no ray twice.

        What is the same in all views is left out unless `with_stripes`, though a wrong axis
        shows in that too.
        """
        if not geometry.has_plane or len(self.lines) < 2 * _BESIDE:
            return None
        lines, t = rectified(self.lines, geometry), geometry.angles % (2 * math.pi)
        order = np.argsort(t)
        first = np.diff(t[order], prepend=t[order[-1]] - 2 * math.pi).argmax()
        order = np.roll(order, -first)  # The widest gap comes before the first view.
        lines, t = np.where(self._is_measured[:, None], lines, np.nan)[order], np.unwrap(t[order])
        # Smoothing takes out most of the noise, and of what interpolation does to it.
        smooth = scipy.ndimage.gaussian_filter1d(lines, 1, axis=0, truncate=2)[1:-1]
        views, bins, there = opposite_rays(smooth, t[1:-1], geometry.axis, geometry.focal_length)
        if len(views) < _MANY:
            return None if geometry.focal_length else self._at_seam(lines, t, geometry.axis)
        difference = np.ma.masked_invalid(smooth[views][:, bins] - there)
        if np.count_nonzero(difference.count(1)) < _MANY // 2:
            return None
        difference -= difference.mean(1, keepdims=True)  # The beam may have changed.
        if not with_stripes:
            difference -= difference.mean(0)
        between = _usual(np.diff(lines[:, bins], 2, axis=0).var(1)) / 4
        return self._relative(_usual((difference**2).mean(1).compressed()), _CHANCE * between)

    def favours(self, shifted: ScanGeometry, given: ScanGeometry) -> bool:
        """Whether the shifts make neighbouring views clearly more alike, or opposite ones."""
        after, before = (
            np.diff(rectified(self.lines, each), 2, axis=0) for each in (shifted, given)
        )
        if _usual(after.var(1)) < _SMOOTHER * _usual(before.var(1)):
            return True
        new, old = self.compare(shifted), self.compare(given)
        return bool(new and old and old.contradiction and new.difference < old.difference / 2)

    def _at_seam(self, lines: np.ndarray, t: np.ndarray, axis: float) -> Comparison | None:
        """After half a turn, the mirror image of the first views must continue the last."""
        step = np.median(np.diff(t))
        lines = lines[t < t[0] + math.pi - step / 2]
        if t[len(lines) - 1] - t[0] < math.pi - 1.5 * step or len(lines) < 2 * _BESIDE:
            return None
        if len(bins := mirrored_bins(lines.shape[1], axis)) < 4:
            return None
        every = np.arange(lines.shape[1])
        mirror = [np.interp(2 * axis - bins, every, line) for line in lines[:_BESIDE]]
        # A jump at the seam gives a third difference of twice its size.
        jumps = np.diff([*lines[-_BESIDE:, bins], *mirror], 3, axis=0).var(1) / 4
        if not np.isfinite(jumps).all():
            return None
        beside = np.delete(jumps, [_BESIDE - 3, _BESIDE - 2, _BESIDE - 1]).mean()
        return self._relative(jumps[_BESIDE - 2], _CHANCE_AT_SEAM * beside + 2 * self._stripes)

    def _relative(self, difference: float, harmless: float) -> Comparison:
        return Comparison(float(difference / self._variance), float(harmless / self._variance))


def _usual(powers: np.ndarray) -> float:
    """The mean over the views, less the largest few. A plate seen edge-on would outweigh all."""
    powers = powers[np.isfinite(powers)]
    return float(np.sort(powers)[: math.ceil(_MOST * len(powers))].mean())


def mirrored_bins(count: int, axis: float) -> np.ndarray:
    """The bins whose mirror image about the axis is on the detector."""
    return np.arange(max(0, math.ceil(2 * axis - count + 1)), min(count, math.floor(2 * axis) + 1))


def opposite_rays(
    values: np.ndarray,
    t: np.ndarray,
    axis: float,
    focal_length: float | None,
    reach: float = 0.0,
    most_views: int = _MOST_VIEWS,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some views, some bins, and what the opposites of those rays measured, or else NaN.

    The angles `t` rise. An opposite may lie `reach` beyond them, and is then extrapolated.
    """
    bins = mirrored_bins(values.shape[1], axis)
    if not len(bins := bins[:: len(bins) // _MOST_BINS + 1]):
        return bins, bins, np.empty((0, 0))
    turn = math.pi - (2 * np.arctan((bins - axis) / focal_length) if focal_length else 0 * bins)
    lowest, highest = t[0] - reach, t[-1] + reach

    def angles(views: np.ndarray | slice, turn: np.ndarray) -> np.ndarray:
        return (t[views, None] + turn - lowest) % (2 * math.pi) + lowest

    views = np.flatnonzero((angles(slice(None), turn[[0, len(bins) // 2, -1]]) <= highest).any(1))
    opposite = angles(views := views[:: max(1, len(views) // most_views)], turn)
    before = np.clip(np.searchsorted(t, opposite) - 1, 0, len(t) - 2)
    share = (opposite - t[before]) / np.maximum(t[before + 1] - t[before], 1e-12)
    mirrored = np.broadcast_to(2 * axis - bins, before.shape)
    earlier, later = (
        scipy.ndimage.map_coordinates(values, [each, mirrored], order=1, mode="nearest")
        for each in (before, before + 1)
    )
    return views, bins, np.where(opposite <= highest, earlier + share * (later - earlier), np.nan)
