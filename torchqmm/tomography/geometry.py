"""Where the source and the detector are in each view."""

import math
import operator
import warnings
from collections.abc import Sequence
from typing import Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..operators.shapes import as_shape, per_axis
from ..tensors import as_tensor, has_tangent, is_transformed
from .recipes import Recipe, keeps_recipe, with_recipe

Number = float | Tensor


class Geometry:
    """A flat detector and a source for each view.

    Any of its numbers may be a tensor that requires gradients. A `Projector` follows those that
    an optimizer steps; if a number is computed from them, build the geometry anew after each step.
    Distances, offsets and the tilt may have one value for each view.

    Attributes:
        vectors: One float64 row for each view: the source (for parallel rays, their direction),
            the centre of the detector, the step from one bin to the next and, in 3D, the step
            from one detector row to the next. Each is (x, y) or (x, y, z).
        detector_shape: The shape of one view.
    """

    vectors: Tensor
    detector_shape: tuple[int, ...]
    divergent: bool
    recipe: Recipe | None = None  # How to make it anew, if it has parameters.

    @classmethod
    def from_vectors(cls, vectors: Tensor | ArrayLike, detector_shape: int | Sequence[int]) -> Self:
        """Make a geometry of any views, from rows like those of `vectors`.

        In 2D there are six columns, as in ASTRA's `parallel_vec` and `fanflat_vec`, and
        `detector_shape` is the number of bins. In 3D there are twelve, and it is (rows, bins).
        """
        geometry = cls.__new__(cls)
        geometry._set(vectors, as_shape(detector_shape))
        return with_recipe(geometry, cls.from_vectors, vectors, detector_shape)

    @classmethod
    def from_astra(cls, vectors: Tensor | ArrayLike, detector_shape: int | Sequence[int]) -> Self:
        """Convert ASTRA's 2D or 3D vectors, so that the same array gives the same projections.

        In ASTRA's 3D geometries y grows with the row, and here it falls. ASTRA also orders
        projections as (rows, views, bins): swap their first two axes.
        """
        converted = measured(vectors, "vectors")
        if converted.shape[-1] == 12:
            converted[..., 1::3] *= -1
        geometry = cls.from_vectors(converted, detector_shape)
        return with_recipe(geometry, cls.from_astra, vectors, detector_shape)

    @property
    def n_views(self) -> int:
        return len(self.vectors)

    @property
    def n_bins(self) -> int:
        return self.detector_shape[-1]

    def __getitem__(self, views: slice | Tensor | ArrayLike) -> Self:
        """The geometry of some of the views."""
        chosen = views if isinstance(views, slice) else as_tensor(views, "views").cpu()
        part = self.from_vectors(torch.atleast_2d(self.vectors[chosen]), self.detector_shape)
        return with_recipe(part, operator.getitem, self.recipe, chosen)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n_views} views of {self.detector_shape})"

    def _set(self, vectors: Tensor | ArrayLike, detector_shape: tuple[int, ...]) -> None:
        self.detector_shape = as_shape(detector_shape)
        self.vectors = measured(vectors, "vectors")
        axes = len(detector_shape) + 1
        if self.vectors.ndim != 2 or self.vectors.shape[1] != axes * (axes + 1):
            raise ValueError(
                f"vectors must have shape (views, {axes * (axes + 1)}), "
                f"not {tuple(self.vectors.shape)}"
            )
        frame = self.detector_frame()
        volume = torch.linalg.det(frame).abs() / frame.norm(dim=2).prod(1)
        if not (volume > 1e-9).all():
            view = int((~(volume > 1e-9)).nonzero()[0])
            raise ValueError(
                f"in view {view} the rays do not cross the detector: check its vectors"
            )

    def binned_by(self, factors: Sequence[int]) -> Self:
        """The geometry of the detector binned by these factors. Pixels left over are dropped."""
        parts, shape = self.view_vectors().clone(), self.detector_shape
        for step, (count, factor) in enumerate(zip(shape[::-1], factors[::-1], strict=True), 2):
            parts[:, 1] -= parts[:, step] * (count % factor) / 2
            parts[:, step] *= factor
        return self.from_vectors(
            parts.flatten(1), [n // k for n, k in zip(shape, factors, strict=True)]
        )

    def view_vectors(self) -> Tensor:
        """The vectors as `(views, source | centre | detector steps, coordinates)`."""
        return self.vectors.detach().view(self.n_views, -1, len(self.detector_shape) + 1)

    def detector_frame(self) -> Tensor:
        """For each view, the ray to the detector's centre and then the detector's steps."""
        parts = self.view_vectors()
        ray = parts[:, 1] - parts[:, 0] if self.divergent else parts[:, 0]
        return torch.cat([ray[:, None], parts[:, 2:]], 1)

    def pixel_centres(self, middle_row: bool = False) -> Tensor:
        """The centre of each detector pixel, as `(views, rows, bins, coordinates)`."""
        parts = self.view_vectors()[:, None, None]
        points = parts[..., 1, :] + _centred(self.n_bins)[:, None] * parts[..., 2, :]
        if len(self.detector_shape) == 2 and not middle_row:
            points = points + _centred(self.detector_shape[0])[:, None, None] * parts[..., 3, :]
        return points

    def ray_directions(self, middle_row: bool = False) -> Tensor:
        """The direction of the ray to each detector pixel."""
        pixels, source = self.pixel_centres(middle_row), self.view_vectors()[:, None, None, 0]
        return pixels - source if self.divergent else source.expand_as(pixels)


def _centred(count: int) -> Tensor:
    return torch.arange(count, dtype=torch.float64, device="cpu") - (count - 1) / 2


class ParallelBeam(Geometry):
    """Parallel rays. At angle t the detector runs along (cos t, sin t).

    >>> tq.ParallelBeam(torch.arange(90) * torch.pi / 90, n_bins=128)
    ParallelBeam(90 views of (128,))

    Args:
        angles: In radians, in any order.
        n_bins: The number of detector bins.
        bin_size: The distance between bins.
        detector_offset: Bin k lies at `(k - (n_bins - 1) / 2) * bin_size + detector_offset`.
    """

    divergent = False

    @keeps_recipe
    def __init__(
        self,
        angles: Tensor | ArrayLike,
        n_bins: int,
        bin_size: Number = 1.0,
        detector_offset: Number = 0.0,
    ) -> None:
        along, towards_source = directions(angles)
        step = along * _sizes(bin_size, 1)
        offset = along * _per_view(detector_offset, "detector_offset", along)
        self._set(torch.cat([towards_source, offset, step], 1), (n_bins,))


class FanBeam(Geometry):
    """A point source and a flat detector. At angle t the source is along (sin t, −cos t).

    >>> tq.FanBeam([0.0, 1.0], 64, bin_size=0.35, source_origin=110, source_detector=300)
    FanBeam(2 views of (64,))

    Args:
        angles: In radians, in any order.
        n_bins: The number of detector bins.
        bin_size: The distance between bins, on the detector.
        source_origin: The distance from the source to the rotation axis.
        source_detector: The distance from the source to the detector.
        detector_offset: Bin k lies at `(k - (n_bins - 1) / 2) * bin_size + detector_offset`.
    """

    divergent = True

    @keeps_recipe
    def __init__(
        self,
        angles: Tensor | ArrayLike,
        n_bins: int,
        bin_size: Number,
        source_origin: Number,
        source_detector: Number,
        detector_offset: Number = 0.0,
    ) -> None:
        along, towards_source = directions(angles)
        near, far = _distances(source_origin, source_detector, along)
        step = along * _sizes(bin_size, 1)
        centre = towards_source * (near - far)
        centre += along * _per_view(detector_offset, "detector_offset", along)
        self._set(torch.cat([towards_source * near, centre, step], 1), (n_bins,))


class ConeBeam(Geometry):
    """A point source and a flat panel on a circle or a helix about the z axis.

    Seen from above it is a `FanBeam`. z grows with the slice, and so does the detector row.

    >>> tq.ConeBeam(torch.arange(90) * torch.pi / 45, (64, 80), 0.4, 300, 450)
    ConeBeam(90 views of (64, 80))

    Args:
        angles: In radians, in any order.
        detector_shape: (rows, bins).
        bin_size: The distance between detector pixels: one number, or (rows, bins).
        source_origin: The distance from the source to the rotation axis.
        source_detector: The distance from the source to the detector.
        detector_offset: The shift of the detector along its bins.
        row_offset: The shift of the detector along z.
        tilt: The detector's turn in its own plane, in radians: positive raises the last bin.
        pitch: How far the source and the detector rise in one turn. A helix is centred on z = 0.
    """

    divergent = True

    @keeps_recipe
    def __init__(
        self,
        angles: Tensor | ArrayLike,
        detector_shape: Sequence[int],
        bin_size: Number | Sequence[float],
        source_origin: Number,
        source_detector: Number,
        detector_offset: Number = 0.0,
        *,
        row_offset: Number = 0.0,
        tilt: Number = 0.0,
        pitch: Number = 0.0,
    ) -> None:
        if len(shape := as_shape(detector_shape)) != 2:
            raise ValueError(f"detector_shape must be (rows, bins), not {detector_shape}")
        planar = directions(angles, helical=bool(pitch != 0))
        along, towards_source = (torch.nn.functional.pad(v, (0, 1)) for v in planar)
        near, far = _distances(source_origin, source_detector, along)
        t, up = measured(angles, "angles")[:, None], along.new_tensor([0, 0, 1]).expand_as(along)
        rise = up * measured(pitch, "pitch") * (t - (t.max() + t.min()) / 2) / (2 * math.pi)
        centre = towards_source * (near - far) + rise
        centre += along * _per_view(detector_offset, "detector_offset", along)
        centre += up * _per_view(row_offset, "row_offset", along)
        roll = _per_view(tilt, "tilt", along)
        height, width = _sizes(bin_size, 2)
        bins = width * (along * roll.cos() + up * roll.sin())
        rows = height * (up * roll.cos() - along * roll.sin())
        self._set(torch.cat([towards_source * near + rise, centre, bins, rows], 1), shape)


def measured(values: Tensor | ArrayLike, name: str) -> Tensor:
    """A finite float64 copy on the CPU, which autograd follows."""
    if isinstance(values, list | tuple) and any(isinstance(each, Tensor) for each in values):
        values = torch.stack([measured(each, name) for each in values])
    if isinstance(values, Tensor) and has_tangent(values):
        raise ValueError(f"a geometry cannot be differentiated in forward mode: detach {name}")
    if isinstance(values, Tensor) and is_transformed(values):
        raise ValueError(
            f"torch.func cannot follow {name}: build the geometry outside, or use backward"
        )
    copy = (
        as_tensor(values, name)
        .to("cpu", torch.float64)
        .clone(memory_format=torch.contiguous_format)
    )
    if copy.numel() == 0 or not copy.isfinite().all():
        raise ValueError(f"{name} must be finite and not empty")
    return copy


def directions(angles: Tensor | ArrayLike, helical: bool = False) -> tuple[Tensor, Tensor]:
    """The unit vectors along the detector and towards the source, at each angle."""
    t = measured(angles, "angles")
    if t.ndim != 1:
        raise ValueError(f"angles must be one-dimensional, not of shape {tuple(t.shape)}")
    span = float((t.max() - t.min()).detach())
    if span > 4.5 * math.pi and not helical:
        warnings.warn(
            f"the angles span {span:.4g} radians, which is {span / (2 * math.pi):.1f} turns: "
            "if they are in degrees, convert them with torch.deg2rad",
            stacklevel=3,
        )
    return torch.stack([t.cos(), t.sin()], 1), torch.stack([t.sin(), -t.cos()], 1)


def _per_view(values: Number, name: str, like: Tensor) -> Tensor:
    column = measured(values, name).reshape(-1, 1)
    if len(column) not in (1, len(like)):
        raise ValueError(f"{name} is one number, or one for each of the {len(like)} views")
    return column


def _sizes(bin_size: Number | Sequence[float], axes: int) -> Tensor:
    given = bin_size.detach() if isinstance(bin_size, Tensor) else bin_size
    checked = measured(per_axis(given, axes, "bin_size"), "bin_size")
    return (
        measured(bin_size, "bin_size").flatten().expand(axes)
        if isinstance(bin_size, Tensor)
        else checked
    )


def _distances(
    source_origin: Number, source_detector: Number, like: Tensor
) -> tuple[Tensor, Tensor]:
    given = {"source_origin": source_origin, "source_detector": source_detector}
    near, far = (_per_view(value, name, like) for name, value in given.items())
    if not ((near > 0) & (near <= far)).all():
        raise ValueError(
            f"need 0 < source_origin <= source_detector, not {source_origin} and {source_detector}"
            ": both are measured from the source"
        )
    return near, far
