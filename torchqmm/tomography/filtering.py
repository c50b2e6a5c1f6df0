"""Weight, filter and backproject views: what `fbp` and a projector's rough inverse both do."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import scipy.fft
import torch
from torch import Tensor

from ..kernels.projection import engine
from ..kernels.projection.columns import Columns
from ..kernels.projection.interpolation import Interpolator
from ..kernels.projection.rays import FOURIER, SEPARABLE, Rays
from ..kernels.runtime.dispatch import compiled_for
from ..kernels.runtime.precision import full_precision
from ..operators.kernel import KernelOperator
from ..operators.shapes import Shape
from ..progress import tracked
from .geometry import Geometry
from .scan_geometry import is_full_turn

# Each window is a function of the frequency, in cycles per bin.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": torch.sinc,
    "cosine": lambda frequency: (math.pi * frequency).cos(),
    "hamming": lambda frequency: 0.54 + 0.46 * (2 * math.pi * frequency).cos(),
    "hann": lambda frequency: (math.pi * frequency).cos() ** 2,
}
OFFSET = 0.75  # A detector is offset if its short side is under this much of its long side.
# So many detector values fit a CPU's cache, and so many are backprojected at once.
_CACHED, _CHUNK = 1 << 18, 1 << 25
_LEVEL = 0.01  # The sources of a circular orbit differ in height by under this share of its radius.
_MISSING = 2.5  # A gap between views this many times any other is a missing wedge.
_FADE = 0.5  # The ends of a short scan fade in over so many radians.
# Each end of a padded view is continued for this share of the detector. Less would leave a bright
# rim inside a wide object, and more a dark one inside an object that is just too wide.
_PADDING = 0.5


def filter_and_backproject(
    geometry: Geometry,
    rays: Rays,
    in_shape: Shape,
    sinogram: Tensor,
    batch: Shape,
    window: str,
    pad: bool = False,
) -> Tensor:
    """The FBP of a sinogram. The geometry is circular, and `rays` is its form on the grid."""
    bins = geometry.n_bins
    data = sinogram.to(torch.promote_types(sinogram.dtype, torch.float32))
    if len(geometry.detector_shape) == 1:  # Each slice is a volume one voxel thick.
        data = data.reshape(math.prod(batch), geometry.n_views, -1, bins).transpose(1, 2)
        data, shape = data.reshape(-1, geometry.n_views, 1, bins), (1, *in_shape[-2:])
    else:
        data, shape = data.reshape(-1, geometry.n_views, *geometry.detector_shape), in_shape

    whole = geometry[:]  # Some rows of a tilted detector are weighted as all of it is.
    whole.view_vectors()[:, 1] += rays.row_shift * whole.view_vectors()[:, -1]
    taper = _offset_taper(whole)
    # Filtered views reach past the detector, and the image's corners need those tails.
    spokes = engine.shared(rays) if rays.model == FOURIER else None
    margin = bins if taper is not None else bins // 4 + 1
    before, after = getattr(spokes, "margins", (margin, margin))
    length = scipy.fft.next_fast_len(2 * (bins + max(before, after)), real=True)
    response, shares = _ramp(length, window).to(data), _shares(whole, taper)
    tails = _filtered_padding(bins, before, after, window).to(data) if pad else None

    def filtered(views: slice) -> Tensor:
        weights = _obliquity(geometry[views], data) * shares[views, None].to(data)
        padded = torch.nn.functional.pad(data[:, views] * weights, (before, length - before - bins))
        wide = torch.fft.irfft(torch.fft.rfft(padded) * response, length)
        wide = wide[..., : before + bins + after]
        return wide if tails is None else wide + padded[..., [before, before + bins - 1]] @ tails

    # A CPU filters a few views at a time, in its cache, and backprojects many.
    few = max(1, (_CACHED if data.is_cpu else _CHUNK) // data[:, 0].numel())
    many, count = few * max(1, _CHUNK // (few * data[:, 0].numel())), geometry.n_views

    def chunk(first: int) -> Tensor:
        size = min(many, count - first)
        if size <= few or data.requires_grad or not compiled_for(data):
            return torch.cat(
                [filtered(slice(k, k + few)) for k in range(first, first + size, few)], 1
            )
        out = data.new_empty(len(data), size, data.shape[2], before + bins + after)
        for k in range(0, size, few):
            out[:, k : k + few] = filtered(slice(first + k, first + k + few))
        return out

    chunks = map(chunk, tracked("filtered backprojection", range(0, count, many)))
    with full_precision(data):
        if spokes is None:
            image = _backprojected(rays.widened(before, after), shape, chunks)
        else:
            views = torch.cat([*chunks], 1)
            image = _Interpolation(spokes, shape, views)(views)
    return image.reshape(*batch, *in_shape).to(sinogram.dtype)


def _backprojected(wide: Rays, shape: Shape, chunks: Iterator[Tensor]) -> Tensor:
    """The image from chunks of consecutive filtered views, each `(batch, views, rows, bins)`."""
    image, first = None, 0
    for chunk in chunks:
        rays = wide._replace(views=wide.views[first : (first := first + chunk.shape[1])])
        kernels = (
            Columns(rays)
            if rays.model == SEPARABLE
            else Interpolator(rays.matrices(), chunk.shape[2:], shape)
        )
        part = _Interpolation(kernels, shape, chunk)(chunk)
        image = part if image is None else image.add_(part)
        del chunk, part
    assert image is not None
    return image


class _Interpolation(KernelOperator):
    """The backprojection of some filtered views, as an operator so that it has an adjoint."""

    def __init__(self, kernels: Any, shape: Shape, views: Tensor) -> None:
        super().__init__(views.shape[1:], shape)
        self._kernels = kernels

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        return self._kernels.interpolate(x, transposed)


def is_circular(geometry: Geometry) -> bool:
    """Whether the sources lie in a plane across z."""
    sources = geometry.view_vectors()[:, 0]
    heights = sources[:, 2:] / sources.norm(dim=1, keepdim=True)
    return not heights.numel() or bool(heights.max() - heights.min() <= _LEVEL)


def _ramp(length: int, window: str) -> Tensor:
    """The ramp filter, from its band-limited kernel: sampling |frequency| would shift the mean."""
    lag = torch.arange(length, dtype=torch.float64, device="cpu")
    lag = torch.minimum(lag, length - lag)
    kernel = torch.where(lag % 2 == 1, -1 / (math.pi * lag) ** 2, 0)
    kernel[0] = 1 / 4
    frequency = torch.fft.rfftfreq(length, dtype=torch.float64, device="cpu")
    return torch.fft.rfft(kernel).real * WINDOWS[window](frequency)


def _filtered_padding(bins: int, before: int, after: int, window: str) -> Tensor:
    """What padding the first end with ones adds to a filtered view, and likewise the last end.

    The filter is linear, so views can be padded with no longer a transform.
    """
    width = math.ceil(_PADDING * bins)
    first = max(width, before)
    length = scipy.fft.next_fast_len(2 * (first + bins + max(width, after)), real=True)
    ones = torch.zeros(2, length, dtype=torch.float64, device="cpu")
    ones[0, first - width : first] = ones[1, first + bins : first + bins + width] = 1
    filtered = torch.fft.irfft(torch.fft.rfft(ones) * _ramp(length, window), length)
    return filtered[:, first - before : first + bins + after]


def _obliquity(geometry: Geometry, like: Tensor) -> Tensor:
    """The Jacobian from the detector's coordinates to parallel rays: `(views, rows, bins)`."""
    frame = geometry.detector_frame()
    depth = torch.linalg.det(frame).abs() / frame[:, 1:].norm(dim=2).prod(1)
    scale, distance = 1 / (depth * frame[:, 1].norm(dim=1)), frame[:, :1].norm(dim=2, keepdim=True)
    if not geometry.divergent:
        return (distance * scale[:, None, None]).to(like)
    frame = torch.nn.functional.pad(frame / distance, (0, 0, 0, 3 - frame.shape[1]))
    # The ray to (bin, row) is (1, bin, row) times the frame, so both parts are polynomials.
    towards_axis = -(geometry.view_vectors()[:, :1, :2] * frame[..., :2]).sum(2)
    inwards = (towards_axis * scale[:, None])[..., None, None].to(like)
    g = (frame @ frame.mT)[..., None, None].to(like)
    v, u = (torch.arange(n).to(like) - (n - 1) / 2 for n in like.shape[-2:])
    v = v[:, None]
    squared = (g[:, 0, 0] + u * (2 * g[:, 0, 1] + u * g[:, 1, 1])) + v * (
        2 * g[:, 0, 2] + v * g[:, 2, 2]
    )
    squared.addcmul_(2 * g[:, 1, 2] * v, u)
    return squared.rsqrt_().mul_((inwards[:, 0] + inwards[:, 1] * u) + inwards[:, 2] * v)


