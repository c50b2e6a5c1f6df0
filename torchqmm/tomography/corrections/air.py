"""Air must have a line integral of zero, whatever the flats' dose or the beam's drift."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import torch

from ...naming import named
from ..sinograms import outermost_edges
from ..step import Block, Step

_MEDIAN_STEP = 0.954  # The median absolute difference of two standard normal values.
_ROWS = 16  # The mean of so many middle rows has little noise.
# These three are shares of the object's contrast.
_NEGLIGIBLE = 0.003  # A smaller error in the level does not show in the image.
_LEVEL, _TEXTURE = 0.02, 0.008  # Air rises by less than the first, and has less texture.


@dataclass(frozen=True)
class Air(Step):
    """Find the air at the detector's ends, and subtract its level from each view.

    Air is a level stretch there, while a wide object has a slope or texture. The tests are our own.
    """

    air_bins: int | None
    needs_geometry = False

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        views, rows, bins = sample.sinogram.shape
        if self.air_bins is not None or bins < 16 or sample.scan.laminography:
            return None
        first = max(0, (rows - _ROWS) // 2)
        lines = sample.sinogram[:, first : first + _ROWS].mean(1).cpu().double().numpy()
        live = sample.weights[:, first : first + _ROWS].flatten(1).any(1).cpu().numpy()
        contrast = np.percentile(lines - np.percentile(lines, 2, 1, keepdims=True), 99)
        if not contrast > 0 or live.sum() < 4:
            return None
        lacks_flat = sample.facts.weights_are_counts and sample.scan.flat is None
        beam = _beam(lines[live], contrast) if lacks_flat else np.zeros(bins)
        levels = np.interp(
            np.arange(views), np.flatnonzero(live), _levels(lines[live] - beam, contrast)
        )
        if not beam.any() and np.sqrt(np.mean(levels**2)) < _NEGLIGIBLE * contrast:
            return None
        return {"levels": levels.tolist(), "beam": beam.tolist()}

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None:
            return
        levels, beam = (torch.tensor(found[name]).to(block.sinogram) for name in ("levels", "beam"))
        block.sinogram = block.sinogram - (levels[:, None, None] + beam)
        if beam.any():
            block.notes.append(
                "the beam fades towards the detector's ends, and was fitted to the air there"
            )
        low, high = (f"{level:.3g}" for level in levels.aminmax())
        if levels.any():
            block.notes.append(
                f"air read {low if low == high else f'{low} to {high}'}, and is set to zero in "
                f"each view; {named('air_bins', 0)} turns that off"
            )


def _levels(lines: np.ndarray, contrast: float) -> np.ndarray:
    """The level of air in each view. All are zero if no air is seen."""
    ends = [found for side in (lines, lines[:, ::-1]) if (found := _at_first_end(side, contrast))]
    # Where one end is plainly an object, less texture shows that the other is one too.
    limit = _TEXTURE * contrast / (2 if any(end[3] > _TEXTURE * contrast for end in ends) else 1)
    if not (ends := [end for end in ends if end[3] <= limit]):
        return np.zeros(len(lines))
    levels, clear, errors, _ = (np.array(each) for each in zip(*ends, strict=True))
    error = float(np.mean(errors**2) ** 0.5)
    if len(ends) == 2:
        if abs(step := np.median(levels[0] - levels[1])) > 3 * _LEVEL * contrast:
            levels, clear = levels[[int(step > 0)]], clear[[int(step > 0)]]  # The higher is no air.
        else:
            levels += np.array([[-step], [step]]) / 2
    # Where the ends disagree, something is in the way of the higher.
    level = np.where(np.ptp(levels, 0) > 4 * error, levels.min(0), levels.mean(0))
    level = np.interp(np.arange(len(lines)), np.flatnonzero(seen := clear.any(0)), level[seen])
    # Follow it from view to view only as far as it changes by more than its noise.
    width, noise = len(lines) / 30 + 1, error**2 / len(levels)
    slow = scipy.ndimage.gaussian_filter1d(level, width, mode="nearest")
    parts = (level - slow, noise), (slow - slow.mean(), noise / (3.5 * width))
    fast, gradual = (part * (1 - n / part.var() if part.var() > 2 * n else 0) for part, n in parts)
    # The beam changes a whole view. What shows only at its end is the object, passing.
    means = lines.mean(1)
    if np.diff(means - fast, 2).var() <= np.diff(means, 2).var():
        return slow.mean() + fast + gradual
    passing = np.abs(level - slow).max() > 6 * error
    return np.full(len(lines), np.median(level)) if passing else slow.mean() + gradual


def _at_first_end(
    lines: np.ndarray, contrast: float
) -> tuple[np.ndarray, np.ndarray, float, float] | None:
    """Describe the level stretch that the views begin with, if there is one.

    Returns its level in each view, whether each view shows it, its standard error and its texture.
    """
    bins = lines.shape[1]
    least, width = max(2, bins // 64), 1 + bins // 200 * 2
    rise = lines - np.median(lines[:, :least], 1, keepdims=True)
    noise = np.median(np.abs(np.diff(lines[:, : max(4, least)]))) / _MEDIAN_STEP
    rise = scipy.ndimage.uniform_filter(rise, (3, width), mode="nearest")
    tolerance = _LEVEL * contrast + 4 * noise / np.sqrt(width)
    runs = np.pad(rise > tolerance, ((0, 0), (0, 1)), constant_values=True).argmax(1)
    clear = (runs > least) & (np.percentile(rise, 10, 1) > -2 * tolerance)
    if clear.mean() < 0.25:
        return None
    # A slope would be two thirds of the way to the tolerance there.
    if np.median(rise[clear, 2 * (runs[clear] - 1) // 3]) > 0.2 * tolerance:
        return None
    count = max(least, int(0.6 * np.percentile(runs[clear], 10)))
    clear &= runs > count
    if clear.sum() < 2:
        return None
    return lines[:, :count].mean(1), clear, noise / np.sqrt(count), _texture(lines[clear, :count])


def _texture(lines: np.ndarray) -> float:
    """The rms of what passes from view to view, unlike noise and stripes."""
    detail = lines - lines.mean(0)
    detail -= detail.mean(1, keepdims=True)
    products = (detail[1:] * detail[:-1]).mean(1)
    return max(0, np.median(products) - 2 * products.std() / np.sqrt(len(products))) ** 0.5


def _beam(lines: np.ndarray, contrast: float) -> np.ndarray:
    """The profile of a beam that fades to both sides, as a parabola through the air."""
    bins, (first, ways) = lines.shape[1], outermost_edges(lines)
    left, right = (0.85 * np.percentile(np.where(ways, first, 0), 10, 1)).astype(int) - 1
    if min(left, right) < max(3, bins // 25) or ways.mean(1).min() < 0.5:
        return np.zeros(bins)
    air, across = np.r_[:left, bins - right : bins], np.linspace(-1, 1, bins)
    fit, covariance = np.polyfit(across[air], np.median(lines[:, air], 0), 2, cov=True)
    clear = fit[0] > max(_LEVEL * contrast, 8 * np.sqrt(covariance[0, 0]))
    return np.polyval(fit, across) * clear
