"""An axis that leans in the views of a parallel beam."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.stats
import torch

from ...naming import named
from ..sinograms import resampled
from ..step import Block, Step
from .axis import find_axis

_BANDS, _FEWEST_ROWS = 8, 8
_VISIBLE = 0.25  # Bins, at the first and the last row.


@dataclass(frozen=True)
class Tilt(Step):
    """The views are turned upright about their middle, so that slices stay apart.

    Where rays cross slices anyway, the tilt goes into the geometry: see `Axis`.
    """

    shared = True

    @classmethod
    def key(cls) -> str:
        return "Lean"  # Stored plans know the step by this name.

    def estimate(self, sample: Block) -> float:
        geometry, height = sample.geometry, sample.height
        if geometry.source_origin or geometry.laminography or height == 1:
            return 0.0
        if sample.scan.tilt is not None or height < _FEWEST_ROWS:
            return sample.scan.tilt or 0.0
        step = max(1, height // (3 * _BANDS))
        rows = range(step // 2, height, step)
        angles, bands = (
            torch.from_numpy(geometry.angles),
            np.array_split(np.arange(len(rows)), _BANDS),
        )
        lines = [sample.over(rows[band[0] : band[-1] + 1])[0].mean(1) for band in bands]
        contrasts = np.array([float(line.std(1).mean()) for line in lines])
        found = [
            (np.array(rows)[band].mean(), axis)
            for band, line, contrast in zip(bands, lines, contrasts, strict=True)
            if contrast > 0.25 * contrasts.max() and (axis := find_axis(line, angles)) is not None
        ]
        if len(found) < 4:
            return 0.0
        heights, axes = np.array(found).T
        slope, _, low, high = scipy.stats.theilslopes(axes, heights, 0.9)
        if abs(slope) * height / 2 < _VISIBLE or high - low > abs(slope):
            return 0.0
        return math.atan(slope * geometry.bin_size / geometry.row_size)

    def apply(self, block: Block, found: float | None) -> None:
        if not found:
            return
        geometry, cos, sin = block.geometry, math.cos(found), math.sin(found)
        aspect, middle = (
            geometry.row_size / geometry.bin_size,
            ((block.height - 1) / 2, (geometry.bins - 1) / 2),
        )
        up = torch.tensor(block.rows)[None, :, None] - middle[0]
        out = torch.arange(geometry.bins) - middle[1]
        rows, bins = (
            middle[0] + up * cos - out * sin / aspect,
            middle[1] + up * aspect * sin + out * cos,
        )
        wide = block.around(
            max(0, math.ceil(max(block.rows.start - rows.min(), rows.max() - block.rows[-1]))) + 2
        )
        sinogram, weights = block.over(wide)
        block.sinogram = resampled(sinogram, rows - wide.start, bins)
        block.weights = resampled(weights, rows - wide.start, bins, "nearest")
        block.weights *= ((bins - middle[1]).abs() <= geometry.bins / 2).to(weights)
        block.notes.append(
            f"the axis leans by {math.degrees(found):.2f}°, so the views are turned upright; "
            f"{named('tilt', 0)} turns that off"
        )
