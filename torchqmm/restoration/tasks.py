"""Denoise or deblur a picture, with the strength chosen from it."""

import dataclasses
import math
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..objectives.potentials.catalogue import SmoothedIdentity
from ..objectives.terms import Objective, Term
from ..operators.channels import Channels
from ..operators.convolution import Convolution
from ..operators.identity import Identity
from ..solvers.result import Result
from ..solvers.solve import solve
from ..tensors import as_floats
from .common import MARGIN, Restored, centred, for_tiles, prior, restored
from .strength import SAMPLE, busy_window, cross_validate, least_risk, least_weight, noise_level
from .tiling import Window, solve_in_tiles


def denoise(
    image: Tensor | ArrayLike,
    *,
    strength: float = 1.0,
    min_noise: float = 0.0,
    transform: Tensor | None = None,
    **options: Any,
) -> Restored:
    """Remove white noise, as strongly as Stein's unbiased estimate of the error advises.

    >>> clean = tq.phantoms.shepp_logan((32, 32))
    >>> restored = tq.restoration.denoise(clean + 0.05 * torch.randn(32, 32))
    >>> tq.metrics.psnr(restored.x, clean) > 27
    True

    Args:
        image: `(rows, columns)` or `(channels, rows, columns)`, on any scale.
        strength: A multiplier for taste: above one is smoother.
        min_noise: A standard deviation that the noise is known to reach. The estimate sees only
            its finest part, which compression removes.
        transform: S from `learn_transform`, to use in place of the framelet.
        **options: `method`, `stop`, `max_iter` and `progress`, as for `solve`.
    """
    y, level = centred(image := as_floats(image, "the image"), strength)
    noise = max(noise_level(y), min_noise)
    scale = 0.05 * noise

    def objective(data: Tensor, weight: float) -> Objective:
        fit = Term(Identity(data.shape[-3:]), data)
        return fit + prior(fit.in_shape, transform, SmoothedIdentity(scale), weight)

    guess = 0.4 * noise * math.sqrt(len(y))
    weight = strength * least_risk(objective, y[busy_window(y)], noise, guess)

    def tile(window: Window) -> Result:
        return solve(objective(y[window], weight), y[window], **for_tiles(options))

    result = solve_in_tiles(tile, y, MARGIN, options.get("progress", False))
    return restored(result, result.x.view(image.shape) + level, noise, weight, scale)


def deblur(
    image: Tensor | ArrayLike,
    kernel: Tensor | ArrayLike,
    *,
    strength: float = 1.0,
    min_noise: float = 0.0,
    transform: Tensor | None = None,
    **options: Any,
) -> Restored:
    """Undo the blur by a 2D `kernel`, at the strength that best predicts held-out pixels.

    Nothing is assumed of the scene beyond the border: it is solved for, and cropped away.
    The other arguments are those of `denoise`.
    """
    y, level = centred(image := as_floats(image, "the image"), strength)
    kernel = as_floats(kernel, "the kernel").detach().double()
    if kernel.ndim != 2 or not (gain := float(kernel.sum())) > 0:
        raise ValueError(
            f"the kernel must be 2D, with a positive sum; its shape is {tuple(kernel.shape)}"
        )
    Convolution(y.shape[1:], kernel)  # Refuses one that is too large.
    noise, (down, across) = max(noise_level(y), min_noise), kernel.shape
    margins = (across - 1) // 2, across // 2, (down - 1) // 2, down // 2
    scale = 0.2 * noise / gain

    def problem(
        data: Tensor, weight: float, weights: Tensor | float = 1.0
    ) -> tuple[Objective, Tensor]:
        start = torch.nn.functional.pad(data / gain, margins, "replicate")
        blur = Channels(Convolution(start.shape[1:], kernel.to(y.device), "valid"), len(y))
        smoothness = prior(blur.in_shape, transform, SmoothedIdentity(scale), weight)
        return Term(blur, data, weight=weights) + smoothness, start

    sample = y[busy_window(y, max(SAMPLE, 4 * down, 4 * across))]
    guess = 0.05 * noise * gain * math.sqrt(len(y))
    found = cross_validate(
        lambda *given: problem(sample, *given)[0], problem(sample, guess)[1], sample, guess
    )
    weight = strength * max(found, gain * least_weight(sample, min_noise))

    def tile(window: Window) -> Result:
        result = solve(*problem(y[window], weight), **for_tiles(options))
        return dataclasses.replace(
            result, x=torch.nn.functional.pad(result.x, [-m for m in margins])
        )

    margin = MARGIN + 2 * max(down, across)
    result = solve_in_tiles(tile, y, margin, options.get("progress", False))
    return restored(result, result.x.view(image.shape) + level / gain, noise, weight, scale)
