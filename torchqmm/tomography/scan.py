"""A scan as it was measured."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

import numpy as np
import scipy.sparse
from torch import Tensor
from torch.nn.functional import pad

from ..naming import named
from ..tensors import as_tensor
from .geometry import measured
from .orbits import fields_of_views, is_stack


@dataclass
class Scan:
    """Projections, and whatever is known about how they were taken. `None` is unknown.

    Attributes:
        projections: `(views, detector rows, bins)`: counts, or line integrals.
        angles: In radians.
        flat: The counts with no object, `(detector rows, bins)`.
        dark: The counts with no beam, likewise.
        bin_size: The distance between detector pixels.
        source_origin: The distance from the source to the axis; unknown means parallel rays.
        source_detector: The distance from the source to the detector.
        axis: The bin that the rotation axis falls on, counting from zero.
        tilt: How far the axis is tilted in a view, in radians, as by a turn of the detector.
        row_offset: How far the middle of these rows lies above the source's plane.
        unit: The unit of all lengths.
        image_shape: The image grid that the file proposes.
        matrix: A projection matrix that came with the data and takes the geometry's place.
        notes: Everything that was detected or assumed on the way here.
        row_size: The distance between detector rows, if it differs from `bin_size`.
        curved: Whether the detector is an arc about the source, along which `bin_size` is measured.
        laminography: How far the axis is tilted towards the beam, in radians; zero is ordinary CT.
        pitch: For a helical cone beam, how far the source rises as the angle grows by a turn.
        shifts: `(views, 2)`: how far the scanner says it displaced each view, in rows and bins.
        kind: `"counts"` or `"integrals"`, if the format says which the projections are.
        energy: The beam's energy, in keV.
        propagation: The distance from the sample to the detector, for parallel rays.
        warnings: What is in doubt.
        slant: How far the detector is turned about the axis's shadow, in radians: positive if the
            last bin is the farther from the source. An axis that is moved aside has that effect.
        sense: −1 if the format says that `angles` count the other way than those of `ConeBeam`,
            and 1 if it says that they agree.
        mirrored: Whether the views are mirror images, as seen from the source with the first row at
            the bottom. The image is then mirrored back.
        vectors: The source and the detector of each view, as `Geometry.vectors` has them. They give
            the angles, distances and offsets, which are then not calibrated.
    """

    projections: Tensor
    angles: Tensor | None = None
    flat: Tensor | None = None
    dark: Tensor | None = None
    bin_size: float | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    axis: float | None = None
    tilt: float | None = None
    row_offset: float = 0.0
    unit: str | None = None
    image_shape: tuple[int, ...] | None = None
    matrix: scipy.sparse.csr_array | None = None
    notes: list[str] = field(default_factory=list)
    _: KW_ONLY
    row_size: float | None = None
    curved: bool | None = None
    laminography: float | None = None
    pitch: float | None = None
    shifts: Tensor | None = None
    kind: Literal["counts", "integrals"] | None = None
    energy: float | None = None
    propagation: float | None = None
    warnings: list[str] = field(default_factory=list)
    slant: float | None = None
    sense: int | None = None
    mirrored: bool | None = None
    vectors: Tensor | None = None
    # `read_from_file` sets these two.
    _from_file: frozenset[str] = field(default=frozenset(), repr=False)
    _binning: int = field(default=1, repr=False)
    # `detector_bins` sets this: how many bins were cut off before the first, and after the last.
    _cropped: tuple[int, int] = field(default=(0, 0), repr=False)
    _skipped: int = field(default=0, repr=False)  # So many views are NaN because the user asked.

    def __post_init__(self) -> None:
        if self.kind not in (None, "auto", "counts", "integrals"):
            raise ValueError(
                f"a scan's kind is 'counts', or 'integrals' for logarithms; not {self.kind!r}"
            )
        for name in ("projections", "angles", "flat", "dark", "shifts"):
            if (values := getattr(self, name)) is not None:
                setattr(self, name, as_tensor(values, name, None if name == "angles" else np.nan))
        if self.sense not in (None, 1, -1):
            raise ValueError(f"a scan's sense is 1 or -1, not {self.sense!r}")
        if self.vectors is not None:
            self.vectors = _in_space(measured(self.vectors, "vectors"), len(self.projections))
        if self.vectors is not None and self.angles is None:
            parts = self.vectors.detach().view(-1, 4, 3).numpy()
            divergent = self.source_origin is not None or not _are_directions(parts)
            vars(self).update(fields_of_views(parts, self.projections.shape[-1], divergent))
            self.angles = as_tensor(self.angles, "angles")


def _in_space(vectors: Tensor, views: int) -> Tensor:
    """The vectors with twelve columns. Those of a plane get square pixels."""
    if vectors.shape not in ((views, 6), (views, 12)):
        raise ValueError(
            f"{named('vectors')} needs a row of 12 numbers (in 2D, 6) for each of the {views} "
            f"views, not a table of {tuple(vectors.shape)}"
        )
    if vectors.shape[1] == 6:
        parts = pad(vectors.view(views, 3, 2), (0, 1, 0, 1))
        parts[:, 3, 2] = parts[:, 2].norm(dim=1).mean()
        return parts.flatten(1)
    return vectors


def _are_directions(parts: np.ndarray) -> bool:
    """Whether the first vectors are those of parallel rays: unit vectors, to a central detector."""
    lengths, depths = np.linalg.norm(parts[:, 0], axis=1), (parts[:, 0] * parts[:, 1]).sum(1)
    return bool(np.abs(lengths - 1).max() < 1e-4 and np.abs(depths).max() < 1e-3)


def crosses_slices(scan: Scan) -> bool:
    """Whether its rays pass from slice to slice, so that its rows are one problem."""
    if scan.source_origin or scan.vectors is None:
        return bool(scan.source_origin or scan.laminography)
    return not is_stack(scan.vectors.detach().view(-1, 4, 3).numpy())


def moved_detector(vectors: Tensor | None, rows: float = 0, bins: float = 0) -> Tensor | None:
    """A scan's vectors, with the detector's centre so many rows and bins further on."""
    if vectors is None:
        return None
    parts = vectors.view(-1, 4, 3).clone()
    parts[:, 1] += bins * parts[:, 2] + rows * parts[:, 3]
    return parts.flatten(1)


def read_from_file(scan: Scan, fields: frozenset[str], binning: int) -> Scan:
    """A copy that records which fields a file gave, and how many pixels were averaged to a bin."""
    return replace(scan, _from_file=fields, _binning=binning)


def is_from_file(scan: Scan, name: str) -> bool:
    """Whether a file gave that field and no one stated it, so that the data may overrule it."""
    return name in scan._from_file


def unbinned(scan: Scan, position: float) -> float:
    """A position in the scan's bins, expressed in the detector's own pixels."""
    return (position + 0.5) * scan._binning - 0.5


def skipped_views(scan: Scan) -> int:
    """How many views `without_views` has left out."""
    return scan._skipped


def without_views(scan: Scan, left_out: Tensor) -> Scan:
    """Make the views of that mask NaN. They get weight zero, and the others keep their numbers."""
    values = scan.projections if scan.projections.is_floating_point() else scan.projections.float()
    mask, count = left_out.view(-1, *[1] * (values.ndim - 1)), int(left_out.sum())
    note = f"{count} views are left out, as {named('skip_views')} asks"
    values = values.masked_fill(mask.to(values.device), np.nan)
    return replace(scan, projections=values, notes=[*scan.notes, note], _skipped=count)


def cropped_bins(scan: Scan) -> tuple[int, int]:
    """How many bins were cut off at each end. The scan's `axis` still counts them."""
    return scan._cropped


