"""How a scan was taken, in the terms that calibrations change: angles, distances and offsets."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from ..naming import named
from .geometry import ConeBeam, FanBeam, Geometry, ParallelBeam

# On a full turn, the widest gap between angles is under this many usual steps, so one view may be
# missing. That bound is kept within these limits, in radians.
_WIDEST_GAP, _GAP_LIMITS = 2.6, (0.2, 1.0)
# No scanner comes near these, so they show a slip in a length or its unit: a magnification, the
# slope of the middle row's rays (84°), and the pixels that one bin covers.
_MOST_MAGNIFIED, _STEEPEST, _FINEST = 1e6, 10, 1e4


@dataclass(frozen=True)
class ScanGeometry:
    """The geometry of a scan. Its fields mean what those of `Scan` do, but all are known.

    Attributes:
        shifts: How many bins each view is displaced by.
        padding: How many bins a step has put before the first one that was measured. It is
            negative if some were cropped.
    """

    angles: np.ndarray
    bins: int
    axis: float
    bin_size: float = 1.0
    row_size: float = 1.0
    source_origin: float | None = None
    source_detector: float | None = None
    tilt: float = 0.0
    row_offset: float = 0.0
    laminography: float = 0.0
    pitch: float = 0.0
    shifts: np.ndarray | float = 0.0
    padding: int = 0

    def but(self, **changes: Any) -> Self:
        """A copy with those changes."""
        return dataclasses.replace(self, **changes)

    @property
    def measured_axis(self) -> float:
        """The axis, counted in the bins that were measured."""
        return self.axis - self.padding

    @property
    def focal_length(self) -> float | None:
        """The distance from the source to the detector, in bins."""
        return self.source_detector and self.source_detector / self.bin_size

    @property
    def magnification(self) -> float:
        return (self.source_detector or 1) / (self.source_origin or 1)

    @property
    def sides(self) -> tuple[float, float]:
        """How many bins the detector extends from the axis: on its short side, and its long."""
        return min(sides := (self.axis + 0.5, self.bins - 0.5 - self.axis)), max(sides)

    @property
    def is_full_turn(self) -> bool:
        return is_full_turn(self.angles)

    def slice_count(self, rows: int) -> int:
        """How many slices cover what so many detector rows see at the axis."""
        travel = abs(self.pitch) * np.ptp(self.angles) / (2 * math.pi)
        return rows + round(travel * self.magnification / self.row_size)

    def couples_slices(self, rows: int) -> bool:
        """Whether rays cross from slice to slice, if the detector has so many rows."""
        return rows > 1 and bool(self.source_origin or self.laminography)

    def require_plausible(self, pixel_size: float | None) -> None:
        """Refuse lengths that are out of all proportion, and say which one to check."""
        near, far = self.source_origin, self.source_detector
        at_axis = self.bin_size / self.magnification

        def refuse(name: str, fault: str) -> None:
            raise ValueError(f"{fault}: check {named(name)}, and give all lengths in one unit")

        if near and far and far / near > _MOST_MAGNIFIED:
            refuse("source_origin", f"a source {near:g} from the axis magnifies {far / near:.3g}×")
        if near and far and abs(offset := self.row_offset) > _STEEPEST * far:
            refuse("row_offset", f"rows at {offset:g} are out of the beam of a source {far:g} away")
        if pixel_size and not 1 / _FINEST < pixel_size / at_axis <= self.bins:
            bins = f"{self.bins} bins that are each {at_axis:.3g} wide at the axis"
            refuse("pixel_size", f"pixels of {pixel_size:g} do not suit {bins}")

    def beam(self, rows: int = 1) -> Geometry:
        """The parallel, fan or cone beam that a `Projector` takes, for so many detector rows."""
        offset = ((self.bins - 1) / 2 - self.axis) * self.bin_size
        near, far = self.source_origin, self.source_detector
        if self.couples_slices(rows):
            beam = self._in_space(rows, offset)
        elif near and far:
            beam = FanBeam(self.angles, self.bins, self.bin_size, near, far, offset)
        else:
            beam = ParallelBeam(self.angles, self.bins, self.bin_size, offset)
        parts = beam.view_vectors()
        parts[:, 1] -= parts[:, 2] * torch.tensor(self.shifts).view(-1, 1)
        return beam

    def _in_space(self, rows: int, offset: float) -> Geometry:
        """The beam in three dimensions, placed so that the volume is centred on the rows."""
        shape, sizes = (rows, self.bins), (self.row_size, self.bin_size)
        distances = self.source_origin or 1, self.source_detector or 1
        cone = ConeBeam(
            self.angles,
            shape,
            sizes,
            *distances,
            offset,
            row_offset=self.row_offset,
            tilt=self.tilt,
            pitch=self.pitch,
        )
        parts = cone.view_vectors()
        if self.laminography:  # Turn the source and the detector about the line of the bins.
            t = torch.from_numpy(self.angles)
            pivot = torch.stack([t.cos(), t.sin(), 0 * t], 1)[:, None].expand_as(parts)
            along = pivot * (parts * pivot).sum(2, keepdim=True)
            cos, sin = math.cos(self.laminography), math.sin(self.laminography)
            parts = along + cos * (parts - along) + sin * pivot.cross(parts, dim=2)
        # The source of parallel rays is only a direction, so it is not moved.
        offsets = torch.tensor([bool(self.source_origin), 1]) * self.row_offset
        parts[:, :2, 2] -= offsets / self.magnification / math.cos(self.laminography)
        kind = ConeBeam if self.source_origin else ParallelBeam
        return kind.from_vectors(parts.flatten(1), shape)


def is_full_turn(angles: np.ndarray) -> bool:
    """Whether the angles go all round, with no gap much wider than the others."""
    within = np.sort(angles % (2 * math.pi))
    gaps = np.diff(within, append=within[0] + 2 * math.pi)
    return len(gaps) > 4 and bool(gaps.max() < np.clip(_WIDEST_GAP * np.median(gaps), *_GAP_LIMITS))
