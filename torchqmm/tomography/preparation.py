"""From a scan to a projector, line integrals and weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..objectives.terms import Term
from ..operators.base import LinearOperator
from ..operators.sparse import SparseMatrix
from ..solvers.footprint import require_memory
from ..solvers.methods import _resolve
from . import corrections
from .axis import find_axis, find_axis_and_tilt, ordered_angles
from .exterior import project_exterior
from .fbp import fbp
from .geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from .projector import Model, Projector
from .rings import find_bands, find_stripes, ring_level
from .scan import Scan


@dataclass
class Prepared:
    """A scan that is ready for `choose_strength` and `solve`.

    Attributes:
        operator: The projector.
        sinogram: Corrected line integrals, in order of their angles.
        weights: Their inverse variances, up to a factor.
        axis: The bin that the rotation axis falls on.
        notes: Everything that was detected or assumed.
        rings: `ring_level` of the middle slice before and after, if rings were removed.
    """

    operator: LinearOperator
    sinogram: Tensor
    weights: Tensor
    axis: float | None = None
    notes: list[str] = field(default_factory=list)
    rings: tuple[float, float] | None = None

    def fbp(self) -> Tensor:
        """Filtered backprojection of the corrected data."""
        if not isinstance(self.operator, Projector):
            raise ValueError("this scan brings a matrix, not a geometry, so it has no FBP")
        return fbp(self.operator, corrections.fill_gaps(self.sinogram, self.weights))


def prepare(
    scan: Scan,
    *,
    kind: corrections.Kind = "auto",
    air_bins: int | None = None,
    outliers: bool = True,
    rings: bool = True,
    exterior: bool | None = None,
    beam_hardening: Sequence[float] = (),
    shape: Sequence[int] | None = None,
    pixel_size: float | None = None,
    model: Model = "line",
    dtype: torch.dtype = torch.float32,
    device: torch.device | str = "cpu",
) -> Prepared:
    """Correct a scan, find its axis, and build its projector.

    One detector row gives an image. Several give a stack of slices for parallel rays, and a
    cone-beam volume if the source's distances are known.

    Args:
        scan: As measured.
        kind: See `line_integrals`.
        air_bins: See `line_integrals`.
        outliers: Whether to give zingers and faulty pixels weight zero.
        rings: Whether to look for stripes, and subtract them.
        exterior: Whether to subtract what lies outside the image; by default, if anything does.
        beam_hardening: The coefficients for `correct_beam_hardening`.
        shape: Of the image; by default a pixel for each bin, and a slice for each row.
        pixel_size: By default the size of a bin at the axis.
        model: See `Projector`.
        dtype: Of the sinogram, and so of the reconstruction.
        device: Likewise.
    """
    projections = scan.projections.to(dtype)
    projections = projections[:, None] if projections.ndim == 2 else projections
    notes = list(scan.notes)
    if scan.matrix is None:
        if scan.angles is None or len(scan.angles) != len(projections):
            raise ValueError(
                f"the {len(projections)} views have no angles: give --angles, such as 0:180"
            )
        ordered, order = ordered_angles(scan.angles.cpu().numpy())
        angles, projections = torch.from_numpy(ordered), projections[order.copy()]
        kept = _distinct(ordered, half_turn=scan.source_origin is None)
        if not kept.all():
            notes.append(f"dropped {(~kept).sum()} of the views, whose angles repeat others")
            angles, projections = angles[kept], projections[kept]

    sinogram, weights, found = corrections.line_integrals(
        projections, scan.flat, scan.dark, kind=kind, air_bins=air_bins
    )
    notes += found
    if outliers and (bad := corrections.find_outliers(sinogram, weights)).any():
        weights = weights.masked_fill(bad, 0)
        notes.append(f"{int(bad.sum())} values are zingers or come from faulty pixels: weight zero")
    sinogram = corrections.fill_gaps(sinogram, weights)
    if scan.matrix is not None:
        operator = SparseMatrix(scan.matrix, scan.image_shape, sinogram[:, 0].shape).to(
            device, dtype
        )
        return Prepared(operator, sinogram[:, 0].to(device), weights[:, 0].to(device), notes=notes)

    geometry, axis = _geometry(scan, sinogram, angles, notes)
    projector = _projector(scan, geometry, sinogram.shape[1], shape, pixel_size, model)
    fit = Term(projector)
    require_memory(fit, 1, dtype, torch.device(device), _resolve(None, fit, bounded=True))
    levels = None
    if rings and (stripes := find_stripes(sinogram)).any():
        before, after = _ring_levels(projector, sinogram - stripes, stripes)
        if after < 0.9 * before:  # Otherwise they were more likely the object's own.
            sinogram, levels = sinogram - stripes, (before, after)
            notes.append(f"removed stripes; the ring level fell from {before:.2%} to {after:.2%}")
            if (
                not isinstance(geometry, ConeBeam)
                and (bands := find_bands(projector, sinogram)).any()
            ):
                sinogram = sinogram - bands
                notes.append("removed broad rings too")
    if beam_hardening:
        sinogram = corrections.correct_beam_hardening(sinogram, beam_hardening)
        notes.append(f"applied the beam-hardening polynomial {list(beam_hardening)}")
    sinogram, weights = (v.reshape(projector.out_shape).to(device) for v in (sinogram, weights))
    tall = isinstance(geometry, ConeBeam) and corrections.is_truncated(sinogram.mT)
    if exterior or (exterior is None and (tall or corrections.is_truncated(sinogram))):
        sinogram = sinogram - project_exterior(projector, sinogram, weights)
        notes.append(
            "the object overfills the field of view: its outer part was estimated and subtracted"
        )
    return Prepared(projector.to(device, dtype), sinogram, weights, axis, notes, levels)


def _distinct(angles: np.ndarray, half_turn: bool) -> np.ndarray:
    """False for a view that closes the turn, as scanners often add one."""
    kept, close = np.ones(len(angles), bool), 0.05 * np.median(np.diff(angles))
    repeats = np.flatnonzero(np.diff(angles) < close)
    if len(repeats) == 1:
        kept[repeats + 1] = False
    kept[-1] &= all(
        abs(angles[-1] - angles[0] - end) > close
        for end in (2 * math.pi, math.pi if half_turn else -1)
    )
    return kept


def _geometry(
    scan: Scan, sinogram: Tensor, angles: Tensor, notes: list[str]
) -> tuple[Geometry, float]:
    _, rows, bins = sinogram.shape
    given = {
        "--source-origin": scan.source_origin,
        "--source-detector": scan.source_detector,
        "--bin-size": scan.bin_size,
    }
    divergent = scan.source_origin is not None or scan.source_detector is not None
    if divergent and (missing := [flag for flag, value in given.items() if value is None]):
        raise ValueError(f"a fan or cone beam also needs {' and '.join(missing)}")
    if scan.bin_size is None:
        notes.append("the bin size is not known, so lengths are in bins; --bin-size sets it")
    size, axis, tilt = scan.bin_size or 1.0, scan.axis, scan.tilt
    focal_length = scan.source_detector and scan.source_detector / size
    if axis is None and focal_length and rows > 1:
        axis, found = find_axis_and_tilt(sinogram, angles, focal_length)
        tilt = found if tilt is None else tilt
    elif axis is None:
        axis = find_axis(
            sinogram[:, max(0, rows // 2 - 4) : rows // 2 + 4].mean(1), angles, focal_length
        )
    how = "as given" if scan.axis is not None else "found from the data"
    if axis is None:
        axis, how = (bins - 1) / 2, "assumed, since these views cannot show it; --axis sets it"
    if not -0.5 <= axis <= bins - 0.5:
        raise ValueError(
            f"the axis, bin {axis:g}, is off the detector of {bins} bins: check --axis"
        )
    offset = ((bins - 1) / 2 - axis) * size
    geometry: Geometry = ParallelBeam(angles, bins, size, offset)
    if scan.source_origin and scan.source_detector:
        distances = scan.source_origin, scan.source_detector
        geometry = FanBeam(angles, bins, size, *distances, offset)
        if rows > 1:
            geometry = ConeBeam(
                angles,
                (rows, bins),
                size,
                *distances,
                offset,
                row_offset=scan.row_offset,
                tilt=tilt or 0,
            )
            notes.append(f"the detector's tilt is {math.degrees(tilt or 0):.2f}°")
    span = math.degrees(angles[-1] - angles[0])
    notes.append(f"{geometry} over {span:.4g}°; the axis is at bin {axis:.2f}, {how}")
    return geometry, axis


def _projector(
    scan: Scan,
    geometry: Geometry,
    rows: int,
    shape: Sequence[int] | None,
    pixel_size: float | None,
    model: Model,
) -> Projector:
    shrink = (
        scan.source_origin / scan.source_detector
        if scan.source_origin and scan.source_detector
        else 1
    )
    natural = (scan.bin_size or 1) * shrink
    if shape is None:
        across = round(geometry.n_bins * natural / (pixel_size or natural))
        shape = (scan.image_shape if pixel_size is None else None) or (across, across)
    sizes = [pixel_size or natural] * len(shape)
    if rows > 1 and len(shape) == 2:
        shape, sizes = (rows, *shape), [natural, *sizes]
    if isinstance(geometry, ConeBeam):  # Centre the volume on the rows that were read.
        geometry.vectors[:, [2, 5]] -= scan.row_offset * shrink
    elif math.prod(shape[:-2]) != rows:
        raise ValueError(
            f"{rows} detector rows make {rows} slices: give the shape as (rows, columns)"
        )
    return Projector(geometry, shape, sizes, model, memory_budget=6e9)


def _ring_levels(projector: Projector, sinogram: Tensor, stripes: Tensor) -> tuple[float, float]:
    row, bins = sinogram.shape[1] // 2, sinogram.shape[2]
    geometry = projector.geometry
    if isinstance(geometry, ConeBeam):
        geometry = FanBeam.from_vectors(geometry._parts()[:, :3, :2].flatten(1), bins)
    middle = Projector(geometry, projector.in_shape[-2:], projector.pixel_size[-2:])
    before, after = fbp(middle, torch.stack([sinogram[:, row] + stripes[row], sinogram[:, row]]))
    return ring_level(before), ring_level(after)