def _offset_taper(geometry: Geometry) -> Tensor | None:
    """For an offset detector on a full turn, each bin's share of its line: `(views, bins)`.

    The rays near the axis are measured twice, and fade smoothly into their opposites, as in Wang
    (2002), "X-ray micro-CT with a displaced detector array".
    """
    parts, bins = geometry.view_vectors()[..., :2], geometry.n_bins
    if not is_full_turn(parts[:, 0, 1].atan2(parts[:, 0, 0]).numpy()):
        return None
    # The ray through the axis runs along the source, whether that is a place or a direction.
    centre, step = (
        parts[:, 0, 0] * v[:, 1] - parts[:, 0, 1] * v[:, 0] for v in (parts[:, 1], parts[:, 2])
    )
    axis = -centre / step
    short, long = bins / 2 - axis.abs().mean(), bins / 2 + axis.abs().mean()
    if not 0 < short < OFFSET * long:
        return None
    inwards = (
        torch.arange(bins, device="cpu") - (bins - 1) / 2 - axis[:, None]
    ) * -axis.mean().sign()
    width = min(2 * short, long - short)
    here, there = (
        (((short + u) / width).clamp(0, 1) * math.pi / 2).sin() ** 2 for u in (inwards, -inwards)
    )
    return here / (here + there)


