"""Choose a regularizer's strength from the data."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

_MOST_SOLVES = 8  # The search ends after so many, even if the error is still falling.
_POOLED = 4  # A scintillator's blur hardly reaches beyond so many bins.
_ENOUGH = 1 << 20  # So many values are enough for a median.


def estimate_noise(data: Tensor, weights: Tensor | None = None) -> float:
    """The noise's standard deviation at weight one, from second differences along the last axis.

    Their median is taken, so that edges do not count; nor do data of weight zero.
    """
    weights = torch.ones_like(data) if weights is None else weights.expand_as(data)
    if data.ndim > 1 and (stride := min(data.numel() // _ENOUGH, len(data) // 16)) > 1:
        data, weights = data[::stride], weights[::stride]
    second = data[..., :-2] - 2 * data[..., 1:-1] + data[..., 2:]
    variance = 1 / weights[..., :-2] + 4 / weights[..., 1:-1] + 1 / weights[..., 2:]
    sizes = (second.abs() / variance.sqrt())[variance.isfinite()]
    sizes = sizes[sizes > 0]  # Padding and clipped air say nothing of the noise.
    return float(sizes.median() / 0.6745) if len(sizes) else 0.0


def estimate_broad_noise(sinogram: Tensor, weights: Tensor) -> float:
    """The size of white noise that would average out over a few bins as slowly as the data's does.

    A scintillator blurs the noise, so that it looks smaller from bin to bin than it is. But it
    does not blur from view to view, and `(views, ..., bins)` are differenced that way too.
    """
    if len(sinogram) < 3 or sinogram.shape[-1] < 4 * _POOLED:
        return estimate_noise(sinogram, weights)
    lines = -1, sinogram.shape[-1]
    variances = (1 / weights.expand_as(sinogram)).nan_to_num(torch.inf, torch.inf)
    means, variances = (
        avg_pool1d(each.reshape(lines), _POOLED).view(*each.shape[:-1], -1)
        for each in (
            sinogram.diff(n=2, dim=0),
            variances[:-2] + 4 * variances[1:-1] + variances[2:],
        )
    )
    return max(
        estimate_noise(sinogram - sinogram.mean(0), weights),
        estimate_noise(means, _POOLED / variances),
    )


def least_error(
    error: Callable[[float], float], guess: float, slack: float = 0, factor: float = 2.0
) -> tuple[float, float]:
    """The greatest strength whose `error` exceeds the least by at most the fraction `slack`; and
    the least error that was seen.

    It walks from `guess` by the `factor` until the error rises, and then fits a parabola.
    """
    errors = {0: error(guess), 1: error(factor * guess)}
    while True:
        best = min(errors, key=errors.__getitem__)
        missing = [k for k in (best + 1, best - 1) if k not in errors]
        if not missing or len(errors) == _MOST_SOLVES:
            break
        errors[missing[0]] = error(guess * factor ** missing[0])
    below, at, above = (errors.get(best + k, math.nan) for k in (-1, 0, 1))
    curvature, shift = (below - 2 * at + above) / 2, 0.0
    if curvature > 0:
        shift = (below - above) / (4 * curvature) + min(
            1.5, math.sqrt(slack * max(at, 0) / curvature)
        )
    return float(guess * factor ** (best + shift)), at
