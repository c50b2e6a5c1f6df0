"""A step is one correction or calibration, and a block is the part of a scan that it works on."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Final, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.runtime import memory
from ..progress import tracked
from ..spans import as_slice, cut, widened
from .physics.polychromy import Polychromy
from .projector import Projector
from .scan import Scan, detector_rows
from .scan_geometry import ScanGeometry
from .sinograms import fill_gaps, resampled
from .surroundings import Rod

COPIES = 12  # The steps hold at most this many copies of a block's data at once.
_BAND_BYTES = 1e9  # Reading more rows at a time than this allows is no faster.
_SPREAD_VALUES = 1 << 22  # This many values give steady statistics of a scan.
_DATA = "sinogram", "weights"  # These fields of a block have a value for each ray.
_EMPTY = 0.25  # Rows with under this share of the best contrast show too little to go by.
_LEVEL = 0.25  # A tilt that raises the ends of a row by fewer rows does not matter.
MIDDLE_ROWS = 8  # Their mean has little noise, and still looks like one slice.


@dataclass(frozen=True)
class Step:
    """A correction changes a scan's values, and a calibration finds how it was taken.

    A field that is declared with `option` is an argument of `prepare` and `reconstruct`, a config
    key and a flag. To heed an option that another step declares, name it as a plain field.

    Attributes:
        needs_geometry: If so, a scan that brings its own matrix skips the step.
        finds_geometry: If so, a scan that has vectors for its views skips the step.
        shared: If so, what the step finds holds for all the channels of a scan.
    """

    needs_geometry: ClassVar[bool] = True
    finds_geometry: ClassVar[bool] = False
    shared: ClassVar[bool] = False

    @classmethod
    def key(cls) -> str:
        """The name under which a plan stores what the step found."""
        return cls.__name__

    def estimate(self, sample: "Block") -> Any:
        """Find what holds for the whole scan, from a sample that has passed the earlier steps.

        The answer is stored in the plan, so it consists of JSON's types and tensors.
        """
        return None

    @classmethod
    def lasting(cls, found: Any) -> Any:
        """The part of a finding that holds for other specimens too, in JSON's types."""
        return found

    def adopt(self, sample: "Block", earlier: Any) -> Any:
        """What `estimate` gives for a scan that is to be treated like an earlier one, given the
        `lasting` part of that one's finding."""
        return earlier

    def apply(self, block: "Block", found: Any) -> None:
        """Change the block, given what `estimate` found, and say so in its notes."""
        raise NotImplementedError


class Detector(NamedTuple):
    """Where a block lies on the detector, and how to read the other rows.

    Attributes:
        rows: The detector rows that the block holds.
        height: How many rows the detector has.
        read: Returns any rows as they were measured.
        band_of: All the rows of a problem that is corrected in bands, if the block is one of those.
        wanted: The rows that all blocks cover together, if those may be fewer than the detector's.
    """

    rows: range
    height: int
    read: Callable[[range], Scan]
    band_of: range | None = None
    wanted: range | None = None

    @property
    def whole(self) -> range:
        """The rows that are reconstructed together with the block's."""
        return self.band_of or self.rows

    @property
    def banded(self) -> bool:
        """Whether the block is a band. All bands must be treated alike, or their seams would show.

        So a step that would go by each block's own statistics then estimates them once.
        """
        return self.band_of is not None


