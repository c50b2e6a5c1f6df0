"""The image's grid, and the projector onto it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from ...naming import named
from ..geometry import Geometry
from ..projector import Model, Projector, is_separable
from ..sinograms import is_truncated
from ..step import Block, Step

# In pixels times views: where a stored matrix stops being the fastest, and where it stops fitting.
_SMALL, _STORED = 128**2 * 128, 6e8
_NEAR_THE_EDGE = 0.6  # The short side of the detector, over the long.


@dataclass(frozen=True)
class Grid(Step):
    """An object that overfills the short side of an offset detector gets the long side's field."""

    shape: Sequence[int] | None = None
    pixel_size: float | None = None
    model: Model | Literal["auto"] = "auto"
    wide: bool | None = None
    shared = True

    def estimate(self, sample: Block) -> bool:
        geometry, (short, long) = sample.geometry, sample.geometry.reaches
        if self.wide is not None or not geometry.is_full_turn or short > _NEAR_THE_EDGE * long:
            return bool(self.wide)
        return is_truncated(sample.sinogram, ends=[geometry.axis > geometry.bins / 2])

    def apply(self, block: Block, found: bool | None) -> None:
        scan, geometry, rows = block.scan, block.geometry, len(block.whole)
        beam, natural, shape = (
            geometry.beam(rows),
            geometry.bin_size / geometry.magnification,
            self.shape,
        )
        if shape is None:
            width = 2 * geometry.reaches[1] if found else geometry.bins
            if found and geometry.focal_length:  # The circle that the outermost rays touch.
                width /= math.hypot(1, width / 2 / geometry.focal_length)
            across = round(width * natural / (self.pixel_size or natural))
            shape = (scan.image_shape if self.pixel_size is None else None) or (across, across)
            if found:
                block.notes.append(
                    f"the axis is near the detector's edge, so the image is {across} wide; "
                    f"{named('wide', False)} turns that off"
                )
        sizes = [self.pixel_size or natural] * len(shape)
        if rows > 1 and len(shape) == 2:
            shape, sizes = (
                (geometry.slices(rows), *shape),
                [geometry.row_size / geometry.magnification, *sizes],
            )
        if not geometry.couples(rows) and math.prod(shape[:-2]) != rows:
            raise ValueError(
                f"{rows} detector rows make {rows} slices: give the shape as (rows, columns)"
            )
        if not geometry.couples(rows) and len(shape) == 3:
            sizes[0] = geometry.row_size / geometry.magnification
        model = _fastest(beam, shape, sizes) if self.model == "auto" else self.model
        block.projector = Projector(beam, shape, sizes, model, memory_budget=6e9)
        if self.model == "auto":
            block.notes.append(
                f"the projector is {model!r}, the fastest here; {named('model')} overrides that"
            )


def _fastest(geometry: Geometry, shape: Sequence[int], sizes: Sequence[float]) -> Model:
    work = math.prod(shape[-2:]) * geometry.n_views
    if not geometry._divergent and len(geometry.detector_shape) == 1:
        return "fourier" if work > _SMALL else "line"
    large = len(geometry.detector_shape) == 2 or work > _STORED
    return "separable" if large and is_separable(geometry, shape, sizes) else "line"
