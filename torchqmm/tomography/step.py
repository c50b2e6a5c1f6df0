"""What every correction and every calibration is."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..kernels.runtime import memory
from ..progress import tracked
from ..spans import cut, widened
from .projector import Projector
from .scan import Scan
from .scan_geometry import ScanGeometry

COPIES = 12  # Of a block's data: the most that the steps hold at once.
_BAND, _SPREAD = 1e9, 1 << 22  # Bytes, and values.


@dataclass
class Facts:
    """What the steps have found out about a block, for later steps and for the solve.

    Attributes:
        weights_are_counts: Whether the weights are still proportional to the photon counts that the
            line integrals were made from, as the Poisson likelihood needs.
        axis_is_known: Whether the axis was stated or found, and not just assumed.
        geometry_is_trusted: False once the geometry is known to be wrong, so that nothing more is
            fitted to it.
        misfit: What a coarse reconstruction left unexplained of the sample, if one was made.
        ring_levels: `ring_level` of the middle slice before and after, if rings were removed.
        overfills: Whether the object is larger than the field of view.
        halo: The most detector rows that a step has needed at each side of the block's own.
        coarse_image: The image on a coarse grid, if a step had to make one.
        start: An image on the full grid to start the solver from, if one is known.
    """

    weights_are_counts: bool = False
    axis_is_known: bool = False
    geometry_is_trusted: bool = True
    misfit: float = math.inf
    ring_levels: tuple[float, float] | None = None
    overfills: bool = False
    halo: int = 0
    coarse_image: Tensor | None = None
    start: Tensor | None = None


@dataclass
class Block:
    """Some detector rows of a scan, on their way through the steps. Each fills in what it knows.

    Attributes:
        sinogram: `(views, rows, bins)`: at first as measured, and then line integrals.
        notes: What was done to it, in sentences for the user.
        warnings: What is in doubt, likewise.
        rows: Which of the detector's rows these are.
        height: How many the detector has.
        whole: The rows that make one problem with these.
        banded: Whether that is corrected in bands. Every band must then be treated alike, so a
            step that would go by a block's own statistics estimates those once.
        elsewhere: Gives any other rows, taken through the same steps so far.
        order: Which of the scan's views these are.
        padding: How many bins have been put before the detector's first.
        facts: What the steps have found out so far.
    """

    scan: Scan
    sinogram: Tensor
    notes: list[str]
    warnings: list[str]
    rows: range
    height: int
    whole: range
    banded: bool
    elsewhere: Callable[[range], "Block"] = field(init=False)
    order: np.ndarray = field(init=False)
    geometry: ScanGeometry = field(init=False)
    weights: Tensor = field(init=False)
    projector: Projector = field(init=False)
    padding: int = 0
    facts: Facts = field(default_factory=Facts)

    def over(self, rows: range) -> tuple[Tensor, Tensor]:
        """The sinogram and the weights of those rows, which are read if they are not here."""
        here = self.rows.step == 1 and rows[0] in self.rows and rows[-1] in self.rows
        if (
            rows.step > 1 and self.facts.halo and not here
        ):  # Each needs its neighbours, not the rest.
            sinograms, weights = zip(*(self.over(range(k, k + 1)) for k in rows), strict=True)
            return torch.cat(sinograms, 1), torch.cat(weights, 1)
        block = self if here else self.elsewhere(rows)
        own = (
            slice(rows[0] - self.rows[0], rows[-1] - self.rows[0] + 1, rows.step)
            if here
            else slice(None)
        )
        return block.sinogram[:, own], block.weights[:, own]

    def bands(self, rows: range) -> Iterator[tuple[range, Tensor]]:
        """The sinogram of those rows, a few at a time."""
        size = COPIES * self.sinogram[:, 0].nbytes
        for band in tracked(
            "surveying", cut(rows, min(memory.room(), _BAND) / size - 2 * self.facts.halo)
        ):
            yield band, self.over(band)[0]

    def spread(self) -> range:
        """A few rows from all over the whole."""
        step = math.ceil(len(self.whole) / max(4, _SPREAD // self.sinogram[:, 0].numel()))
        return self.whole[step // 2 :: step]

    def around(self, margin: int) -> range:
        """These rows, and so many more at each side as far as there are any."""
        self.facts.halo = max(self.facts.halo, margin)
        return widened(self.rows, margin, self.height)

    def stated_shifts(self) -> np.ndarray:
        """`Scan.shifts` of these views, about their mean; zero if they are not known."""
        shifts = self.scan.shifts
        if shifts is None or len(shifts) != len(self.scan.projections):
            return np.zeros((len(self.order), 2))
        return (own := shifts.cpu().double().numpy()[self.order]) - own.mean(0)

    def middle(self) -> tuple[Tensor, Tensor]:
        """One sinogram to calibrate on, and its weights: the mean of up to eight rows.

        They are the middle ones; of a cone beam, those nearest to its source's plane.
        """
        geometry, count, wanted = self.geometry, len(self.whole), 8
        first = self.whole.start + max(0, count // 2 - 4)
        rows = range(first, first + min(wanted, count))
        if geometry.source_origin and self.height > 1:
            wanted = min(wanted, self.height, 2 + self.height // 32 * 2)
            level = (
                self.whole.start + (count - wanted) / 2 - geometry.row_offset / geometry.row_size
            )
            first = min(max(0, round(level)), self.height - wanted)
            rows = range(first, first + wanted)
        sinogram, weights = self.over(rows)
        return sinogram.mean(1), weights.sum(1)


@dataclass(frozen=True)
class Step:
    """Its fields are its options, which `prepare` and `reconstruct` take by the same names."""

    needs_geometry: ClassVar[bool] = True  # If so, a scan that brings a matrix skips it.
    shared: ClassVar[bool] = False  # If so, what it finds holds for all the channels of a scan.

    @classmethod
    def key(cls) -> str:
        """The name under which a plan stores what the step found."""
        return cls.__name__

    def estimate(self, sample: Block) -> Any:
        """What holds for the whole scan, as JSON's data and tensors. Earlier steps are applied."""
        return None

    def apply(self, block: Block, found: Any) -> None:
        """Change the block, given what `estimate` found, and say so in its notes."""
        raise NotImplementedError
