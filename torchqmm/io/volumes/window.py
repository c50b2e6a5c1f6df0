"""The range of values that 16 bits stand for."""

import math
from collections.abc import Sequence

import numpy as np

from ...naming import named
from .volume import Volume

Window = tuple[float, float]
_TOP = 2**16 - 1
_SAMPLE = 1 << 22  # So many voxels give the percentiles.
_OUTLIERS = 0.01  # So many percent of the voxels may lie beyond each end of the default window.
_MARGIN = 0.25  # It is wider than the rest by this share at each end, as far as there are values.


def checked(window: Sequence[float]) -> Window:
    try:
        low, high = map(float, window)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf or isinstance(window, str):
        raise ValueError(f"{named('window')} is a low value and a higher one, not {window!r}")
    return low, high


def survey(volume: Volume, stated: Window | None) -> tuple[Window, float]:
    """The window, by default one that a few extreme voxels do not set, and the share it clips."""
    step, random = math.prod(volume.shape) // _SAMPLE + 1, np.random.default_rng(0)
    least, most, parts = math.inf, -math.inf, []
    for _, _, plane in volume.planes():
        values = np.nan_to_num(plane, posinf=0, neginf=0).ravel()
        least, most = min(least, float(values.min())), max(most, float(values.max()))
        parts.append(values if step == 1 else random.choice(values, len(values) // step + 1))
    sample = np.concatenate(parts)
    low, high = map(float, np.percentile(sample, [_OUTLIERS, 100 - _OUTLIERS]))
    margin = _MARGIN * (high - low) or math.inf
    low, high = stated or _widened(max(least, low - margin), min(most, high + margin))
    return (low, high), float(np.mean((sample < low) | (sample > high)))


def extremes(volume: Volume) -> Window:
    """The window that clips nothing."""
    planes = (np.nan_to_num(plane, posinf=0, neginf=0) for _, _, plane in volume.planes())
    ends = np.array([(plane.min(), plane.max()) for plane in planes])
    return _widened(float(ends.min()), float(ends.max()))


def _widened(low: float, high: float) -> Window:
    return low, high if high > low else low + max(1, abs(low))


def step_of(window: Window) -> float:
    """The value of one level."""
    return (window[1] - window[0]) / _TOP


def as_levels(values: np.ndarray, window: Window) -> np.ndarray:
    levels = (values.astype(np.float64) - window[0]) / step_of(window)
    return np.nan_to_num(levels).round().clip(0, _TOP).astype("<u2")
