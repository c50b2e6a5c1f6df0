"""Find curvatures that make a quadratic model lie above a function, where it is about to step."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..kernels.algebra.vectors import ratio, spread

T = TypeVar("T")
_MOST_ATTEMPTS = 80  # Each at least doubles the curvature, so these span 24 decades.


def first_curvature(value: Tensor, slope: Tensor, size: Tensor) -> Tensor:
    """A first curvature, whose step is as long as x or long enough to take the value to zero."""
    reach = torch.maximum(size, ratio(value.abs(), slope))
    curvature = slope / torch.where(reach > 0, reach, 1)
    return torch.where(curvature > 0, curvature, torch.finfo(slope.dtype).tiny ** 0.25)


def backtrack(
    attempt: Callable[[Tensor], tuple[T, Tensor, Tensor, Tensor]], curvature: Tensor
) -> tuple[T, Tensor]:
    """Return the first attempt whose model holds, and the curvatures to start from next time.

    An attempt gives its outcome, how far the function lies above the model at the step, how much
    of that may be rounding, and the step's squared length.
    """
    for _ in range(_MOST_ATTEMPTS):
        outcome, excess, noise, squared = attempt(curvature)
        seen = curvature + 2 * ratio(excess, spread(squared, excess))
        # Outside the function's domain, no curvature would help.
        if (sound := (excess <= noise) | noise.isnan()).all():
            break
        # A step that leaves the domain shows only that it was too long, not by how much.
        needed = torch.where(seen.isfinite(), 1.2 * seen, 4 * curvature)
        needed = needed.clamp(2 * curvature, 100 * curvature)
        curvature = torch.where(sound, curvature, needed)
    # Only a model that is clearly too high is lowered.
    return outcome, torch.where(
        excess < -noise, (1.5 * seen).clamp(curvature / 2, curvature), curvature
    )
