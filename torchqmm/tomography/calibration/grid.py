"""The image's grid, and the projector onto it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from ...objectives.terms import Term
from ...solvers.footprint import require_memory
from ...solvers.methods.choice import choose_method
from ..geometry import ConeBeam
from ..projector import Model, Projector
from ..step import Block, Step


@dataclass(frozen=True)
class Grid(Step):
    shape: Sequence[int] | None = None
    pixel_size: float | None = None
    model: Model = "line"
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
        block.projector = Projector(geometry, shape, sizes, self.model, memory_budget=6e9)
        # Refuse now what cannot be solved, not after the slow steps.
        fit, like = Term(block.projector), (block.sinogram.dtype, torch.device(self.device))
        require_memory(fit, 1, *like, choose_method(None, fit, bounded=True))