def _shares(geometry: Geometry, taper: Tensor | None) -> Tensor:
    """The angle that each ray stands for, shared among those on one line: `(views, bins)`.

    A short scan's weights are smooth and sum to one for each line, like those of Parker (1982),
    "Optimal short scan convolution reconstruction for fanbeam CT".
    """
    source, whole = geometry.view_vectors()[:, 0, :2], geometry.view_vectors()[:, 0]
    period = 2 * math.pi if geometry.divergent or taper is not None else math.pi
    angles = source[:, 1].atan2(source[:, 0]) % period
    ordered, order = angles.sort()
    gaps = ordered.diff(append=ordered[:1] + period)
    widest, second = torch.cat([gaps, gaps[:1]]).topk(2).values
    last, partial = gaps.argmax(), widest > _MISSING * second
    if partial:
        gaps[last] = second
    shares = ((gaps + gaps.roll(1)) / 2)[order.argsort(), None]
    if not geometry.divergent:  # Tilted rays, as in laminography, sweep less.
        shares = shares * (source.norm(dim=1) / whole.norm(dim=1))[:, None]
    if taper is not None:
        return shares * taper
    if not geometry.divergent:
        return shares
    if not partial:
        return shares / 2

    def fade(angle: Tensor) -> Tensor:
        travelled = (angle - ordered.roll(-1)[last] + second / 2) % period
        inside = torch.minimum(travelled, gaps.sum() - travelled)
        return ((inside / _FADE).clamp(0, 1) * math.pi / 2).sin() ** 2

    rays = geometry.ray_directions(middle_row=True)[:, 0, :, :2]
    along = (source[:, None] * rays).sum(-1, keepdim=True) / (rays**2).sum(-1, keepdim=True)
    opposite = source[:, None] - 2 * along * rays  # Where the ray meets the orbit again.
    here, there = fade(angles)[:, None], fade(opposite[..., 1].atan2(opposite[..., 0]))
    return shares * here / (here + there).clamp(min=1e-12)
