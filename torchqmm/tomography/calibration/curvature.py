"""A detector that is an arc about the source, as in medical scanners."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...naming import named
from ...spans import common, middle_of
from ..scan_geometry import ScanGeometry
from ..sinograms import resampled
from ..step import Block, Step
from .axis import find_axis


@dataclass(frozen=True)
class Curvature(Step):
    """Its views are interpolated onto the flat detector that touches it behind the axis."""

    shared = True

    def estimate(self, sample: Block) -> float | None:
        scan, geometry = sample.scan, sample.geometry
        if not scan.curved:
            return None
        if not geometry.focal_length or geometry.bins / geometry.focal_length > 2:
            raise ValueError(
                f"{named('curved')} needs a fan or cone of at most 115°: check its distances"
            )
        if scan.axis is not None:
            return geometry.axis
        return (
            find_axis(sample.middle()[0], torch.from_numpy(geometry.angles), geometry.focal_length)
            or geometry.axis
        )

    def apply(self, block: Block, found: float | None) -> None:
        if found is None:
            return
        geometry, rows = block.geometry.but(axis=found), torch.tensor(block.rows)
        level = (
            middle_of(block.whole) - geometry.row_offset / geometry.row_size
        )  # In the source's plane.
        # Off the axis a flat detector's row lies nearer to that plane, by the cosine of the fan.
        fan = min(1.2, geometry.reaches[1] / (geometry.focal_length or math.inf))
        reach = max(level - block.whole.start, block.whole.stop - level) * (1 - math.cos(fan))
        wide = (
            common(block.around(math.ceil(reach) + 2), block.whole) if block.banded else block.rows
        )
        sinogram, weights = block.over(wide) if block.banded else (block.sinogram, block.weights)
        places = geometry, rows - wide.start, level - wide.start
        block.sinogram, block.padding = flattened(sinogram, *places)
        block.weights, geometry = flattened(weights, *places, "nearest")[0], block.geometry
        block.geometry = geometry.but(
            bins=block.sinogram.shape[2], axis=geometry.axis + block.padding
        )
        block.notes.append(
            f"the curved detector was interpolated onto a flat one of {block.geometry.bins} bins"
        )


def flattened(
    views: Tensor,
    geometry: ScanGeometry,
    rows: Tensor | None = None,
    level: float = 0,
    mode: str = "bicubic",
) -> tuple[Tensor, int]:
    """Those rows of the views, or their only one; and how many bins they gain before the first."""
    focal = geometry.focal_length or math.inf
    before, after = (
        int(focal * math.tan(min(1.2, n / focal)) - n)
        for n in (geometry.axis, geometry.bins - 1 - geometry.axis)
    )
    slant = ((torch.arange(-before, geometry.bins + after) - geometry.axis) / focal).atan()
    down = level + ((torch.zeros(1) if rows is None else rows)[:, None] - level) * slant.cos()
    return resampled(views, down[None], geometry.axis + focal * slant, mode), before
