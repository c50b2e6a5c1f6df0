"""Air must have a line integral of zero, whatever the flats' dose or the beam's drift."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import torch

from ...naming import named
from ..sinograms import has_textured_ends, outermost_edges
from ..step import Block, Step
from .stripes import stripes_of

_MEDIAN_STEP = 0.954  # The median absolute difference of two standard normal values.
_ROWS = 16  # The mean of so many middle rows has little noise.
# These three are shares of the object's contrast.
_NEGLIGIBLE = 0.003  # A smaller error in the level does not show in the image.
_LEVEL, _TEXTURE = 0.02, 0.008  # Air rises by less than the first, and has less texture.
_SIGMAS = 3  # A level or a slope is shown if it is so many times its standard error.
_BENEATH = 0.1  # Scatter and fringes put less than this share of a shadow beneath the air.
_STEADY = 0.05  # Hardening and a fan make a whole object's mass vary by about this share.
_WIDEST = 8  # A rod of so many fields of view still has a slope at the detector's ends.
# Over half the detector, air changes by under the first multiple of a whole object's mean shadow,
# and a dome by over the second.
_GENTLE, _DOME = 0.5, 2
# Beside an object that is not whole, air must be shown to change by under this share of its level,
# and the shadow must be this share of that level deep.
_UNSURE, _DEEP = 1 / 12, 0.5
_UNEVEN = 0.15  # An uneven beam makes air fall inwards by up to this share of the contrast.
_DOUBTFUL = 0.05  # Air that is so much darker than a measured flat may be a medium.


@dataclass(frozen=True)
class Air(Step):
    """Find the air at the detector's ends, and subtract its level from each view.

    The flat field says that air is at zero, and the inside of a wide object or a plate seen face-on
    is nearly as level as air. So another level is believed only if it has no slope and no texture,
    and if nothing lies beneath it, as a pore would. It is followed from view to view only if that
    keeps the object's mass steady. The tests are our own.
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
        if has_textured_ends(sample.sinogram[live, rows // 2]):  # The rows' mean would hide that.
            # With no flat, each view was divided by a part of the object. Its mean is steadier.
            means = np.where(live, lines.mean(1) - lines[live].mean(), 0)
            return {"levels": means.tolist(), "beam": [], "is_air": False} if lacks_flat else None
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
        if not found.get("is_air", True):
            block.sinogram = block.sinogram - levels[:, None, None]
            block.notes.append("the views show no air, so all are given the same mean")
            return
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
        if block.scan.flat is not None and (least := float(levels.min())) > _DOUBTFUL:
            block.warnings.append(
                f"the air beside the object gets only {math.exp(-least):.0%} of the flat's light, "
                "which is put down to another dose. If the object lies in a medium that fills "
                f"the field of view, pass {named('air_bins', 0)}"
            )


class _Stretch(NamedTuple):
    """A level stretch of bins that the views begin with.

    Attributes:
        values: `(views, its bins)`, from the detector's end inwards.
        is_clear: Whether each view shows it.
        error: The standard error of its level in one view.
        profile: The mean of the views in which it is longest, over as many bins as they show.
    """

    values: np.ndarray
    is_clear: np.ndarray
    error: float
    profile: np.ndarray


def _levels(lines: np.ndarray, contrast: float) -> np.ndarray:
    """The level of air in each view. All are zero if no air is seen."""
    stripes = stripes_of(lines)
    if not (ends := _ends(lines - stripes, contrast)):
        return np.zeros(len(lines))
    level, error = _in_each_view(ends)
    followed = _followed(level, error, lines.mean(1))
    # A plate darkens the ends by degrees as it turns, so its air is the brightest that they get.
    brightest = np.percentile(scipy.ndimage.median_filter(level, 3), 3)
    showing = level < brightest + 4 * error + _LEVEL * contrast
    constant = np.full(len(lines), np.median(level[showing]))
    is_steadier = _unsteadiness(lines, followed) < _unsteadiness(lines, constant) + _STEADY
    levels = followed if is_steadier else constant
    if not _stands_on(lines, levels, error * math.sqrt(sum(end.values.shape[1] for end in ends))):
        return np.zeros(len(lines))
    slope, slope_error, level_error = _slope_and_errors(ends, lines.shape[1], stripes.std())
    if levels.min() > max(_NEGLIGIBLE * contrast, min(_DOUBTFUL, _SIGMAS * level_error)):
        is_whole = _unsteadiness(lines, level, error) < 2 * _STEADY
        shadow = _Shadow(levels.min(), contrast, (lines.mean(1) - level).mean(), is_whole)
        if not shadow.lies_in_air(slope, _SIGMAS * slope_error):
            return np.zeros(len(lines))
    # Stripes leave the ends a little off zero, which says nothing of the rest.
    if abs(levels.mean()) > _SIGMAS * level_error:
        return levels
    return (levels - levels.mean()) * (np.ptp(levels) > 0)


class _Shadow(NamedTuple):
    """What stands on a level that is darker than the flat field.

    Attributes:
        level: That level.
        depth: The shadow's peak above it.
        mean: Its mean above it.
        is_whole: Whether that mean is steady from view to view.
    """

    level: float
    depth: float
    mean: float
    is_whole: bool

    def lies_in_air(self, slope: float, doubt: float) -> bool:
        """Whether ends with that inward slope are air, and not the dome of a wide object."""
        unseen = max(doubt, self.level / _WIDEST**2)
        if not self.is_whole:
            is_shown_level = abs(slope) < unseen and abs(slope) + doubt < _UNSURE * self.level
            return is_shown_level and self.depth > _DEEP * self.level
        # A dome is steep for the shadow under it. Scatter, blur and an uneven beam are far gentler.
        gentle = max(_GENTLE * self.mean, _UNEVEN * self.depth if slope < 0 else 0)
        is_no_dome = abs(slope) + doubt < max(_DOME * self.mean, gentle)
        return abs(slope) < max(unseen, gentle) and is_no_dome


def _texture(lines: np.ndarray) -> float:
    """The rms of what passes from view to view, unlike noise and stripes."""
    detail = lines - np.median(lines, 0)
    detail -= detail.mean(1, keepdims=True)
    products = (detail[1:] * detail[:-1]).mean(1)
    return max(0, np.median(products) - 2 * products.std() / np.sqrt(len(products))) ** 0.5


def _ends(lines: np.ndarray, contrast: float) -> list[_Stretch]:
    """Those of the detector's two ends that look like air."""
    ends = [found for side in (lines, lines[:, ::-1]) if (found := _first_stretch(side, contrast))]
    textures = [_texture(end.values[end.is_clear]) / contrast for end in ends]
    # Where one end is plainly an object, less texture shows that the other is one too.
    limit = _TEXTURE / (2 if max(textures, default=0) > _TEXTURE else 1)
    ends = [end for end, own in zip(ends, textures, strict=True) if own <= limit]
    if len(ends) == 2 and abs(step := _step(*ends)) > 3 * _LEVEL * contrast:
        return [ends[int(step > 0)]]  # The higher is no air.
    return ends


def _step(first: _Stretch, last: _Stretch) -> float:
    return float(np.median(first.values.mean(1) - last.values.mean(1)))


def _first_stretch(lines: np.ndarray, contrast: float) -> _Stretch | None:
    bins = lines.shape[1]
    least, width = max(2, bins // 64), 1 + bins // 200 * 2
    rise = lines - np.median(lines[:, :least], 1, keepdims=True)
    noise = np.median(np.abs(np.diff(lines[:, : max(4, least)]))) / _MEDIAN_STEP
    rise = scipy.ndimage.uniform_filter(rise, (3, width), mode="nearest")
    tolerance = _LEVEL * contrast + 4 * noise / np.sqrt(width)
    runs = np.pad(rise > tolerance, ((0, 0), (0, 1)), constant_values=True).argmax(1)
    clear = (runs > least) & (np.percentile(rise, 10, 1) > -2 * tolerance)
    if clear.mean() < 0.25 or np.mean(runs < bins) < 0.5:  # Air ends at the edge of a shadow.
        return None
    # A slope would be two thirds of the way to the tolerance there.
    if np.median(rise[clear, 2 * (runs[clear] - 1) // 3]) > 0.2 * tolerance:
        return None
    count = max(least, int(0.6 * np.percentile(runs[clear], 10)))
    usual = np.median(runs[clear])
    profile = lines[clear & (runs >= usual), : max(3, int(0.5 * usual))].mean(0)
    if (clear := clear & (runs > count)).sum() < 2:
        return None
    return _Stretch(lines[:, :count], clear, noise / np.sqrt(count), profile)


def _in_each_view(ends: list[_Stretch]) -> tuple[np.ndarray, float]:
    """The level that the ends show in each view, and its standard error."""
    levels = np.array([end.values.mean(1) for end in ends])
    error = float(np.mean([end.error**2 for end in ends]) ** 0.5)
    if len(ends) == 2:
        levels += np.array([[-1], [1]]) * _step(*ends) / 2
    # Where the ends disagree, something is in the way of the higher.
    level = np.where(np.ptp(levels, 0) > 4 * error, levels.min(0), levels.mean(0))
    seen = np.flatnonzero(np.any([end.is_clear for end in ends], 0))
    return np.interp(np.arange(len(level)), seen, level[seen]), error / math.sqrt(len(ends))


def _followed(level: np.ndarray, error: float, means: np.ndarray) -> np.ndarray:
    """The level, as far as it changes by more than its noise. `means` are the whole views'."""
    width = len(level) / 30 + 1
    slow = scipy.ndimage.gaussian_filter1d(level, width, mode="nearest")
    parts = (level - slow, error**2), (slow - slow.mean(), error**2 / (3.5 * width))
    fast, gradual = (part * (1 - n / part.var() if part.var() > 2 * n else 0) for part, n in parts)
    # The beam changes a whole view. What shows only at its end is the object, passing.
    if np.diff(means - fast, 2).var() <= np.diff(means, 2).var():
        return slow.mean() + fast + gradual
    passing = np.abs(level - slow).max() > 8 * error
    return np.full(len(level), np.median(level)) if passing else slow.mean() + gradual


def _unsteadiness(lines: np.ndarray, levels: np.ndarray, error: float = 0) -> float:
    """How much the mass above those levels varies from view to view, as a share of it.

    What the levels' standard `error` explains does not count.
    """
    masses = lines.mean(1) - levels
    spread = math.sqrt(max(0, masses.var() - 2 * error**2))
    return spread / float(masses.mean()) if masses.mean() > 0 else math.inf


def _stands_on(lines: np.ndarray, levels: np.ndarray, noise: float) -> bool:
    """Whether the views are a shadow on top of those levels, with next to nothing beneath them."""
    width = max(5, lines.shape[1] // 40)
    above = scipy.ndimage.uniform_filter(lines - levels[:, None], (3, width), mode="nearest")
    noise /= math.sqrt(3 * width)
    beneath = (-above - 2 * noise).clip(0).mean()
    return bool(beneath < _BENEATH * above.mean() and np.percentile(above, 99) > 6 * noise)


def _slope_and_errors(
    ends: list[_Stretch], bins: int, removed: float
) -> tuple[float, float, float]:
    """The mean view's inward slope at the ends, over half the detector, and its standard error.

    The last number is the standard error of its level there. Both errors come from stripes,
    of which so much has been `removed`.
    """
    slopes, leverages, scatters = [], [], []
    for profile in (end.profile for end in ends):
        inwards = (np.arange(len(profile)) - (len(profile) - 1) / 2) / (bins / 2)
        leverages.append(inwards @ inwards)
        slopes.append(inwards @ profile / leverages[-1])
        scatters.append(profile - profile.mean() - slopes[-1] * inwards)
    left = np.concatenate(scatters)
    stripes = math.sqrt(left @ left / max(1, len(left) - 2 * len(ends)) + removed**2 / 2)
    slope = float(np.average(slopes, weights=leverages))
    return slope, stripes / math.sqrt(sum(leverages)), stripes / math.sqrt(len(left))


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
