"""A coarse reconstruction of what lies around the image, for an object that is larger than that.

Views that are cut off leave a smooth bowl in the image undetermined, and a solver would take
hundreds of iterations to level it. So the solve starts from a uniform rod that is as wide as the
views suggest, on a grid that holds it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d, interpolate, pad

from ..kernels.algebra.vectors import ratio
from ..objectives.potentials.catalogue import SmoothedIdentity
from ..objectives.terms import Term
from ..operators.gradient import Gradient
from ..progress import Phase
from ..solvers.solve import solve
from ..solvers.stopping import Stationarity
from ..spans import as_slice
from .fbp import fbp
from .filtering import is_circular
from .geometry import Geometry
from .projector import Model, Projector, is_separable
from .sinograms import fill_gaps, is_truncated, quantile
from .windows import couples_slices

# By the geometry's dimensions: the most coarse voxels across the image and across the whole grid,
# and the iterations on them.
_COARSE, _SIDE, _ITERATIONS = {2: 64, 3: 32}, {2: 192, 3: 96}, {2: 25, 3: 50}
_IF_NARROW = 15  # Iterations for an object that reaches out only above and below.
_AIR = 0.03  # Coarse line integrals under this share of the deepest count as air.
# No ray tells much of the outside, so total variation is strong. These are its smoothing and the
# contrast that it flattens, as shares of the mean attenuation.
_SMOOTHING, _FLATTENED = 0.02, 0.3
_WIDEST = 5  # A rod of over so many fields of view casts much the same shadow as a wider one.
_EMPTY = 0.3  # A slice whose rms is under this share of the rise of the level is raised less.
_ROOM = 1.15  # The grid is so much wider than the rod.

Read = Callable[[slice], tuple[Tensor, Tensor]]
"""Returns the sinogram and the weights, cut along their second axis."""


class Surroundings(NamedTuple):
    """What lies around the image.

    Attributes:
        outside: A coarse image that extends beyond the real one. Within that it is zero, less any
            amount by which the level is raised.
        voxel: The sizes of its voxels.
        model: The projector model that it is meant for.
        rough: A coarse image of the inside.
    """

    outside: Tensor
    voxel: tuple[float, ...]
    model: Model
    rough: Tensor

    def seen_by(
        self, projector: Projector, views: slice = slice(None), rows: range | None = None
    ) -> Tensor:
        """The line integrals of the outside, for those views and rows of the projector."""
        grid = projector.geometry, self.outside.shape, self.voxel, self.model
        A = Projector(*grid, storage="matrix-free")
        if not (couples_slices(A) and (spans := _runs(self.outside.flatten(1).any(1)))):
            return A.cropped([], views, rows)(self.outside)
        first, *rest = (A.cropped([v], views, rows)(self.outside[as_slice(v)]) for v in spans)
        return functools.reduce(Tensor.add_, rest, first)


class Rod(NamedTuple):
    """A uniform rod about the axis, which stands for an object that is too wide.

    Attributes:
        radius: In the geometry's unit of length.
        raised: How much attenuation is added to the image, so that its pores are not below zero.
    """

    radius: float
    raised: float = 0.0


def surroundings(
    projector: Projector, read: Read, device: torch.device, rod: Rod | None, is_continued: bool
) -> Surroundings:
    """Reconstruct them. The rod is fitted here, unless it is given so that all blocks share it.

    If `is_continued`, an object that is too tall for a cone is taken to go on as it ends.
    """
    geometry, sinogram, weights = _coarse_views(projector, read, device)
    radius, raised = rod or (fit_rod(geometry, sinogram, weights)[0], 0.0)
    is_wide = radius > distances(geometry).max()
    is_tall = is_continued and _is_level_cone(projector) and not is_wide
    is_narrow = is_tall and _holds_width(projector, geometry, sinogram)
    reach = None if is_narrow else max(radius, _length_of_plate(geometry, sinogram))
    A, border = _wide_grid(projector, geometry, reach)
    sinogram, weights = sinogram.view(A.out_shape), weights.view(A.out_shape)
    width = projector.in_shape[-1] * projector.pixel_size[-1]
    level = float((weights * sinogram.abs()).sum() / weights.sum()) / max(width, 2 * radius)
    strength = _FLATTENED * level * float(A.gram_diagonal(weights).mean())
    smooth = Term(Gradient(A.in_shape), None, SmoothedIdentity(_SMOOTHING * level), strength)
    iterations, start = _IF_NARROW if is_narrow else _ITERATIONS[len(border)], None
    if is_wide:
        start = _image_of_rod(A, radius, sinogram, weights)
    elif is_tall:
        start = _image_of_tall_object(A, sinogram, weights)
    with Phase("estimating what lies outside", iterations) as phase:
        coarse = solve(
            Term(A, sinogram, weight=weights) + smooth,
            start,
            stop=Stationarity(1e-3),
            bounds=(-raised, None),
            max_iter=iterations,
            callback=lambda _: phase.advance(),
        ).x
    inside, voxel = _inside(coarse, border), A.pixel_size
    # Slices of air have no pores to keep, and stay at zero.
    lift = (inside.square().mean((-2, -1), keepdim=True).sqrt() / _EMPTY).clamp(max=raised)
    rough = inside + lift
    if A.model == "separable" and rough.shape[-1] < projector.in_shape[-1]:
        # Its voxels are boxes, whose steps would show.
        coarse = interpolate(coarse[None, None], scale_factor=2, mode="trilinear")[0, 0]
        voxel, border = tuple(size / 2 for size in voxel), [2 * extra for extra in border]
        lift = lift.repeat_interleave(2, 0)
    _inside(coarse, border).copy_(-lift)
    return Surroundings(coarse, voxel, A.model, rough)


def distances(geometry: Geometry) -> Tensor:
    """How far from the axis the ray to each bin passes."""
    first = geometry[:1]
    places, rays = (
        each[..., :2].reshape(-1, 2)
        for each in (first.pixel_centres(middle_row=True), first.ray_directions(middle_row=True))
    )
    return (places[:, 0] * rays[:, 1] - places[:, 1] * rays[:, 0]).abs() / rays.norm(dim=1)


def chords(geometry: Geometry, radius: float | Tensor) -> Tensor:
    """The length of each bin's ray inside a rod of that radius."""
    return 2 * (radius**2 - distances(geometry) ** 2).clamp(min=0).sqrt()


