"""Find how one part of a tall sample lies against another, from their volumes alone.

What is the same at all heights, such as a core's outline, would match at any shift. So the volumes'
derivatives along the axis are compared, by a normalized correlation over the voxels that both scans
have seen from all sides. That correlation follows Padfield (2012), "Masked object registration in
the Fourier domain".
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

from ..io.volumes.volume import Volume
from ..spans import common

_COARSE, _FINE = 96, 384  # The copies that are compared are at most so many voxels wide.
_FEWEST_SLICES = 64  # A copy keeps so many, if the part has them.
_SLAB = 24  # So many slices of the overlap refine the shift.
_ASIDE = 0.1  # A part may be displaced across the axis by this share of its width.
_LEAST_LIKENESS = 0.3  # Volumes with a lower correlation do not match.
_CLEAR = 1.5  # A match must score so many times what any other height does.


class Part(NamedTuple):
    """A result, and the radius of its source's orbit if its rays form a cone."""

    volume: Volume
    source_origin: float | None = None

    def depth(self, slices: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """How many slices each of those voxels lies within the heights that all views have seen."""
        volume = self.volume
        (dz, dy, dx), (left, top, bottom) = volume.voxel, volume.first_corner()
        x, y = left + (columns + volume.origin[2]) * dx, top - (rows + volume.origin[1]) * dy
        spread = torch.hypot(x, y[:, None]) / (self.source_origin or math.inf)
        below, above = (
            abs(bottom / dz + volume.origin[0] + k - 0.5) for k in (0, volume.extent[1])
        )
        z = slices[:, None, None] + 0.5
        return torch.minimum(z - below * spread, volume.extent[1] - z - above * spread)


class Match(NamedTuple):
    """Where the second part's first voxel lies in the first part, and their correlation there."""

    shift: np.ndarray
    likeness: float


def find_match(first: Part, second: Part) -> Match | None:
    """The one clear match of the two parts; `None` if there is none, or if there are several."""
    slices, across = min(p.volume.extent[1] for p in (first, second)), first.volume.extent[3]
    width = math.ceil(across / _COARSE)
    factors = np.array([min(width, max(1, slices // _FEWEST_SLICES)), width, width])
    own, other = (_detail(part, range(part.volume.extent[1]), factors) for part in (first, second))
    likeness, layers, shifts = _correlation(own, other, max(2, _ASIDE * across / width))
    # A larger overlap is the stronger evidence. With no shift, only the detector's rings match.
    scores = np.arctanh(likeness.clip(0, 0.95)) * np.sqrt(layers) * (layers > 1.5)
    scores[np.abs(shifts[0]) < 2] = 0
    best = np.unravel_index(scores.argmax(), scores.shape)
    by_height = scores.max((1, 2))
    peaks = np.flatnonzero(by_height == scipy.ndimage.maximum_filter1d(by_height, 5))
    rival = by_height[peaks[np.abs(peaks - best[0]) > 2]].max(initial=0)
    if likeness[best] < _LEAST_LIKENESS or scores[best] <= _CLEAR * rival:
        return None
    return _refined(first, second, _peak(likeness, shifts, best) * factors, factors)


def _refined(first: Part, second: Part, shift: np.ndarray, coarse: np.ndarray) -> Match:
    """The match near that shift, from the middle of the overlap with all its slices."""
    near, reach, width = (
        round(shift[0]),
        int(coarse[0]) + 1,
        math.ceil(first.volume.extent[3] / _FINE),
    )
    own, other = range(first.volume.extent[1]), range(second.volume.extent[1])
    both = common(own, range(near, near + len(other)))
    both = both[max(0, (len(both) - _SLAB) // 2) :][:_SLAB]
    wide = common(own, range(both.start - reach - 3, both.stop + reach + 3))
    some = common(other, range(both.start - near - 3, both.stop - near + 3))
    factors, start = np.array([1, width, width]), np.array([wide.start - some.start, 0, 0])
    copies = _detail(first, wide, factors), _detail(second, some, factors)
    likeness, layers, shifts = _correlation(
        *copies, (np.abs(shift[1:]).max() + coarse[1]) / width + 2
    )
    is_near = (np.abs(shifts[0] + start[0] - shift[0]) <= reach)[:, None, None] & (layers > 1)
    best = np.unravel_index(np.where(is_near, likeness, -1).argmax(), likeness.shape)
    return Match(_peak(likeness, shifts, best) * factors + start, float(likeness[best]))


def _detail(part: Part, slices: range, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of a binned copy of those slices along the axis, and where that holds."""
    depth = int(factors[0])
    runs = (slices[k : k + depth] for k in range(0, len(slices) - depth + 1, depth))
    pooled = [avg_pool3d(part.volume.read(0, run)[None], factors.tolist())[0] for run in runs]
    values = torch.cat(pooled).float().nan_to_num(0, 0, 0).numpy()
    z, y, x = (
        (torch.arange(n) + 0.5) * k - 0.5
        for n, k in zip(values.shape, factors.tolist(), strict=True)
    )
    is_seen = (part.depth(z + slices.start, y, x) > 1.5 * depth).numpy()
    is_seen &= (torch.hypot(x / x.mean() - 1, y[:, None] / y.mean() - 1) < 1).numpy()
    is_seen[[0, -1]] = False
    return scipy.ndimage.gaussian_filter(values, (0.8, 1, 1), (1, 0, 0), mode="nearest"), is_seen


def _correlation(
    first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray], aside: float
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The correlation and the slices' worth of overlap at each shift, and those shifts."""
    (a, in_a), (b, in_b) = (
        (v * seen / (np.abs(v).max() or 1), seen.astype("f4")) for v, seen in (first, second)
    )
    lags = [np.arange(1 - m, n) for n, m in zip(a.shape, b.shape, strict=True)]
    kept = [
        np.abs(each) <= reach for each, reach in zip(lags, (math.inf, aside, aside), strict=True)
    ]

    def summed(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return scipy.signal.correlate(u, v, method="fft")[np.ix_(*kept)]

    own, other = (
        np.maximum(e, 0) + 1e-4 * e.max() + 1e-30
        for e in (summed(a * a, in_b), summed(in_a, b * b))
    )
    layers = summed(in_a, in_b).clip(0) / max(1, in_a.sum((1, 2)).max())
    shifts = [each[some] for each, some in zip(lags, kept, strict=True)]
    return summed(a, b) / np.sqrt(own) / np.sqrt(other), layers, shifts


def _peak(values: np.ndarray, shifts: list[np.ndarray], best: Sequence[Any]) -> np.ndarray:
    """The shift at which a Gaussian through the best value and its neighbours is highest.

    Oblique details make the peak oblique, so it is fitted along all the axes at once.
    """
    found = np.array([own[k] for own, k in zip(shifts, best, strict=True)], float)
    free = [axis for axis, k in enumerate(best) if 0 < k < values.shape[axis] - 1]
    around = tuple(slice(k - 1, k + 2) if axis in free else k for axis, k in enumerate(best))
    logs, middle = np.log(values[around].clip(1e-3)), (1,) * len(free)

    def slopes(cube: np.ndarray) -> list[np.ndarray]:
        return [np.gradient(cube, axis=axis, edge_order=2) for axis in range(cube.ndim)]

    gradient = [slope[middle] for slope in slopes(logs)]
    curvature = np.array([[-bend[middle] for bend in slopes(slope)] for slope in slopes(logs)])
    if free:
        # Along a direction in which it does not fall off, the best value's own place is kept.
        bends, directions = np.linalg.eigh(curvature)
        steps = gradient @ directions / np.where(bends > 0, bends, np.inf)
        found[free] += (directions @ steps).clip(-1, 1)
    return found
