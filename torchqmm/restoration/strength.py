"""How noisy a picture is, and how strongly to regularize it. Both are found on a window of it."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.algebra.vectors import signs
from ..objectives.terms import Objective
from ..solvers.selection import estimate_noise, strongest_near_best
from ..solvers.solve import solve
from ..solvers.stopping import Stationarity
from .tiling import Window

STOP = Stationarity(3e-3)  # Closer to the minimum than this, a picture does not visibly change.
SAMPLE = 256  # The side of the window.
_BLOCK = 4  # Single pixels would be predicted by their neighbours' noise, which JPEG correlates.
_NUDGE = 0.1  # In standard deviations of the noise.


def noise_level(y: Tensor) -> float:
    """From second differences both ways, which a smooth or striped picture hardly has."""
    steps = y[busy_window(y, 2048)].diff(dim=1)
    # Even a noiseless picture needs some regularization, so the floor follows its contrast.
    floor = 1e-2 * float(steps[steps != 0].abs().median()) if steps.any() else 1.0
    return max(estimate_noise(steps.diff(dim=1)) / math.sqrt(6), floor)


def busy_window(y: Tensor, size: int = SAMPLE) -> Window:
    """A window with much detail, since a flat one would ask for too much smoothing."""
    pooled = torch.nn.functional.avg_pool2d(y.mean(0, keepdim=True), 4, ceil_mode=True)[0]

    def detail(corner: tuple[int, ...]) -> float:
        top, left = (place // 4 for place in corner)
        return float(pooled[top : top + size // 4, left : left + size // 4].diff().abs().mean())

    rows, columns = y.shape[1:]
    places = (range(0, max(0, side - size) + 1, size // 2) for side in (rows, columns))
    corners = sorted(itertools.product(*places), key=detail)
    top, left = corners[len(corners) * 2 // 3]
    return ..., slice(top, min(rows, top + size)), slice(left, min(columns, left + size))


@torch.no_grad()
def least_risk(
    objective: Callable[[Tensor, float], Objective], noisy: Tensor, noise: float, guess: float
) -> float:
    """The weight that minimizes Stein's unbiased estimate of a denoiser's error."""
    nudge = _NUDGE * noise * next(signs(noisy.shape, noisy, 1))
    both = torch.stack([noisy, noisy + nudge])

    def risk(weight: float) -> float:
        x, nudged = solve(objective(both, weight), both, stop=STOP, max_iter=40).x
        return float((x - noisy).square().sum() + 2 / _NUDGE**2 * (nudge * (nudged - x)).sum())

    return strongest_near_best(risk, guess)


def least_weight(y: Tensor, noise: float) -> float:
    """A floor for deblurring, since noise that looks like the picture is predicted like it.

    It follows a Laplacian prior: the noise's variance over the picture's mean difference.
    """
    contrast = float(y.diff(dim=1).abs().mean() + y.diff(dim=2).abs().mean()) / 2
    return 0.25 * noise**2 * math.sqrt(len(y)) / (max(contrast, noise) or 1)


def held_out(like: Tensor, block: int) -> Tensor:
    """One on an eighth of the squares of side `block`, and zero elsewhere."""
    rows, columns = like.shape[-2:]
    squares = (
        torch.stack(list(signs((rows // block + 1, columns // block + 1), like, 3))).sum(0) == 3
    )
    return squares.repeat_interleave(block, 0).repeat_interleave(block, 1)[:rows, :columns].to(like)


@torch.no_grad()
def cross_validate(
    objective: Callable[[float, Tensor], Objective], start: Tensor, like: Tensor, guess: float
) -> float:
    """The weight whose solution, from seven in eight of the pixels, best predicts the rest.

    `objective` takes the regularizer's weight and the pixels', and its first term holds the data.
    """
    held = held_out(like, _BLOCK)

    def error(weight: float) -> float:
        nonlocal start
        start = solve(objective(weight * 7 / 8, 1 - held), start, stop=STOP, max_iter=60).x
        return float(objective(weight, held).terms[0](start))

    return strongest_near_best(error, guess)
