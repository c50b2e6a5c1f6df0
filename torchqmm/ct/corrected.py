"""Correct: a block's line integrals and weights, in memory or, band by band, in a storage."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..operators.base import LinearOperator
from ..spans import as_slice
from ..storage.base import Outputs, Storage, each_block, layers_in
from ..storage.vectors import SlabVector, Vector, loaded
from ..tomography.physics.linearizing import linearized
from ..tomography.preparation import Prepared, facts_of
from ..tomography.projector import Projector
from ..tomography.step import COPIES, Facts
from ..tomography.surroundings import Surroundings, surroundings
from ..tomography.windows import Windows
from .opening import OpenScan

_BAND = 1 << 30  # Bytes that a band's corrections may take: more would make them no faster.
_SUBTRACTING = 6  # Copies of the lines that the pass which subtracts the surroundings holds.


Once = Callable[[str, Callable[[], dict[str, Any]]], dict[str, Any]]
"""Gives what a function makes, from a file of that name if an earlier run has made it."""


@dataclass
class Corrected:
    """What one block is solved from. Its vectors are all tensors, or all in one storage.

    Attributes:
        A: The projector, with its windows.
        coarse_image: The image on a coarse grid, if a correction had to make one.
        start: An image to start the solver from, if one is known.
        notes: What was done to the block, in sentences for the user.
        is_negative: Whether the data are so far below zero that the default bound is dropped.
        contrast: That of the densest material to the host, if materials are modelled.
        prediction: The solution's line integrals, if the solver has left them.
    """

    A: Windows
    sinogram: Vector
    weights: Vector
    coarse_image: Tensor | None = None
    start: Vector | None = None
    notes: list[str] = field(default_factory=list)
    is_negative: bool = False
    contrast: float = 1.0
    prediction: Vector | None = None

    @classmethod
    def of(cls, block: Prepared) -> Self:
        A, facts = Windows(block.operator), facts_of(block)
        contrast = facts.polychromy.composition.contrast if facts.polychromy else 1.0
        data = block.sinogram, block.weights
        return cls(A, *data, facts.coarse_image, None, block.notes, facts.is_negative, contrast)

    @property
    def operator(self) -> LinearOperator:
        return self.A.operator

    @property
    def device(self) -> torch.device:
        """Where it is computed."""
        data = self.sinogram
        return data.storage.device if isinstance(data, SlabVector) else data.device

    def on_device(self) -> Self:
        """The same block in tensors."""
        sinogram, weights, start = map(loaded, (self.sinogram, self.weights, self.start))
        return replace(self, sinogram=sinogram, weights=weights, start=start)


def in_bands(
    scan: OpenScan, sample: Prepared, findings: dict[str, Any], storage: Storage, once: Once
) -> Corrected:
    """Correct a cone scan a few detector rows at a time, and then for what no band can tell by
    itself: the materials along each ray, and what lies outside the image."""
    A, facts = Windows(sample.operator), facts_of(sample)
    views, rows, bins = A.operator.out_shape
    size, halo = COPIES * views * bins * sample.sinogram.itemsize, min(2 * facts.halo, rows - 1)
    most = layers_in(storage.room(), size, halo, "a detector row")

    def correct(band: range) -> Outputs:
        return _outputs(*scan.band(band, findings))

    most = min(most, max(4 * halo, 1, _BAND // size))
    done = storage.sweep("corrected", rows, 1, most, each_block(correct), "correcting")
    y, w = (SlabVector.of(storage, done.arrays[key], A.axis) for key in "yw")

    if (model := facts.polychromy) is not None and scan.banded:
        y, w = linearized(A, y, w, model)

    around = None
    if facts.overfills and scan.banded:
        around = Surroundings(**once("surroundings", lambda: _surroundings(A, y, w, facts)))

    def subtract(lines: range) -> Outputs:
        sinogram = y.read(lines)
        if around is not None and isinstance(A.operator, Projector):
            rays = (slice(None), lines) if A.axis else (as_slice(lines), None)
            sinogram -= around._replace(outside=around.outside.to(sinogram)).seen_by(
                A.operator, *rays
            )
        return _outputs(sinogram, w.read(lines))

    most = layers_in(storage.room(), _SUBTRACTING * y.layer_bytes)
    done = storage.sweep("data", y.layers, A.axis, most, each_block(subtract))
    data = [SlabVector.of(storage, done.arrays[key], A.axis) for key in "yw"]
    coarse = facts.coarse_image if around is None else around.rough
    return replace(
        Corrected.of(sample), A=A, sinogram=data[0], weights=data[1], coarse_image=coarse
    )


def _surroundings(A: Windows, y: SlabVector, w: SlabVector, facts: Facts) -> dict[str, Any]:
    def read(rows: slice) -> tuple[Tensor, Tensor]:
        span = range(y.shape[1])[rows]
        return y.along(1).read(span), w.along(1).read(span)

    assert isinstance(A.operator, Projector)
    return surroundings(A.operator, read, y.storage.device, facts.rod, facts.is_continued)._asdict()


def _outputs(sinogram: Tensor, weights: Tensor) -> Outputs:
    return Outputs({"y": sinogram.cpu().numpy(), "w": weights.cpu().numpy()})
