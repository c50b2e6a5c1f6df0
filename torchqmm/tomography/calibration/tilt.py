"""Straighten an axis that is tilted in the views of a parallel beam."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.stats
import torch

from ...naming import named
from ..step import Block, Step
from .axis import find_axis

_BANDS, _FEWEST_BANDS = 8, 4  # The axis is sought at so many heights, and must be found at these.
_EMPTY = 0.25  # A band with under this share of the best contrast shows too little.
_VISIBLE = 0.25  # A tilt shows if it moves the first and last rows by so many bins.


@dataclass(frozen=True)
class Tilt(Step):
    """Find the axis at several heights, and fit a line by the robust method of Theil and Sen.

    The views are then turned upright about their middle, so that slices stay apart. Where rays
    cross slices anyway, `Axis` puts the tilt into the geometry instead. The rules are our own.
    """

    shared = True

    @classmethod
    def key(cls) -> str:
        return "Lean"  # Stored plans know the step by this name.

    def estimate(self, sample: Block) -> float:
        geometry, height = sample.geometry, sample.detector.height
        if geometry.source_origin or geometry.laminography or height == 1:
            return 0.0
        if sample.scan.tilt is not None or height < _BANDS:
            return sample.scan.tilt or 0.0
        step = max(1, height // (3 * _BANDS))
        rows, angles = range(step // 2, height, step), torch.from_numpy(geometry.angles)
        bands = [rows[k[0] : k[-1] + 1] for k in np.array_split(np.arange(len(rows)), _BANDS)]
        lines = [sample.data_of(band)[0].mean(1) for band in bands]
        contrasts = np.array([float(line.std(1).mean()) for line in lines])
        found = [
            (np.mean(band), axis)
            for band, line, contrast in zip(bands, lines, contrasts, strict=True)
            if contrast > _EMPTY * contrasts.max() and (axis := find_axis(line, angles)) is not None
        ]
        if len(found) < _FEWEST_BANDS:
            return 0.0
        heights, axes = np.array(found).T
        slope, _, low, high = scipy.stats.theilslopes(axes, heights, 0.9)
        if abs(slope) * height / 2 < _VISIBLE or high - low > abs(slope):
            return 0.0
        return math.atan(slope * geometry.bin_size / geometry.row_size)

    def apply(self, block: Block, found: float | None) -> None:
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