@dataclass
class Facts:
    """What the steps have found out about a block, for later steps and for the solve.

    Attributes:
        weights_are_counts: Whether the weights are still proportional to the photon counts that the
            line integrals were made from, as the Poisson likelihood needs.
        air_weight: The weight of a ray that meets only air.
        axis_is_known: Whether the axis was stated or found, and not just assumed.
        geometry_is_trusted: False once the geometry is known to be wrong, so that nothing more is
            fitted to it.
        opposites_agree: Whether rays that were measured twice have confirmed the geometry.
        misfit: What a coarse reconstruction left unexplained of the sample, if one was made.
        ring_levels: `ring_level` of the middle slice before and after, if rings were removed.
        has_dense_parts: Whether the object has parts such as metal, which no linear model fits.
        misfit_is_explained: Whether a warning has said why no image will fit the data.
        models_blur: Whether the noise is whitened, or the projector blurred.
        materials_were_tried: Whether they are modelled, or that was asked for in vain.
        polychromy: The spectrum and the materials, if they are modelled.
        is_negative: Whether the data are so far below zero that the image should not be bounded.
        is_too_wide: Whether the object reaches past the detector's ends.
        overfills: Whether what lies outside the image, there or above and below, is subtracted.
        rod: What all blocks of an interior scan take it to be like.
        is_continued: Whether a tall object is taken to go on beyond what the cone sees.
        halo: The most detector rows that a step has needed at each side of the block's own.
        coarse_image: The image on a coarse grid, if a step had to make one.
        is_sized: Whether the size of the detector's pixels was stated.
        height: The z of the middle of the image that all the blocks make together.
        source_origin: The radius of a cone's orbit, if that is a circle in the plane z = 0.
    """

    weights_are_counts: bool = False
    air_weight: float = 1.0
    axis_is_known: bool = False
    geometry_is_trusted: bool = True
    opposites_agree: bool = False
    misfit: float = math.inf
    ring_levels: tuple[float, float] | None = None
    has_dense_parts: bool = False
    misfit_is_explained: bool = False
    models_blur: bool = False
    materials_were_tried: bool = False
    polychromy: Polychromy | None = None
    is_negative: bool = False
    is_too_wide: bool = False
    overfills: bool = False
    rod: Rod | None = None
    is_continued: bool = True
    halo: int = 0
    coarse_image: Tensor | None = None
    is_sized: bool = False
    height: float = 0.0
    source_origin: float | None = None


