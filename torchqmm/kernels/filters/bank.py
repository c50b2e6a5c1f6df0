"""A bank of 8 × 8 filters under a mixture of powers, on the planes of pictures and volumes.

A filter is applied as it is and mirrored. Each time it is split into the parts that a half turn
keeps and negates, whose responses share a norm: that norm hardly depends on an edge's position.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv_transpose2d

from ..runtime import gpu
from ..runtime.precision import full_precision

SIDE, BEFORE = 8, 3  # A pixel's window starts so many pixels before it.
POWERS = (0.5, 0.25, -0.25, -1.0)  # The potential is a sum of these powers of 1 + t².
CHUNK = 1 << 19  # Pixels whose responses are held at once.

Plane = tuple[int, int]
"""A plane is a pair of axes, counted from the end."""
Asked = Literal["gradient", "energy", "product", "hessian"]


class Swept(NamedTuple):
    """What one pass gives. It depends on what was `Asked`, and W is Aᵀ Q A at x.

    Attributes:
        total: For each item, in float64: the value with the gradient, and otherwise vᵀ W v.
        image: The gradient, `None` for the energy, the product W v, or the Hessian times v.
        diagonal: Q times the filters' squared norms, summed for each pixel; only with the gradient.
    """

    total: Tensor
    image: Tensor | None
    diagonal: Tensor | None


def paired(filters: Tensor) -> Tensor:
    """Split `(count, 8, 8)` into `(2 parts, 2 · count, 8, 8)`, with the mirrored filters last."""
    both = torch.cat([filters, filters.flip(-1)])
    turned = both.flip(-2, -1)
    return torch.stack([both + turned, both - turned]) / 2


def mirrored(size: int, device: torch.device | str) -> Tensor:
    """Which pixel stands at each place of a padded axis."""
    places = torch.arange(-BEFORE, size + SIDE - 1 - BEFORE, device=device) % (2 * size)
    return places.minimum(2 * size - 1 - places)


def responses(planes: Tensor, pairs: Tensor) -> Tensor:
    """Filter `(count, rows, columns)` into `(count, 2, norms, rows, columns)`."""
    for axis in (1, 2):
        planes = planes.index_select(axis, mirrored(planes.shape[axis], planes.device))
    return conv2d(planes[:, None], pairs.flatten(0, 1)[:, None]).unflatten(1, pairs.shape[:2])


def gathered(values: Tensor, pairs: Tensor) -> Tensor:
    """The adjoint of `responses`."""
    wide = conv_transpose2d(values.flatten(1, 2), pairs.flatten(0, 1)[:, None])[:, 0]
    for axis, size in enumerate(values.shape[-2:], 1):
        narrow = torch.zeros_like(wide.narrow(axis, 0, size))
        wide = narrow.index_add(axis, mirrored(size, wide.device), wide)
    return wide


def profile(squared: Tensor, gains: Tensor) -> Tensor:
    """Σ gain · ((1 + t²)^power − 1) / (2 power), free of cancellation. The gains lie first."""
    root = (1 + squared).sqrt().sqrt()
    rise = squared / ((root + 1) * (root**2 + 1))
    unbounded = gains[0] * (root + 1) + 2 * gains[1]
    return rise * (unbounded + 2 * gains[2] / root) + gains[3] / 2 * (squared / (1 + squared))


def curvature(squared: Tensor, gains: Tensor) -> Tensor:
    """The ϑ′(t) / t of `profile`, which is Σ gain · (1 + t²)^(power − 1)."""
    p = (1 + squared).sqrt().rsqrt()
    return p**2 * (gains[0] + p * (gains[1] + p**2 * (gains[2] + p**3 * gains[3])))


def sweep(
    x: Tensor, v: Tensor | None, plane: Plane, filters: Tensor, gains: Tensor, asked: Asked
) -> Swept:
    """Make one pass over that plane of `(batch, ...)`, with `gains` of `(powers, norms)`."""
    kernels = gpu.kernels(x, "filters.triton_bank", _example)
    function, pairs = kernels.on_planes if kernels else on_planes, paired(filters)
    shape = x.movedim(plane, (-2, -1)).shape
    step = max(1, CHUNK // math.prod(shape[-2:]))

    def chunks(values: Tensor) -> tuple[Tensor, ...]:
        return values.movedim(plane, (-2, -1)).reshape(-1, *shape[-2:]).split(step)

    def joined(parts: tuple[Any, ...]) -> Tensor | None:
        return None if parts[0] is None else torch.cat(parts).view(shape).movedim((-2, -1), plane)

    both = zip(chunks(x), itertools.repeat(None) if v is None else chunks(v), strict=False)
    found = (function(here, along, pairs, gains, asked) for here, along in both)
    totals, images, diagonals = zip(*found, strict=True)
    return Swept(torch.cat(totals).view(len(x), -1).sum(1), joined(images), joined(diagonals))


def on_planes(x: Tensor, v: Tensor | None, pairs: Tensor, gains: Tensor, asked: Asked) -> Swept:
    """The reference implementation of a pass over `(count, rows, columns)`."""
    at, gains = responses(x, pairs), gains[..., None, None]
    squared = at.square().sum(1, keepdim=True)
    q, change = curvature(squared, gains), at if v is None else responses(v, pairs)
    weighted, diagonal = q * change, None
    costs = profile(squared, gains) if v is None else weighted * change
    if asked == "gradient":
        diagonal = (q * pairs.square().sum((0, 2, 3))[:, None, None]).sum((1, 2))
    if asked == "hessian":
        falling = torch.stack([g * (1 - p) for g, p in zip(gains, POWERS, strict=True)])
        radial = 2 * curvature(squared, falling) / (1 + squared)
        weighted = weighted - radial * (at * change).sum(1, keepdim=True) * at
    image = None if asked == "energy" else gathered(weighted, pairs)
    return Swept(costs.sum((1, 2, 3, 4), dtype=torch.float64), image, diagonal)


def _example(like: Tensor) -> Iterator[Tensor]:
    (x, v), filters = gpu.random_like(like, 2, 1, 3, 9), gpu.random_like(like, 4, SIDE, SIDE) - 0.5
    gains = gpu.random_like(like, len(POWERS), 8)
    with full_precision(like):
        found = [
            *sweep(x, None, (-2, -1), filters, gains, "gradient"),
            *sweep(x, v, (-2, -1), filters, gains, "hessian"),
        ]
    yield from (each for each in found if each is not None)
