"""Choose a regularizer's strength from the data."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_MOST_SOLVES = 8  # The search ends after so many, even if the error is still falling.
_POOLED = 4  # A scintillator's blur hardly reaches beyond so many bins.
_MOST_BLURRED = 5  # Nor does it make the noise look more than so many times smaller.
_QUIET, _FEWEST_VIEWS = 0.1, 8  # This share of the bins counts as quiet, in at least so many views.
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
    does not blur from view to view, so `(views, ..., bins)` are differenced that way too. Moving
    edges add to those differences, and the quietest bins are taken.
    """
    fine = estimate_noise(sinogram - sinogram.mean(0), weights)
    if len(sinogram) < _FEWEST_VIEWS or sinogram.shape[-1] < 8 * _POOLED:
        return fine

    def second_differences(values: Tensor, middle: int) -> Tensor:
        values = values.unfold(-1, _POOLED, _POOLED).mean(-1)
        values = values[:-2] + middle * values[1:-1] + values[2:]
        return (values[..., :-2] + middle * values[..., 1:-1] + values[..., 2:]).flatten(0, -2)

    variances = second_differences(1 / weights.expand_as(sinogram), 4) / _POOLED
    sizes = second_differences(sinogram, -2).abs() / variances.sqrt()
    quiet = float(sizes.where(sizes > 0, torch.nan).nanmedian(0).values.nanquantile(_QUIET))
    return min(max(fine, quiet / 0.6745), _MOST_BLURRED * fine)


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
