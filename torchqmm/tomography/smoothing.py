"""Take the noise and the streaks out of an FBP, so that a solve can start from it.

Most of what the first iterations do to an FBP is to flatten it between its edges. Diffusion does
that with no projection: it follows the gradient of total variation, and keeps the image's mean.
"""

import functools

import torch
from torch import Tensor

from ..kernels.filters import differences
from ..kernels.runtime import buffers
from ..solvers.bounds import Bounds
from ..storage.vectors import Vector, commit, lazily, run
from .thinning import middle

# Steps in a pass, and passes. Each step keeps edges that are fainter by a factor than the last did.
_STEPS, _PASSES, _FAINTER = 3, 3, 0.8
_AIR = 0.2  # The noise that is left is under this share of the usual difference.
_LINES = 32  # So many lines of each slice show how rough it is.
_SCRATCH = 3  # Slabs that a step needs for its own work.


@torch.no_grad()
def smoothed(image: Vector, contrast: float, bounds: Bounds | None) -> Vector:
    """Diffuse an image or a volume. The duration is the usual difference between neighbours.

    Args:
        image: An FBP.
        contrast: That of a single pixel which the regularizer would flatten. It is the longest
            duration, since a texture can pass for noise.
        bounds: Those of the solve. If the lower one is zero, what cannot be told from that is set
            to it: air that lay just above the bound would cut every step short.
    """
    duration = min(float(run(_roughness, commit(image), join=torch.cat).median()), contrast)
    if not duration > 0:
        return image
    shares = [_FAINTER**k for k in range(_STEPS * _PASSES)]
    times = [duration * share / sum(shares) for share in shares]
    with buffers.reusing():
        for first in range(0, len(times), _STEPS):
            some = times[first : first + _STEPS]
            image = commit(lazily(_diffused, image, some, halo=_STEPS, scratch=_SCRATCH))
    lower = bounds[0] if isinstance(bounds, tuple | list) and bounds else None
    is_zero = isinstance(lower, int | float) and lower == 0
    return lazily(_with_air, image, _AIR * duration) if is_zero else image


def _roughness(image: Tensor) -> Tensor:
    """For each slice, the median difference between neighbours in some lines of its middle."""
    rows, columns = (middle(n, max(2, n // 2)) for n in image.shape[-2:])
    inner = image[..., rows, columns][..., :: image.shape[-2] // (2 * _LINES) + 1, :]
    steps = inner.diff().abs() if inner.shape[-1] > 1 else torch.zeros_like(inner)
    return steps.flatten(-2).median(-1).values.reshape(-1)


def _with_air(image: Tensor, faintest: float) -> Tensor:
    """Zero below that value, and the image from twice that on."""
    out = (image - faintest).clamp_(min=0).mul_(2)
    return torch.minimum(out, image, out=out).clamp_(min=0)


def _diffused(image: Tensor, times: list[float]) -> Tensor:
    return functools.reduce(_step, times, image[None].contiguous())[0]


def _step(x: Tensor, time: float) -> Tensor:
    """One explicit step. Total variation is smoothed by just as much as keeps that stable."""
    spacing = (1.0,) * (x.ndim - 1)
    rates = differences.inner(x, x, spacing).add_((2 * len(spacing) * time) ** 2).rsqrt_()
    out = buffers.empty_like(x).copy_(x)
    differences.add_normal(out, rates.mul_(-time), x, spacing)
    return out
