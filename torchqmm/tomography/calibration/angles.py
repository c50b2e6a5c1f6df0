"""Put the views in the order of their angles, and drop one that only closes the turn."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.special
from torch import Tensor

from ...naming import named
from ...spans import middle_of
from ..orbits import measure
from ..scan import cropped_bins, moved_detector
from ..scan_geometry import ScanGeometry
from ..sinograms import GAUSSIAN_WINDOW
from ..step import Block, Step

_STEEPEST = 1.4  # At a larger laminographic angle (80°), the rays run nearly along the axis.
_SAME_ANGLE = 0.05  # Angles that differ by under this share of the usual step are the same.
_SAME_VIEW = 0.4  # Views that differ by under this share of what neighbours do are the same.
_CHANCE = 1e-3  # Noise alone may make two views seem the same at most so often.
_BLUR = 1.5  # Views are compared after a blur of so many bins, which takes most noise away.


@dataclass(frozen=True)
class Angles(Step):
    """Check what the scan states, and set up the geometry from it."""

    direction: str = "auto"
    align: bool | None = None
    shared = True

    def estimate(self, sample: Block) -> dict[str, Any]:
        scan, views = sample.scan, len(sample.sinogram)
        if scan.vectors is not None:
            return self._of_vectors(sample)
        if scan.angles is None or len(scan.angles) != views:
            raise ValueError(
                f"the {views} views have no angles: give {named('angles')}, such as 0:180"
            )
        needed = ("source_origin", "source_detector", "bin_size")
        missing = [named(name) for name in needed if getattr(scan, name) is None]
        if missing and (scan.source_origin, scan.source_detector) != (None, None):
            raise ValueError(f"a fan or cone beam also needs {' and '.join(missing)}")
        if scan.laminography and not (
            abs(scan.laminography) < _STEEPEST and len(sample.detector.whole) > 1
        ):
            raise ValueError(
                f"{named('laminography')} needs several detector rows, and an angle of under 80°"
            )
        if scan.pitch and not (scan.source_origin and len(sample.detector.whole) > 1):
            raise ValueError(
                f"{named('pitch')} needs several detector rows, and {named('source_origin')}"
            )
        ordered, order = ordered_angles(scan.angles.cpu().numpy(), bool(scan.pitch))
        if scan.pitch:
            return {"views": order.tolist(), "radians": ordered.tolist()}
        kept = _distinct(ordered, half_turn=scan.source_origin is None and not scan.laminography)
        return {"views": order[kept].tolist(), "radians": ordered[kept].tolist()}

    def _of_vectors(self, sample: Block) -> dict[str, Any]:
        """Views that climb keep their order. The vectors are never changed."""
        scan = sample.scan
        assert scan.angles is not None
        changes = {"direction": self.direction == "reversed", "align": self.align}
        if asked := [name for name, value in (changes | {"curved": scan.curved}).items() if value]:
            raise ValueError(
                f"this scan has vectors for its views, which are used as they are: "
                f"drop {named(asked[0])}"
            )
        angles, order = scan.angles.numpy(), np.arange(len(scan.angles))
        if not _geometry(sample, angles, order).climbs:
            angles, order = ordered_angles(angles)
        elif len(sample.detector.whole) == 1:
            raise ValueError(
                "these views see different heights, so they need several detector rows"
            )
        return {"views": order.tolist(), "radians": angles.tolist()}

    def apply(self, block: Block, found: dict[str, Any]) -> None:
        if dropped := len(block.sinogram) - len(found["views"]):
            block.notes.append(f"dropped {dropped} of the views, whose angles repeat others")
        if found["views"] != list(range(len(block.sinogram))):
            block.sinogram = block.sinogram[found["views"]]
        block.order = np.array(found["views"])
        block.geometry = geometry = _geometry(block, np.array(found["radians"]), block.order)
        if geometry.vectors is not None:
            block.facts.axis_is_known = True
            beam = geometry.beam(len(block.detector.whole))
            block.notes.append(f"{beam}, each with vectors of its own, which are not calibrated")
        elif geometry.mirrored:
            block.notes.append(
                "the views are mirror images, so each slice is mirrored back; "
                f"{named('mirrored', False)} turns that off"
            )


def _geometry(block: Block, angles: np.ndarray, order: np.ndarray) -> ScanGeometry:
    """The geometry that the scan states, for those of its views, which have those angles."""
    scan, bins = block.scan, block.sinogram.shape[2]
    size, (before, after) = scan.bin_size or 1.0, cropped_bins(scan)
    below = middle_of(block.detector.whole) - middle_of(block.detector.rows)
    axis = (before + bins + after - 1) / 2 if scan.axis is None else scan.axis
    geometry = ScanGeometry(
        angles,
        bins,
        axis - before,
        size,
        scan.row_size or size,
        scan.source_origin,
        scan.source_detector,
        tilt=(scan.tilt or 0) if scan.source_origin and len(block.detector.whole) > 1 else 0,
        row_offset=scan.row_offset + below * (scan.row_size or size),
        laminography=scan.laminography or 0,
        pitch=scan.pitch or 0,
        padding=-before,
        slant=scan.slant or 0,
        mirrored=bool(scan.mirrored),
    )
    if (vectors := moved_detector(scan.vectors, below)) is None:
        return geometry
    parts = vectors.detach().view(-1, 4, 3).numpy()[order]
    axes = np.nan_to_num(measure(parts, bool(scan.source_origin)).axis)
    return geometry.but(vectors=parts, shifts=axes - np.median(axes))


def ordered_angles(angles: np.ndarray, helical: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The angles, rising within one turn from the end of any wide gap, and their order.

    Those of a helix rise through all its turns.
    """
    if helical:
        order = np.argsort(turning := np.unwrap(angles.astype(np.float64)), kind="stable")
        return turning[order], order
    within = np.mod(angles.astype(np.float64) + 1e-9, 2 * math.pi) - 1e-9
    order = np.argsort(within, kind="stable")
    gaps = np.diff(within[order], append=within[order[0]] + 2 * math.pi)
    if len(gaps) > 1 and gaps.max() > 1.5 * np.sort(gaps)[-2]:
        order = np.roll(order, -1 - int(gaps.argmax()))
    rising = within[order]
    return np.where(rising < rising[0], rising + 2 * math.pi, rising), order


