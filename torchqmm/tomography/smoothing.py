"""Take the noise and the streaks out of an FBP, so that a solve can start from it.

Most of what the first iterations do to an FBP is to flatten it between its edges. Diffusion does
that with no projection: it follows the gradient of total variation, and keeps the image's mean.
"""

import functools

import torch
from torch import Tensor
from torch.nn.functional import threshold_

from ..kernels.filters import differences
from ..kernels.runtime import buffers
from ..storage.vectors import Vector, commit, layers_of, lazily
from .thinning import middle

# Steps in a pass, and passes. Each step keeps edges that are fainter by a factor than the last did.
_STEPS, _PASSES, _FAINTER = 3, 3, 0.8
_AIR = 0.25  # The noise that is left is under this share of the usual difference.
_SCRATCH = 3


@torch.no_grad()
def smoothed(image: Vector, contrast: float, is_nonnegative: bool) -> Vector:
    """Diffuse an image or a volume for as long as its neighbouring pixels usually differ.

    Args:
        image: An FBP.
        contrast: That of a single pixel which the regularizer would flatten. It is the longest
            duration, since a texture can pass for noise.
        is_nonnegative: Whether the solve is bounded at zero. What cannot be told from zero is then
            set to it. Air that lay just above the bound would cut every step short.
    """
    duration = min(_roughness(commit(image)), contrast)
    if not duration > 0:
        return image
    shares = [_FAINTER**k for k in range(_STEPS * _PASSES)]
    times = [duration * share / sum(shares) for share in shares]
    with buffers.reusing():
        for first in range(0, len(times), _STEPS):
            some = times[first : first + _STEPS]
            image = commit(lazily(_diffused, image, some, halo=_STEPS, scratch=_SCRATCH))
    return lazily(threshold_, image, _AIR * duration, 0.0) if is_nonnegative else image


def _roughness(image: Vector) -> float:
    """The median difference between neighbours, in the middle of the image."""
    if len(image.shape) == 3:
        image = layers_of(image, range(image.shape[0])[middle(image.shape[0], 2)], 0)
    inner = image[..., *(middle(n, max(2, n // 2)) for n in image.shape[-2:])]
    return float(inner.diff().abs().median()) if inner.shape[-1] > 1 else 0.0


def _diffused(image: Tensor, times: list[float]) -> Tensor:
    return functools.reduce(_step, times, image[None].contiguous())[0]


def _step(x: Tensor, time: float) -> Tensor:
    """One explicit step. Total variation is smoothed by just as much as keeps that stable."""
    spacing = (1.0,) * (x.ndim - 1)
    rates = differences.inner(x, x, spacing).add_((2 * len(spacing) * time) ** 2).rsqrt_()
    out = buffers.empty_like(x).copy_(x)
    differences.add_normal(out, rates.mul_(-time), x, spacing)
    return out
