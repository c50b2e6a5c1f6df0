"""Straighten an axis that is tilted in the views of a parallel beam."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from ...naming import named
from ..sinograms import is_truncated
from ..step import Block, Step
from .centre import NARROW_WEDGE, find_axis, sinusoids
from .common_line import FEWEST_PIXELS, FEWEST_VIEWS, VIEWS, CommonLine, binned, binning

_BANDS, _FEWEST_BANDS = 8, 4  # The axis is sought at so many heights, and must be found at these.
_EMPTY = 0.25  # A band with under this share of the best contrast shows too little.
_SHADOW = 0.05  # Values over this share of a band's peak are the object's.
_VISIBLE = 0.25  # A tilt shows if it moves the first and last rows by so many bins.
_ON_LINE = 1 / 200  # The bands' axes lie within this share of the width from their line.
_SIDES = 256, 96  # The common line is sought in views of these sizes. Small ones have less noise.
_MOST_VALUES = 1 << 30  # It is sought in as many middle rows as hold so many values.
_STEEPEST = 0.17  # A slab is not seen beyond the angle with this cosine, which is 80°.
_WEDGE = 1.1  # Views within so many radians show much the same part of a wide object.
_ROUGH = math.radians(1)  # A tilt with a larger error is used, but with a warning.


class _Estimate(NamedTuple):
    """A tilt and its error, in radians."""

    tilt: float
    error: float


@dataclass(frozen=True)
class Tilt(Step):
    """Find the axis's direction, and turn the views upright about their middle.

    There are two kinds of evidence, and a leaning object fakes neither. The axis can be found at
    several heights, which is quick and exact if the tilt is small and the angles span enough.
    Unless that shows it upright, the views' `CommonLine` is sought too, which may lie at any angle.

    Turning keeps the slices apart. Where rays cross slices anyway, `Axis` puts the tilt into the
    geometry instead. The rules are our own.
    """

    check: bool
    shared = finds_geometry = True

    @classmethod
    def key(cls) -> str:
        return "Lean"  # Stored plans know the step by this name.

    def estimate(self, sample: Block) -> float | dict[str, Any]:
        """The tilt in radians, or if it is in doubt, a dictionary of that and a warning."""
        geometry, height, stated = sample.geometry, sample.detector.height, sample.scan.tilt
        if geometry.source_origin or geometry.laminography or height == 1:
            return 0.0
        if height < _BANDS or (stated is not None and not self.check):
            return stated or 0.0
        given, visible = (
            stated or 0.0,
            2 * _VISIBLE * geometry.bin_size / geometry.row_size / height,
        )
        found = _from_heights(sample)
        if found and abs(found.tilt - given) + found.error < 2 * visible:
            return given if stated is not None or not _differs(found, 0, visible) else found.tilt
        found = _from_common_line(sample, given, found)
        if found is None or not _differs(found, given, visible):
            return given
        degrees = f"{math.degrees(found.tilt):.2f}"
        if stated is not None:
            doubt = (
                f"the views show an axis that is tilted by {degrees}°, not by the stated "
                f"{math.degrees(stated):.2f}°: leave {named('tilt')} out, to have it found"
            )
            return {"radians": stated, "warning": doubt}
        if found.error > _ROUGH:
            doubt = (
                f"the views show the axis's tilt of {degrees}° only to about "
                f"{math.degrees(found.error):.1f}°: if it is known, state it with {named('tilt')}"
            )
            return {"radians": found.tilt, "warning": doubt}
        return found.tilt

    def apply(self, block: Block, found: float | dict[str, Any] | None) -> None:
        if isinstance(found, dict):
            block.warnings.append(found["warning"])
            found = float(found["radians"])
        if not found:
            return
        geometry, own = block.geometry, block.detector.rows
        cos, sin, aspect = math.cos(found), math.sin(found), geometry.row_size / geometry.bin_size
        middle_row, middle_bin = (block.detector.height - 1) / 2, (geometry.bins - 1) / 2
        up = torch.tensor(own)[None, :, None] - middle_row
        out = torch.arange(geometry.bins) - middle_bin
        rows = middle_row + up * cos - out * sin / aspect
        bins = middle_bin + up * aspect * sin + out * cos
        reach = max(0, math.ceil(max(own.start - rows.min(), rows.max() - own[-1])))
        block.resample(rows, bins, halo=reach + 2)  # Cubic interpolation needs two more rows.
        block.weights *= ((bins - middle_bin).abs() <= geometry.bins / 2).to(block.weights)
        block.notes.append(
            f"the axis is tilted by {math.degrees(found):.2f}°, so the views are turned upright; "
            f"{named('tilt', 0)} turns that off"
        )


def _differs(found: _Estimate, tilt: float, visible: float) -> bool:
    """Whether the estimate differs from that tilt by more than its error, and enough to show."""
    return abs(math.remainder(found.tilt - tilt, math.pi)) > max(visible, 2 * found.error)


def _from_heights(sample: Block) -> _Estimate | None:
    """Fit a line to the axis at several heights, by the robust method of Theil and Sen."""
    geometry, height = sample.geometry, sample.detector.height
    step = max(1, height // (3 * _BANDS))
    rows = range(step // 2, height, step)
    bands = [rows[k[0] : k[-1] + 1] for k in np.array_split(np.arange(len(rows)), _BANDS)]
    data = [sample.filled(band) for band in bands]
    lines = [sinogram.mean(1) for sinogram, _ in data]
    contrasts = np.array([float(line.std(1).mean()) for line in lines])
    found = [
        (np.mean(band), axis)
        for band, line, (_, seen), contrast in zip(bands, lines, data, contrasts, strict=True)
        if contrast > _EMPTY * contrasts.max()
        and seen.sum() > 3
        and (axis := _axis(line[seen], geometry.angles[seen])) is not None
    ]
    if len(found) < _FEWEST_BANDS:
        return None
    heights, axes = np.array(found).T
    slope, _, low, high = scipy.stats.theilslopes(axes, heights, 0.9)
    scatter = scipy.stats.median_abs_deviation(axes - slope * heights)
    if scatter > max(_VISIBLE, _ON_LINE * geometry.bins):
        return None
    tilt, low, high = np.arctan(
        np.array([slope, low, high]) * geometry.bin_size / geometry.row_size
    )
    return _Estimate(float(tilt), float(high - low) / 2)


def _axis(lines: Tensor, angles: np.ndarray) -> float | None:
    """The axis of one band.

    A wedge is too narrow for `find_axis`, but the centre of mass still shows how the axis changes
    with the height, since its bias is the same in bands that look alike.
    """
    axis = find_axis(lines, torch.from_numpy(angles))
    if axis is not None or not NARROW_WEDGE < np.ptp(angles) < math.pi or is_truncated(lines):
        return axis
    mass = (lines - _SHADOW * lines.max()).clamp(min=0).cpu().double().numpy() + 1e-30
    centres = mass @ np.arange(mass.shape[1]) / mass.sum(1)
    return float(np.linalg.lstsq(sinusoids(angles), centres, rcond=None)[0][0])


def _from_common_line(sample: Block, given: float, other: _Estimate | None) -> _Estimate | None:
    """Confirm, replace or refute the `other` estimate."""
    live = np.flatnonzero(sample.weights.flatten(1).any(1).cpu().numpy())
    if (
        len(live) < FEWEST_VIEWS
        or min(sample.detector.height, sample.geometry.bins) < FEWEST_PIXELS
    ):
        return other
    # If the object is wider than the field, views far apart have little in common. So a slab is
    # also followed as it is foreshortened, and of anything else a wedge of the views is tried.
    angles, every = sample.geometry.angles, _evenly(live)
    near = np.abs(angles[live] - angles[live[len(live) // 2]]) <= _WEDGE / 2
    if np.cos(angles).min() > _STEEPEST:
        choices = [(every, None), (every, np.cos(angles[every]))]
    else:
        choices = [(every, None), *[(_evenly(live[near]), None)] * int(near.sum() >= FEWEST_VIEWS)]
    needed = np.unique(np.concatenate([some for some, _ in choices]))
    views = _small_views(sample, needed)
    aspect = sample.geometry.row_size / sample.geometry.bin_size

    def stretched(tilt: float, factor: float) -> float:
        return math.atan2(factor * math.sin(tilt), math.cos(tilt))

    for factor in sorted({binning(views.shape[1:], side) for side in _SIDES}):
        small = binned(views, factor)
        lines = [CommonLine(small[needed.searchsorted(some)], widths) for some, widths in choices]
        line = min(lines, key=lambda each: each.best.share if each.best else 1)
        if best := line.instead_of(stretched(given, 1 / aspect)):
            found = _Estimate(stretched(best.tilt, aspect), line.error(best))
            if other and other.error < found.error and not _differs(found, other.tilt, 0):
                return other
            return found
    if other is None:
        return None
    kept, changed = (line.along(stretched(tilt, 1 / aspect)) for tilt in (given, other.tilt))
    return None if kept.beats(changed) else other


def _evenly(views: np.ndarray) -> np.ndarray:
    """As many of those views as `CommonLine` takes, evenly spread."""
    return np.unique(views[np.linspace(0, len(views) - 1, VIEWS).round().astype(int)])


def _small_views(sample: Block, some: np.ndarray) -> np.ndarray:
    """Binned copies of those views."""
    (count, _, bins), height = sample.sinogram.shape, sample.detector.height
    spare = max(0, height - max(_SIDES[0], _MOST_VALUES // (count * bins))) // 2
    factor = binning((height - 2 * spare, bins), _SIDES[0])
    # The bins are averaged as each band comes, and the rows once all are there.
    parts = [
        sample.filled(band)[0][some].unfold(2, factor, factor).mean(3)
        for band in sample.in_bands(range(spare, height - spare))
    ]
    return torch.cat(parts, 1).unfold(1, factor, factor).mean(3).detach().cpu().double().numpy()
