"""Choose the image's grid, and build the projector for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from ...naming import named
from ...spans import middle_of
from ..geometry import Geometry
from ..options import option
from ..projector import Model, Projector, is_separable
from ..sinograms import is_truncated
from ..step import Block, Step

# Counted in pixels times views, a stored matrix is the fastest up to the first of these, and fits
# the budget, in bytes, up to the second.
_SMALL, _STORED, _BUDGET = 128**2 * 128, 6e8, 6e9
_NEAR_THE_EDGE = 0.6  # An axis is so if the detector's short side is under this share of the long.


@dataclass(frozen=True)
class Grid(Step):
    """An object that overfills the short side of an offset detector gets the long side's field."""

    shape: Sequence[int] | None = option(
        None,
        "the image's shape; default: a pixel for each bin, and a slice for each row",
        table="image",
        flag=False,
        gt=0,
        min_length=2,
        max_length=3,
    )
    pixel_size: float | None = option(
        None,
        "the size of the image's pixels; default: that of a bin at the axis",
        "LENGTH",
        table="image",
        gt=0,
    )
    model: Model | Literal["auto"] = option(
        "auto",
        "the projector: line, linear, strip, fourier or separable; default: the fastest",
        "NAME",
        table="image",
    )
    wide: bool | None = option(
        None, "whether to widen the image if the axis is near the detector's edge", table="image"
    )
    shared = True

    def estimate(self, sample: Block) -> bool:
        """Whether the image covers the long side."""
        geometry, (short, long) = sample.geometry, sample.geometry.sides
        if self.wide is not None or not geometry.is_full_turn or short > _NEAR_THE_EDGE * long:
            return bool(self.wide)
        return is_truncated(sample.sinogram, ends=[geometry.axis > geometry.bins / 2])

    def apply(self, block: Block, found: bool | None) -> None:
        scan, geometry, rows = block.scan, block.geometry, len(block.detector.whole)
        geometry.require_plausible(self.pixel_size)
        shape, height = self.shape, geometry.height
        # Vectors come with an origin of their own, about which a shape is meant if it is in view.
        reach = geometry.slice_count(rows) * geometry.thickness / 2
        if geometry.vectors is not None and len(shape or ()) == 3 and abs(height) < reach:
            height *= not geometry.couples_slices(rows)
        beam, whole = geometry.beam(rows, height), block.detector.whole
        further = middle_of(block.detector.wanted or whole) - middle_of(whole)
        block.facts.height = height + further * geometry.thickness
        block.facts.is_sized = scan.bin_size is not None
        block.facts.source_origin = geometry.source_origin if geometry.has_plane else None
        natural = geometry.bin_size / geometry.magnification
        if shape is None:
            width = 2 * geometry.sides[1] if found else geometry.bins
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
            shape, sizes = (geometry.slice_count(rows), *shape), [geometry.thickness, *sizes]
        if not geometry.couples_slices(rows):
            if math.prod(shape[:-2]) != rows:
                raise ValueError(
                    f"{rows} detector rows make {rows} slices: give the shape as (rows, columns)"
                )
            if len(shape) == 3:
                sizes[0] = geometry.thickness
        model = _fastest(beam, shape, sizes) if self.model == "auto" else self.model
        block.projector = Projector(beam, shape, sizes, model, memory_budget=_BUDGET)
        if self.model == "auto":
            block.notes.append(
                f"the projector is {model!r}, the fastest here; {named('model')} overrides that"
            )


def _fastest(geometry: Geometry, shape: Sequence[int], sizes: Sequence[float]) -> Model:
    """The projector model that is the fastest for this geometry and grid."""
    work = math.prod(shape[-2:]) * geometry.n_views
    if not geometry.divergent and len(geometry.detector_shape) == 1:
        return "fourier" if work > _SMALL else "line"
    large = len(geometry.detector_shape) == 2 or work > _STORED
    return "separable" if large and is_separable(geometry, shape, sizes) else "line"