def detector_bins(scan: Scan, pixels: slice) -> Scan:
    """The scan that consists of those bins alone, which are counted before any binning."""
    if pixels == slice(None):
        return scan
    count, factor = scan.projections.shape[-1], scan._binning
    wanted = range(count * factor)[pixels]
    first, stop = -(-wanted.start // factor), wanted.stop // factor
    if scan.matrix is not None:
        raise ValueError(f"a scan that brings its own matrix takes no {named('bins')}")
    if wanted.step != 1 or stop - first < 4:
        raise ValueError(
            f"choose at least {4 * factor} consecutive bins from 0:{count * factor}, "
            f"with {named('bins')}"
        )
    flat, dark = (
        None if image is None else image.expand(scan.projections.shape[1:])[..., first:stop]
        for image in (scan.flat, scan.dark)
    )
    note = f"only bins {first * factor}:{stop * factor} are used; the axis is counted as before"
    return replace(
        scan,
        projections=scan.projections[..., first:stop],
        flat=flat,
        dark=dark,
        notes=[*scan.notes, note],
        vectors=moved_detector(scan.vectors, bins=(first + stop - count) / 2),
        _cropped=(first, count - stop),
    )


def detector_rows(scan: Scan, rows: range) -> Scan:
    """The scan that consists of those detector rows alone."""
    count, window = scan.projections.shape[1], slice(rows.start, rows.stop, rows.step)
    if scan.projections.ndim == 2 or rows == range(count):
        return scan
    flat, dark = (
        None if image is None else image.expand(scan.projections.shape[1:])[window]
        for image in (scan.flat, scan.dark)
    )
    rise = (rows.start + rows.stop - count) / 2
    return replace(
        scan,
        projections=scan.projections[:, window],
        flat=flat,
        dark=dark,
        row_offset=scan.row_offset + rise * (scan.row_size or scan.bin_size or 1),
        vectors=moved_detector(scan.vectors, rise),
    )
