"""The image's grid, and the projector onto it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch

from ...naming import named
from ...objectives.terms import Term
from ...solvers.footprint import require_memory
from ...solvers.methods.choice import choose_method
from ..geometry import ConeBeam, Geometry
from ..projector import Model, Projector, is_separable
from ..step import Block, Step

# In pixels times views: where a stored matrix stops being the fastest, and where it stops fitting.
_SMALL, _STORED = 128**2 * 128, 6e8


@dataclass(frozen=True)
class Grid(Step):
    shape: Sequence[int] | None = None
    pixel_size: float | None = None
    model: Model | Literal["auto"] = "auto"
    device: torch.device | str = "cpu"

    def apply(self, block: Block, found: None) -> None:
        scan, geometry, rows = block.scan, block.geometry, block.sinogram.shape[1]
        shrink = (scan.source_origin or 1) / (scan.source_detector or 1)
        natural, shape = (scan.bin_size or 1) * shrink, self.shape
        if shape is None:
            across = round(geometry.n_bins * natural / (self.pixel_size or natural))
            shape = (scan.image_shape if self.pixel_size is None else None) or (across, across)
        sizes = [self.pixel_size or natural] * len(shape)
        if rows > 1 and len(shape) == 2:
            shape, sizes = (rows, *shape), [natural, *sizes]
        if isinstance(geometry, ConeBeam):  # Centre the volume on the rows that were read.
            geometry.vectors[:, [2, 5]] -= scan.row_offset * shrink
        elif math.prod(shape[:-2]) != rows:
            raise ValueError(
                f"{rows} detector rows make {rows} slices: give the shape as (rows, columns)"
            )
        model = (
            _fastest(geometry, shape, sizes, torch.device(self.device))
            if self.model == "auto"
            else self.model
        )
        block.projector = Projector(geometry, shape, sizes, model, memory_budget=6e9)
        if self.model == "auto":
            block.notes.append(
                f"the projector is {model!r}, the fastest here; {named('model')} overrides that"
            )
        # Refuse now what cannot be solved, not after the slow steps.
        fit, like = Term(block.projector), (block.sinogram.dtype, torch.device(self.device))
        require_memory(fit, 1, *like, choose_method(None, fit, bounded=True))


def _fastest(
    geometry: Geometry, shape: Sequence[int], sizes: Sequence[float], device: torch.device
) -> Model:
    work = math.prod(shape[-2:]) * geometry.n_views
    if not geometry._divergent:
        return "fourier" if work > _SMALL else "line"
    large = isinstance(geometry, ConeBeam) or work > _STORED
    # Only the ray tracer has kernels for a GPU.
    return (
        "separable"
        if large and device.type == "cpu" and is_separable(geometry, shape, sizes)
        else "line"
    )
