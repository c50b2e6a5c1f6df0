"""Ellipses and ellipsoids, drawn on a grid; and photon noise."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..operators.shapes import as_shape
from ..tensors import takes_arrays

# Shepp and Logan's head (1974) with Toft's contrasts, and its usual extension to ellipsoids:
# value, semi-axes (x, y, z), centre (x, y, z), and the turn about z in degrees.
_HEAD = [
    (1.0, 0.69, 0.92, 0.81, 0, 0, 0, 0),
    (-0.8, 0.6624, 0.874, 0.78, 0, -0.0184, 0, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.22, 0, 0, -18),
    (-0.2, 0.16, 0.41, 0.28, -0.22, 0, 0, 18),
    (0.1, 0.21, 0.25, 0.41, 0, 0.35, -0.15, 0),
    (0.1, 0.046, 0.046, 0.05, 0, 0.1, 0.25, 0),
    (0.1, 0.046, 0.046, 0.05, 0, -0.1, 0.25, 0),
    (0.1, 0.046, 0.023, 0.05, -0.08, -0.605, 0, 0),
    (0.1, 0.023, 0.023, 0.02, 0, -0.606, 0, 0),
    (0.1, 0.023, 0.046, 0.02, 0.06, -0.605, 0, 0),
]


def shepp_logan(shape: Sequence[int], dtype: torch.dtype = torch.float32) -> Tensor:
    """The modified Shepp-Logan phantom, from 0 to 1, as an image or a volume.

    >>> tq.phantoms.shepp_logan((64, 64)).max()
    tensor(1.)
    """
    return _draw(_HEAD, shape, dtype)


def random_ellipses(
    shape: Sequence[int],
    count: int = 12,
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """A body that holds `count` random ellipses, from 0 to 1, as an image or a volume."""
    u = torch.rand(count + 1, 8, generator=generator, dtype=torch.float64)
    inner = torch.cat(
        [0.7 * u[:, :1] - 0.3, 0.04 + 0.3 * u[:, 1:4] ** 2, 0.9 * u[:, 4:7] - 0.45, 180 * u[:, 7:]],
        1,
    )
    body = (0.4, *(0.75 + 0.2 * u[0, 1:4]).tolist(), 0, 0, 0, 180 * float(u[0, 7]))
    return _draw([body, *inner[1:].tolist()], shape, dtype).clamp(max=1)


@takes_arrays("sinogram")
def add_photon_noise(
    sinogram: Tensor, photons: float, generator: torch.Generator | None = None
) -> Tensor:
    """The line integrals as measured with `photons` incident on each bin, counting at least one."""
    if not photons > 0:
        raise ValueError(f"photons must be positive, not {photons}")
    return -(torch.poisson(photons * (-sinogram).exp(), generator).clamp(min=1) / photons).log()


def _draw(
    ellipsoids: Iterable[Sequence[float]], shape: Sequence[int], dtype: torch.dtype
) -> Tensor:
    shape = as_shape(shape)
    if len(shape) not in (2, 3):
        raise ValueError(f"a phantom has two or three dimensions, not shape {shape}")
    y = torch.linspace(1, -1, shape[-2], dtype=torch.float64)[:, None]
    x = torch.linspace(-1, 1, shape[-1], dtype=torch.float64)
    image = torch.zeros(shape, dtype=dtype)
    for value, a, b, c, x0, y0, z0, degrees in ellipsoids:
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        radius = (((x - x0) * cos + (y - y0) * sin) / a) ** 2
        radius = radius + (((y - y0) * cos - (x - x0) * sin) / b) ** 2
        room = 1 - ((torch.linspace(-1, 1, shape[0]) - z0) / c)[:, None, None] ** 2
        image.add_(radius <= (room if len(shape) == 3 else 1), alpha=value)
    return image.clamp_(min=0)
