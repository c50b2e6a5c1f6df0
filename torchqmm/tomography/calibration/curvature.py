"""Flatten a detector that is an arc about the source, as in medical scanners."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...naming import named
from ...spans import common, middle_of
from ..scan_geometry import ScanGeometry
from ..sinograms import resampled
from ..step import Block, Step
from .centre import find_axis

# A flat detector grows with the tangent of the fan, so these limit the fan, in radians: as a whole,
# and on either side of the axis.
_WIDEST_FAN, _WIDEST_SIDE = 2.0, 1.2


@dataclass(frozen=True)
class Curvature(Step):
    """Interpolate the views onto the flat detector that touches the arc behind the axis.

    This is plain rebinning: the ray at the fan angle γ meets that detector at `focal_length` tan γ.
    """

    shared = finds_geometry = True

    def estimate(self, sample: Block) -> float | None:
        """The axis on the curved detector."""
        geometry, focal = sample.geometry, sample.geometry.focal_length
        if not sample.scan.curved:
            return None
        if not focal or geometry.bins / focal > _WIDEST_FAN:
            raise ValueError(
                f"{named('curved')} needs a fan or cone of at most 115°: check its distances"
            )
        if sample.scan.axis is not None:
            return geometry.axis
        angles = torch.from_numpy(geometry.angles)
        return find_axis(sample.middle()[0], angles, focal) or geometry.axis

    def apply(self, block: Block, found: float | None) -> None:
        if found is None:
            return
        curved = block.geometry.but(axis=found)
        own = block.detector.rows
        whole = block.detector.whole
        level = middle_of(whole) - curved.row_offset / curved.row_size  # The source's plane.
        # Off the axis a flat detector's row lies nearer to that plane, by the cosine of the fan.
        fan = min(_WIDEST_SIDE, curved.sides[1] / (curved.focal_length or math.inf))
        reach = max(level - whole.start, whole.stop - level) * (1 - math.cos(fan))
        wide, sinogram, weights = own, block.sinogram, block.weights
        if block.detector.banded:
            wide = common(block.with_halo(math.ceil(reach) + 2), whole)
            sinogram, weights = block.data_of(wide)
        places = curved, torch.tensor(own) - wide.start, level - wide.start
        block.sinogram, padding = flattened(sinogram, *places)
        block.weights, bins = flattened(weights, *places, "nearest")[0], block.sinogram.shape[2]
        axis, padding = block.geometry.axis + padding, curved.padding + padding
        block.geometry = curved.but(bins=bins, axis=axis, padding=padding)
        block.notes.append(f"the curved detector was interpolated onto a flat one of {bins} bins")


def flattened(
    views: Tensor,
    curved: ScanGeometry,
    rows: Tensor | None = None,
    level: float = 0,
    mode: str = "bicubic",
) -> tuple[Tensor, int]:
    """The views on a flat detector, and how many bins they gain before the first.

    It makes those `rows`, or else the only one. `level` is the row in the source's plane.
    """
    focal, axis, bins = curved.focal_length or math.inf, curved.axis, curved.bins
    before, after = (
        int(focal * math.tan(min(_WIDEST_SIDE, n / focal)) - n) for n in (axis, bins - 1 - axis)
    )
    slant = ((torch.arange(-before, bins + after) - axis) / focal).atan()
    down = level + ((torch.zeros(1) if rows is None else rows)[:, None] - level) * slant.cos()
    return resampled(views, down[None], axis + focal * slant, mode), before
