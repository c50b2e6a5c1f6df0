"""Weight, filter and backproject views: what `fbp` and a projector's rough inverse both do."""

import math
from collections.abc import Callable

import scipy.fft
import torch
from torch import Tensor

from ..kernels.projection.interpolation import backproject
from ..kernels.projection.rays import Rays
from ..kernels.runtime.dispatch import full_precision
from ..operators.shapes import Shape
from .geometry import Geometry

# As functions of the frequency, in cycles per bin.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": torch.sinc,
    "cosine": lambda frequency: (math.pi * frequency).cos(),
    "hann": lambda frequency: (math.pi * frequency).cos() ** 2,
}
_CHUNK = 1 << 23  # Detector values filtered at a time.


def filter_and_backproject(
    geometry: Geometry, rays: Rays, in_shape: Shape, sinogram: Tensor, batch: Shape, window: str
) -> Tensor:
    """For a circular geometry, and the same as `rays` on the image's grid."""
    bins = geometry.n_bins
    data = sinogram.to(torch.promote_types(sinogram.dtype, torch.float32))
    if len(geometry.detector_shape) == 1:  # Each slice is a volume one voxel thick.
        data = data.reshape(math.prod(batch), geometry.n_views, -1, bins).transpose(1, 2)
        data, shape = data.reshape(-1, geometry.n_views, 1, bins), (1, *in_shape[-2:])
    else:
        data, shape = data.reshape(-1, geometry.n_views, *geometry.detector_shape), in_shape

    # The filtered views reach past the detector, and the corners of the image need those tails.
    margin = bins // 4 + 1
    length = scipy.fft.next_fast_len(2 * (bins + margin), real=True)
    response = _ramp(length, window).to(data)
    matrices, shares = _matrices(rays, margin), _shares(geometry)
    image = data.new_zeros(len(data), *shape)
    with full_precision(data):
        for views in torch.arange(geometry.n_views, device="cpu").split(
            max(1, _CHUNK // data[:, 0].numel())
        ):
            weights = shares[views, None] * _obliquity(geometry[views])
            padded = torch.nn.functional.pad(data[:, views] * weights.to(data), (margin, 0))
            filtered = torch.fft.irfft(torch.fft.rfft(padded, length) * response, length)
            image = image + backproject(filtered[..., : bins + 2 * margin], matrices[views], shape)
    return image.reshape(*batch, *in_shape).to(sinogram.dtype)


def is_circular(geometry: Geometry) -> bool:
    """Whether the sources lie in a plane across z."""
    sources = geometry._parts()[:, 0]
    heights = sources[:, 2:] / sources.norm(dim=1, keepdim=True)
    return not heights.numel() or bool(heights.max() - heights.min() <= 0.01)


def _ramp(length: int, window: str) -> Tensor:
    """Built from its band-limited kernel, since sampling |frequency| would shift the mean."""
    lag = torch.arange(length, dtype=torch.float64, device="cpu")
    lag = torch.minimum(lag, length - lag)
    kernel = torch.where(lag % 2 == 1, -1 / (math.pi * lag) ** 2, 0)
    kernel[0] = 1 / 4
    frequency = torch.fft.rfftfreq(length, dtype=torch.float64, device="cpu")
    return torch.fft.rfft(kernel).real * WINDOWS[window](frequency)


def _obliquity(geometry: Geometry) -> Tensor:
    """The Jacobian from the detector's coordinates to parallel rays: `(views, rows, bins)`."""
    frame = geometry._frame()
    depth = torch.linalg.det(frame).abs() / frame[:, 1:].norm(dim=2).prod(1)
    spacing = frame[:, 1].norm(dim=1)
    if not geometry._divergent:
        return (frame[:, 0].norm(dim=1) / (depth * spacing))[:, None, None]
    source, rays = geometry._parts()[:, None, None, 0], geometry._rays()
    inwards = -(source * rays)[..., :2].sum(-1) / rays.norm(dim=-1)
    return inwards / (depth * spacing)[:, None, None]


def _shares(geometry: Geometry) -> Tensor:
    """The angle that each ray stands for, shared among those on one line: `(views, bins)`."""
    source = geometry._parts()[:, 0, :2]
    period = 2 * math.pi if geometry._divergent else math.pi
    angles = source[:, 1].atan2(source[:, 0]) % period
    ordered, order = angles.sort()
    gaps = ordered.diff(append=ordered[:1] + period)
    widest, second = torch.cat([gaps, gaps[:1]]).topk(2).values
    last, partial = gaps.argmax(), widest > 2.5 * second
    if partial:
        gaps[last] = second
    shares = ((gaps + gaps.roll(1)) / 2)[order.argsort(), None]
    if not geometry._divergent:
        return shares
    if not partial:
        return shares / 2

    def taper(angle: Tensor) -> Tensor:
        travelled = (angle - ordered.roll(-1)[last] + second / 2) % period
        inside = torch.minimum(travelled, gaps.sum() - travelled)
        return ((inside / 0.5).clamp(0, 1) * math.pi / 2).sin() ** 2

    rays = geometry._rays(middle_row=True)[:, 0, :, :2]
    along = (source[:, None] * rays).sum(-1, keepdim=True) / (rays**2).sum(-1, keepdim=True)
    opposite = source[:, None] - 2 * along * rays  # Where the ray meets the orbit again.
    here, there = taper(angles)[:, None], taper(opposite[..., 1].atan2(opposite[..., 0]))
    return shares * here / (here + there).clamp(min=1e-12)


def _matrices(rays: Rays, margin: int) -> Tensor:
    """From voxel indices to indices on a detector that is `margin` bins wider at each end."""
    views = torch.from_numpy(rays.views).clone()
    views[:, 1] -= margin * views[:, 2]
    axes = views.shape[2]
    origin = views[:, 0 if rays.divergent else 1]
    ray = views[:, 1] - views[:, 0] if rays.divergent else views[:, 0]
    inverse = torch.cat([ray[:, None], views[:, 2:]], 1).mT.inverse()
    matrices = views.new_zeros(len(views), 3, 4)
    matrices[:, :axes, 3 - axes :] = torch.cat([inverse, -inverse @ origin[..., None]], 2)
    if not rays.divergent:
        matrices[:, 0] = views.new_tensor([0, 0, 0, 1])
    return matrices
