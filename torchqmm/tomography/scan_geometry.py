"""How a scan was taken, in the terms that calibrations change: angles, distances and offsets."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..naming import named
from .geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, directions
from .orbits import heights, is_level, is_stack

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
        vectors: `(views, 4, 3)`, if the scan has them. The other fields then only approximate them.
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
    slant: float = 0.0
    mirrored: bool = False
    vectors: np.ndarray | None = None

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

    @property
    def thickness(self) -> float:
        """What a detector row covers of the axis."""
        return self.row_size / self.magnification

    @property
    def climbs(self) -> bool:
        """Whether the views see different heights, as those of a helix do."""
        if self.vectors is None:
            return bool(self.pitch)
        return not is_level(self.vectors, bool(self.source_origin), self.thickness)

    @property
    def has_plane(self) -> bool:
        """Whether the middle rows of all the views are a scan of one slice."""
        return not (self.laminography or self.climbs)

    @property
    def height(self) -> float:
        """The z of the middle of what the rows see. With vectors, it is rounded to a slice."""
        if self.vectors is None:
            return self.row_offset / self.magnification / math.cos(self.laminography)
        seen = heights(self.vectors, bool(self.source_origin))
        middle = float(seen.min() + seen.max()) / 2
        if not self.couples_slices(2):
            return middle
        return round(middle / self.thickness) * self.thickness

    def slice_count(self, rows: int) -> int:
        """How many slices cover what so many detector rows see at the axis."""
        travel = abs(self.pitch) * np.ptp(self.angles) / (2 * math.pi)
        if self.vectors is not None:
            travel = np.ptp(heights(self.vectors, bool(self.source_origin)))
        return rows + round(travel / self.thickness)

    def couples_slices(self, rows: int) -> bool:
        """Whether rays cross from slice to slice, if the detector has so many rows."""
        if self.source_origin or self.vectors is None:
            return rows > 1 and bool(self.source_origin or self.laminography)
        return rows > 1 and not is_stack(self.vectors)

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

    def beam(self, rows: int = 1, height: float | None = None) -> Geometry:
        """The parallel, fan or cone beam that a `Projector` takes, for so many detector rows.

        A volume's middle lies at that height, or by default in the middle of what the rows see.
        """
        is_spatial, divergent = self.couples_slices(rows), bool(self.source_origin)
        if self.vectors is not None:
            parts = torch.tensor(self.vectors if is_spatial else self.vectors[:, :3, :2])
        else:
            parts = self._in_space(rows) if is_spatial else self._in_plane()
            parts[:, 1] -= parts[:, 2] * torch.tensor(self.shifts).view(-1, 1)
            parts[..., 1] *= -1 if self.mirrored else 1
        if is_spatial:  # The source of parallel rays is only a direction, so it is not moved.
            parts[:, 1 - divergent : 2, 2] -= self.height if height is None else height
        kind = ParallelBeam if not divergent else ConeBeam if is_spatial else FanBeam
        return kind.from_vectors(parts.flatten(1), (rows, self.bins) if is_spatial else self.bins)

    @property
    def _offset(self) -> float:
        return ((self.bins - 1) / 2 - self.axis) * self.bin_size

    @property
    def _wrapped(self) -> np.ndarray:
        """The angles, unless they span so many turns that a beam would take them for degrees."""
        is_long = not self.pitch and np.ptp(self.angles) > 4 * math.pi
        return self.angles % (2 * math.pi) if is_long else self.angles

    def _in_plane(self) -> Tensor:
        near, far, detector = self.source_origin, self.source_detector, (self.bins, self.bin_size)
        if near and far:
            return self._slanted(FanBeam(self._wrapped, *detector, near, far, self._offset))
        return ParallelBeam(self._wrapped, *detector, self._offset).view_vectors()

    def _slanted(self, beam: Geometry) -> Tensor:
        """Its vectors, with the detector turned about the axis's shadow."""
        parts = beam.view_vectors()
        if self.slant:
            along, towards_source = (each[:, None] for each in directions(self.angles, True))
            sideways = (parts[:, 1:, :2] * along).sum(2, keepdim=True)
            turned = math.cos(self.slant) * along - math.sin(self.slant) * towards_source
            parts[:, 1:, :2] += sideways * (turned - along)
        return parts

    def _in_space(self, rows: int) -> Tensor:
        shape, sizes = (rows, self.bins), (self.row_size, self.bin_size)
        distances = self.source_origin or 1, self.source_detector or 1
        cone = ConeBeam(
            self._wrapped,
            shape,
            sizes,
            *distances,
            self._offset,
            row_offset=self.row_offset,
            tilt=self.tilt,
            pitch=self.pitch,
        )
        parts = self._slanted(cone)
        if self.laminography:  # Turn the source and the detector about the line of the bins.
            t = torch.from_numpy(self.angles)
            pivot = torch.stack([t.cos(), t.sin(), 0 * t], 1)[:, None].expand_as(parts)
            along = pivot * (parts * pivot).sum(2, keepdim=True)
            cos, sin = math.cos(self.laminography), math.sin(self.laminography)
            parts = along + cos * (parts - along) + sin * pivot.cross(parts, dim=2)
        return parts


def gaps_between(angles: np.ndarray, period: float) -> np.ndarray:
    """The gaps between neighbouring angles on a circle of that period, along the last axis."""
    ordered = np.sort(angles % period)
    return np.diff(ordered, append=ordered[..., :1] + period)


def is_full_turn(angles: np.ndarray) -> bool:
    """Whether the angles go all round, with no gap much wider than the others."""
    gaps = gaps_between(angles, 2 * math.pi)
    return len(gaps) > 4 and bool(gaps.max() < np.clip(_WIDEST_GAP * np.median(gaps), *_GAP_LIMITS))