def ends_where_it_began(views: Tensor, degrees: float) -> bool:
    """Whether the last view repeats the first (mirrored, after 180°) rather than neighbours it.

    `views` are some rows of the first and the last few. The ends must agree better than neighbours
    do, and by more than chance would have it in so few values.
    """
    if degrees not in (180, 360) or min(len(views), views.shape[2]) < 8:
        return False
    values = views[[0, 1, -2, -1]].cpu().double().numpy()
    # A pixel that does not work tells nothing, and in a mirror image it would be out of place.
    works = np.isfinite(values).all(0) & (values < values[np.isfinite(values)].max(initial=0)).any(
        0
    )
    bins, rows = np.arange(values.shape[2]), np.flatnonzero(works.sum(1) >= 8)
    if not len(rows):
        return False
    values = np.array(
        [[np.interp(bins, bins[works[k]], view[k, works[k]]) for k in rows] for view in values]
    )
    first, second, last_but_one, last = scipy.ndimage.gaussian_filter1d(
        values, _BLUR, mode="nearest"
    )

    def distance(a: np.ndarray, b: np.ndarray) -> float:
        def shifted(shift: float) -> float:
            return float(np.var(a - [np.interp(bins + shift, bins, line) for line in b]))

        if degrees == 360:
            return shifted(0)
        # The axis is not known yet, so the mirror image may be shifted. Then so may a neighbour, or
        # else any round object off the axis would seem to repeat its first view.
        best = min(range(-len(bins) // 3, len(bins) // 3), key=shifted)
        return float(scipy.optimize.minimize_scalar(shifted, bounds=(best - 1, best + 1)).fun)

    independent = first.size / (GAUSSIAN_WINDOW * _BLUR) * math.sqrt(2)
    share = min(_SAME_VIEW, scipy.special.fdtri(independent, independent, _CHANCE))
    across = distance(first, last if degrees == 360 else last[:, ::-1])
    return bool(across < share * min(distance(first, second), distance(last_but_one, last)))


def _distinct(angles: np.ndarray, half_turn: bool) -> np.ndarray:
    """A mask that is false for a view that only closes the turn, as scanners often add one."""
    kept, close = np.ones(len(angles), bool), _SAME_ANGLE * np.median(np.diff(angles))
    repeats = np.flatnonzero(np.diff(angles) < close)
    if len(repeats) == 1:
        kept[repeats + 1] = False
    kept[-1] &= all(
        abs(angles[-1] - angles[0] - end) > close
        for end in (2 * math.pi, math.pi if half_turn else -1)
    )
    return kept
