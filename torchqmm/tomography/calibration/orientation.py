"""Find whether the rotation axis runs down the pictures, or across them."""

import math

import numpy as np
import scipy.ndimage
from torch import Tensor

from .common_line import FEWEST_PIXELS, CommonLine, binned, binning
from .profiles import displacements, moved, spread

_UNDECIDED = 0.5, 2.5  # Between these ratios, neither profile of mass is clearly the steadier.
_SIDE = 128  # The common line is sought in views of this size.
_SAME, _LOPSIDED = 0.2, 0.3  # Profiles differ by less than the first, and mirror images by more.
_STEADY = 0.1  # The mass of an object that lies along the axis varies by less than this share.


def lying_axis(views: Tensor, flat: Tensor | None, dark: Tensor | None) -> float | None:
    """The axis's tilt in radians, if it runs more across these few views than down them.

    Their common line shows it at any angle, unless the object is plain. Then the axis is taken to
    be either vertical or horizontal.
    """
    pictures = _absorption(views, flat, dark)
    if pictures.std() == 0:
        return None
    if min(pictures.shape[1:]) >= FEWEST_PIXELS:
        line = CommonLine(binned(pictures, binning(pictures.shape[1:], _SIDE)))
        if best := line.best:
            lies = abs(best.tilt) > math.pi / 4
            if line.instead_of(0 if lies else math.pi / 2):
                return best.tilt if lies else None
            # Level layers give the same profile in every view, and so does a cylinder that lies
            # down. But only the cylinder's is symmetric.
            if not lies and best.share < _SAME and _lopsidedness(pictures.mean((0, 2))) > _LOPSIDED:
                return None
    return math.pi / 2 if _is_horizontal(pictures) else None


def _is_horizontal(pictures: np.ndarray) -> bool:
    """Whether the axis is horizontal rather than vertical. The test is our own.

    The mass in each slice across the axis is the same in every view. For a needle, which looks the
    same from every side, that holds both ways. But it is its own mirror image about its axis, and
    leaves the picture along it. So does a strip that is wider than the field and turns about a
    vertical axis, but its mass in the picture changes.
    """
    totals = pictures.mean((1, 2))
    if np.subtract(*np.percentile(totals, [85, 15])) > 2 * _STEADY * np.median(totals):
        return False
    noise = np.median(np.abs(np.diff(pictures, 2))) / 1.65
    floor = 0.004 * pictures.std() + noise / np.sqrt(min(pictures.shape[1:]))
    masses = pictures.mean(2), pictures.mean(1)  # Along a vertical axis, and a horizontal one.
    aligned = [moved(mass, displacements(mass)) for mass in masses]
    upright, lying = (spread(mass) + floor for mass in aligned)
    if not _UNDECIDED[0] < lying / upright < _UNDECIDED[1]:
        return lying < upright
    if spread(masses[1]) + floor < 0.12 * spread(masses[0]):
        return True
    ends = [max(mass.mean(0)[[0, -1]]) / np.abs(mass.mean(0)).max() for mass in masses]
    lopsided = [_lopsidedness(mass.mean(0)) for mass in aligned]
    return bool(ends[0] < 0.05 < ends[1] and lopsided[0] < 0.3 * lopsided[1])


def _absorption(views: Tensor, flat: Tensor | None, dark: Tensor | None) -> np.ndarray:
    """Rough line integrals of the views, with air at zero."""
    level = 0 if dark is None else dark
    values = ((views - level) / (1 if flat is None else flat - level)).numpy()
    if not (finite := np.isfinite(values)).any():
        return np.zeros_like(values)
    values = scipy.ndimage.median_filter(
        np.where(finite, values, np.median(values[finite])), (1, 1, 3)
    )
    border = np.concatenate([values[:, [0, -1]].ravel(), values[..., [0, -1]].ravel()])
    low, high = np.percentile(values, [1, 99])
    if flat is not None or (low >= 0 and np.percentile(border, 60) > (low + high) / 2):
        values = -np.log(np.maximum(values, 1e-3 * abs(high) + 1e-30))
    return values - np.percentile(values, 5, (1, 2), keepdims=True)


def _lopsidedness(profile: np.ndarray) -> float:
    """How far the profile differs from its mirror image, relative to its variation."""
    pair = np.stack([profile, profile[::-1]])
    return spread(moved(pair, displacements(pair))) / (profile.std() + 1e-300)