def fit_rod(geometry: Geometry, sinogram: Tensor, weights: Tensor) -> tuple[float, float]:
    """The radius and the attenuation of the rod whose shadow is most like the mean view."""
    known = (weights > 0).flatten(0, -2)
    counts = known.sum(0).cpu().double()
    mean = ratio((sinogram.detach().flatten(0, -2) * known).sum(0).cpu().double(), counts)
    radii = distances(geometry).max() * torch.logspace(-1, math.log2(_WIDEST), 60, 2, device="cpu")
    shadows = chords(geometry, radii[:, None].double()) * (counts > 0)
    values = ratio(shadows @ mean, shadows.square().sum(1))
    best = (values * shadows.norm(dim=1)).argmax()
    return float(radii[best]), float(values[best])


def _length_of_plate(geometry: Geometry, sinogram: Tensor) -> float:
    """How far out the grid must reach if the object is flat, which the mean view does not show.

    All of a plate is in view when it is edge-on, and face-on only the part within the field.
    """
    if not is_truncated(sinogram):
        return 0.0
    masses = sinogram.flatten(1).mean(1)
    widths = float(masses.max() / masses.quantile(0.1).clamp(min=1e-30))
    return float(distances(geometry).max()) * min(widths, _WIDEST)


def _coarse_views(
    projector: Projector, read: Read, device: torch.device
) -> tuple[Geometry, Tensor, Tensor]:
    """The geometry, sinogram and weights of a copy with about two bins and views to a voxel."""
    geometry, axes = projector.geometry, len(projector.geometry.detector_shape) + 1
    most = 2 * min(max(projector.in_shape[-axes:]), _COARSE[axes])
    bins = [max(1, min(n // 2, geometry.n_bins // most)) for n in geometry.detector_shape]
    views = slice(None, None, max(1, geometry.n_views // most))
    pool = avg_pool2d if axes == 3 else avg_pool1d

    def pooled(rows: slice) -> list[Tensor]:
        values, weights = (v[views].to(device) for v in read(rows))
        layers = len(values), -1, *values.shape[1 - axes :]
        return [pool(v.reshape(layers), bins) for v in (weights, weights * values)]

    firsts = range(0, geometry.detector_shape[0] - bins[0] + 1, bins[0])
    bands = [slice(first, first + bins[0]) for first in firsts] if axes == 3 else [slice(None)]
    weights, sums = (torch.cat(parts, -2) for parts in zip(*map(pooled, bands), strict=True))
    return geometry[views].binned_by(bins), ratio(sums, weights), weights


def _wide_grid(
    projector: Projector, geometry: Geometry, radius: float | None
) -> tuple[Projector, list[int]]:
    """A coarse projector for the image and its surroundings, and the voxels added at each side.

    For a cone it is twice as tall as the image. It is at least twice as wide, unless there is no
    `radius` that it must hold.
    """
    axes = len(geometry.detector_shape) + 1
    stacked, fine = projector.in_shape[:-axes], projector.in_shape[-axes:]
    lengths = [n * size for n, size in zip(fine, projector.pixel_size[-axes:], strict=True)]
    reaches = [n / 2 if radius is None else max(n, _ROOM * radius) for n in lengths[-2:]]
    source = math.inf
    if geometry.divergent:
        source = float(geometry.view_vectors()[:, 0, :2].abs().amax(1).min())
    reaches = [min(reach, source) for reach in reaches]
    across = 2 * reaches[-1] / projector.pixel_size[-1]
    factor = max(1, max(fine) / _COARSE[axes], across / _SIDE[axes])
    inner = [2 * max(1, round(n / factor / 2)) for n in fine]
    sizes = [length / n for length, n in zip(lengths, inner, strict=True)]
    # The grid stays a voxel clear of the source, however close that is.
    border = [n // 2 for n in inner[:-2]] + [
        max(0, int(min(round(reach / size), source / size - 1) - n / 2))
        for reach, size, n in zip(reaches, sizes[-2:], inner[-2:], strict=True)
    ]
    shape = (*stacked, *(n + 2 * extra for n, extra in zip(inner, border, strict=True)))
    voxel = (*projector.pixel_size[:-axes], *sizes)
    model: Model = "separable" if axes == 3 and is_separable(geometry, shape, voxel) else "linear"
    return Projector(geometry, shape, voxel, model), border


def _image_of_rod(A: Projector, radius: float, sinogram: Tensor, weights: Tensor) -> Tensor:
    """The rod on that grid, with the attenuation that fits. Each slice of a stack has its own."""
    y, x = (
        (torch.arange(n).to(sinogram) - (n - 1) / 2) * size
        for n, size in zip(A.in_shape[-2:], A.pixel_size[-2:], strict=True)
    )
    radius = min(radius, float(x[-1]), float(y[-1]))
    rod = ((radius - y[:, None].hypot(x)) / A.pixel_size[-1] + 0.5).clamp(0, 1).expand(A.in_shape)
    shadow = A(rod) * (weights > 0)
    over = (0, -1) if len(A.geometry.detector_shape) == 1 else (0, 1, 2)
    value = ratio((shadow * sinogram).sum(over), shadow.square().sum(over))
    return rod * value.clamp(min=0)[..., None, None]


def _is_level_cone(A: Projector) -> bool:
    """Whether its source circles the image at the image's own height."""
    if not (couples_slices(A) and A.geometry.divergent and is_circular(A.geometry)):
        return False
    return bool(A.geometry.view_vectors()[0, 0, 2].abs() < A.in_shape[0] * A.pixel_size[0] / 2)


def _holds_width(A: Projector, coarse: Geometry, sinogram: Tensor) -> bool:
    """Whether all the rays that pass beside the image, or near the detector's ends, are in air."""
    half = min(n * size for n, size in zip(A.in_shape[1:], A.pixel_size[1:], strict=True)) / 2
    beside = distances(coarse) > half
    beside[[0, -1]] = True
    is_air = quantile(sinogram[..., beside], 0.99) < _AIR * quantile(sinogram, 0.99)
    return bool(is_air) and not is_truncated(sinogram)


def _image_of_tall_object(A: Projector, sinogram: Tensor, weights: Tensor) -> Tensor:
    """The FDK of views that are continued upwards and downwards by their end rows.

    Plain FDK is zero where no ray passes. Total variation would pull what lies beside that down
    too, and the image's end slices would have to make up for it with bright bands.
    """
    rows = A.out_shape[1]
    taller = A.cropped([], rows=range(-2 * rows, 3 * rows))
    views = pad(fill_gaps(sinogram, weights, 0), (0, 0, 2 * rows, 2 * rows), "replicate")
    return fbp(taller, views, "hann")


def _runs(mask: Tensor) -> list[range]:
    """The spans in which it is true."""
    ends = pad(mask.cpu().int(), (1, 1)).diff().nonzero().view(-1, 2)
    return [range(*each) for each in ends.tolist()]


def _inside(wide: Tensor, border: list[int]) -> Tensor:
    return wide[(..., *(slice(extra, -extra or None) for extra in border))]