@dataclass
class Block:
    """Some detector rows of a scan, on their way through the steps.

    Attributes:
        scan: The rows as they were measured.
        detector: Where they lie.
        notes: What was done to them, in sentences for the user.
        warnings: What is in doubt, also in sentences.
        sinogram: `(views, rows, bins)`. From `Normalization` on, it holds line integrals.
        weights: Their inverse variances, up to a factor. `Normalization` sets them.
        order: The number that each view has in the scan. `Angles` sets it.
        geometry: How the views were taken. `Angles` sets it, and the calibrations refine it.
        projector: It follows from the final geometry. `Grid` sets it.
        facts: What else the steps have found out.
        other_rows: Returns the block of any other rows, after the same steps as this one.
    """

    scan: Final[Scan]
    detector: Final[Detector]
    notes: list[str]
    warnings: list[str]
    sinogram: Tensor
    weights: Tensor = field(init=False)
    order: np.ndarray = field(init=False)
    geometry: ScanGeometry = field(init=False)
    projector: Projector = field(init=False)
    facts: Facts = field(default_factory=Facts)
    other_rows: Callable[[range], "Block"] = field(init=False)

    @property
    def flat(self) -> Tensor | None:
        """The flat field of the block's pixels, `(rows, bins)`, as they were measured."""
        flat = self.scan.flat
        return None if flat is None else flat.to(self.sinogram).expand(self.sinogram.shape[1:])

    @property
    def dark(self) -> Tensor | float:
        """Their dark field, which is zero if it is not known."""
        return 0.0 if self.scan.dark is None else self.scan.dark.to(self.sinogram)

    @property
    def beam(self) -> Tensor | None:
        """The flat field less the dark."""
        return None if (flat := self.flat) is None else flat - self.dark

    def spread(self) -> "Block":
        """The block of `spread_rows`, to be looked at only. It is read if this one is a band."""
        rows = self.spread_rows()
        if rows == self.detector.rows:
            return self
        if self.detector.banded:
            return self.other_rows(rows)
        some, own = copy.copy(self), self.detector.rows
        within = range(rows.start - own.start, rows.stop - own.start, rows.step)
        vars(some).update(
            {name: data[:, as_slice(within)] for name, data in vars(self).items() if name in _DATA},
            scan=detector_rows(self.scan, within),
            detector=self.detector._replace(rows=rows),
        )
        return some

    def data_of(self, rows: range) -> tuple[Tensor, Tensor]:
        """The sinogram and the weights of those rows, which are read if the block lacks them."""
        own = self.detector.rows
        if own.step == 1 and rows[0] in own and rows[-1] in own:
            some = slice(rows[0] - own[0], rows[-1] - own[0] + 1, rows.step)
            return self.sinogram[:, some], self.weights[:, some]
        if rows.step > 1 and self.facts.halo:  # Each row needs its neighbours, but not the rest.
            sinograms, weights = zip(*(self.data_of(range(k, k + 1)) for k in rows), strict=True)
            return torch.cat(sinograms, 1), torch.cat(weights, 1)
        other = self.other_rows(rows)
        return other.sinogram, other.weights

    def filled(self, rows: range) -> tuple[Tensor, np.ndarray]:
        """The sinogram of those rows with its gaps filled, and whether each view has any data."""
        sinogram, weights = self.data_of(rows)
        return fill_gaps(sinogram, weights, 0), weights.flatten(1).any(1).cpu().numpy()

    def in_bands(self, rows: range) -> Iterator[range]:
        """Cut those rows into bands that fit the memory."""
        most = min(memory.room(), _BAND_BYTES) / (COPIES * self.sinogram[:, 0].nbytes)
        yield from tracked("surveying", cut(rows, most - 2 * self.facts.halo))

    def bands(self, rows: range) -> Iterator[tuple[range, Tensor]]:
        """Yield those rows and their sinogram, in bands that fit the memory."""
        return ((band, self.data_of(band)[0]) for band in self.in_bands(rows))

    def spread_rows(self) -> range:
        """A few rows that are spread evenly over the whole problem."""
        whole = self.detector.whole
        step = math.ceil(len(whole) / max(4, _SPREAD_VALUES // self.sinogram[:, 0].numel()))
        return whole[step // 2 :: step]

    def with_halo(self, halo: int) -> range:
        """The block's rows, and so many more at each side as far as the detector has any."""
        self.facts.halo = max(self.facts.halo, halo)
        return widened(self.detector.rows, halo, self.detector.height)

    def resample(self, rows: Tensor, bins: Tensor, halo: int) -> None:
        """Interpolate the views at those places on the detector, up to `halo` rows outside."""
        wide = self.with_halo(halo)
        sinogram, weights = self.data_of(wide)
        self.sinogram = resampled(fill_gaps(sinogram, weights), rows - wide.start, bins)
        self.weights = resampled(weights, rows - wide.start, bins, "nearest")

    def stated_shifts(self) -> np.ndarray:
        """`Scan.shifts` of these views, less their mean. They are zero if they are not known."""
        shifts = self.scan.shifts
        if shifts is None or len(shifts) != len(self.scan.projections):
            return np.zeros((len(self.order), 2))
        return (own := shifts.cpu().double().numpy()[self.order]) - own.mean(0)

    def middle(self, rows: int = MIDDLE_ROWS) -> tuple[Tensor, Tensor]:
        """One sinogram to calibrate on, and its weights: the mean of the `middle_rows`."""
        sinogram, weights = self.data_of(self.middle_rows(rows))
        return sinogram.mean(1), weights.sum(1)

    def level(self) -> tuple[Tensor, Tensor]:
        """The same as `middle`, but along the source's plane if a cone's detector is tilted."""
        geometry, rows = self.geometry, self.middle_rows()
        slope = math.tan(geometry.tilt) * geometry.bin_size / geometry.row_size
        rises = -slope * (torch.arange(geometry.bins) - (geometry.bins - 1) / 2)
        if (reach := float(rises.abs().max())) < _LEVEL:
            return self.middle()
        wide = widened(rows, math.ceil(reach) + 2, self.detector.height)
        places = (torch.tensor(rows)[:, None] - wide.start + rises)[None], torch.arange(len(rises))
        sinogram, weights = self.data_of(wide)
        return resampled(sinogram, *places).mean(1), resampled(weights, *places, "nearest").sum(1)

    def middle_rows(self, rows: int = MIDDLE_ROWS) -> range:
        """At most so many rows in the middle, unless those are empty.

        Of a cone beam they are those nearest to the source's plane.
        """
        whole, height = self.detector.whole, self.detector.height
        count = min(rows, len(whole))
        first = whole.start + max(0, len(whole) // 2 - rows // 2)
        if self.scan.source_origin and height > 1:  # Only a thin part of a cone is like a fan.
            count, geometry = min(rows, height, 2 + height // 32 * 2), self.geometry
            level = whole.start + (len(whole) - count) / 2 - geometry.row_offset / geometry.row_size
            first = min(max(0, round(level)), height - count)
        elif count < len(whole) and not self.detector.banded and self.sinogram.shape[2] >= 16:
            some = self.sinogram[:: len(self.sinogram) // 16 + 1].unfold(2, 8, 8).mean(3)
            contrasts = some.std(2).mean(0).nan_to_num(0).unfold(0, count, 1).mean(1)
            if contrasts[first - whole.start] < _EMPTY * contrasts.max():
                first = whole.start + int(contrasts.argmax())
        return range(first, first + count)
