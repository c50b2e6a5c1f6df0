"""How strongly to regularize a picture, as found on a window of it."""

import itertools
import math
from collections.abc import Callable, Sequence
from types import EllipsisType

import torch
from torch import Tensor

from ..kernels.algebra.vectors import signs
from ..objectives.terms import Objective
from ..solvers.bounds import Bounds
from ..solvers.selection import least_error
from ..solvers.solve import solve
from ..solvers.stopping import Stationarity
from .tiling import Window

STOP = Stationarity(3e-3)  # Closer to the minimum than this, a picture does not visibly change.
LEARNT_STOP = Stationarity(1e-2)  # For denoising. After that, a few faint spots flip one by one.
SAMPLE = 256  # The side of the window on which a strength is chosen.
_VOXELS = 64  # The side of a cube with as many voxels as a volume's window has.
_BLOCK = 4  # Single pixels would be predicted by their neighbours' noise, which JPEG correlates.
_NUDGE = 0.1  # The step of the risk's finite difference, in standard deviations of the noise.


def busy_window(y: Tensor, size: int = SAMPLE) -> Window:
    """A window with much detail, since a flat one would ask for too much smoothing."""
    pooled = torch.nn.functional.avg_pool2d(
        y.flatten(0, -3).mean(0, keepdim=True), 4, ceil_mode=True
    )[0]

    def detail(corner: tuple[int, ...]) -> float:
        top, left = (place // 4 for place in corner)
        return float(pooled[top : top + size // 4, left : left + size // 4].diff().abs().mean())

    rows, columns = y.shape[-2:]
    places = (range(0, max(0, side - size) + 1, size // 2) for side in (rows, columns))
    corners = sorted(itertools.product(*places), key=detail)
    top, left = corners[len(corners) * 2 // 3]
    return ..., slice(top, min(rows, top + size)), slice(left, min(columns, left + size))


def sample_of(y: Tensor, blur: Sequence[int] = (1, 1, 1)) -> tuple[EllipsisType | slice, ...]:
    """The index of the part on which a strength is chosen, for a blur of that size."""
    if y.ndim == 3:
        return busy_window(y, max(SAMPLE, 4 * max(blur)))
    depth = max(_VOXELS, blur[0])
    side = math.isqrt(_VOXELS**3 // min(depth, y.shape[1]))
    _, rows, columns = busy_window(y, max(side, *blur[1:]))
    detail = y[..., rows, columns].flatten(2).std(2).mean(0)
    first = int(detail.unfold(0, min(depth, len(detail)), 1).sum(1).argmax())
    return ..., slice(first, first + depth), rows, columns


def risk_of(
    objective: Callable[[Tensor, float], Objective],
    noisy: Tensor,
    noise: Tensor | float,
    bounds: Bounds | None,
    stop: Stationarity,
) -> Callable[[float], float]:
    """A function from a weight to Stein's unbiased estimate of the error, up to a constant.

    The denoiser's divergence is estimated by one random probe, as in Monte Carlo SURE (Ramani,
    Blu and Unser, 2008).
    """
    nudge = _NUDGE * noise * next(signs(noisy.shape, noisy, 1))
    both = torch.stack([noisy, noisy + nudge])

    @torch.no_grad()
    def risk(weight: float) -> float:
        x, nudged = solve(objective(both, weight), both, stop=stop, bounds=bounds, max_iter=40).x
        return float((x - noisy).square().sum() + 2 / _NUDGE**2 * (nudge * (nudged - x)).sum())

    return risk


def least_weight(y: Tensor, noise: float) -> float:
    """The least weight for deblurring. Cross-validation misses noise that resembles a picture.

    It follows a Laplacian prior: the noise's variance over the picture's mean difference.
    """
    contrast = float(y.diff(dim=-2).abs().mean() + y.diff(dim=-1).abs().mean()) / 2
    return 0.25 * noise**2 * math.sqrt(len(y)) / (max(contrast, noise) or 1)


def held_out(like: Tensor, block: int) -> Tensor:
    """A mask that is one on an eighth of the squares or cubes of side `block`, and else zero."""
    shape = like.shape[1:]
    held = torch.stack(list(signs(tuple(n // block + 1 for n in shape), like, 3))).sum(0) == 3
    for axis, size in enumerate(shape):
        held = held.repeat_interleave(block, axis).narrow(axis, 0, size)
    return held.to(like)


@torch.no_grad()
def cross_validate(
    objective: Callable[[float, Tensor], Objective],
    start: Tensor,
    like: Tensor,
    guess: float,
    bounds: Bounds | None,
) -> tuple[float, float]:
    """Find the weight whose solution from seven in eight pixels best predicts the rest.

    Returns that weight and its error.

    `objective` takes the regularizer's weight and the pixels', and its first term holds the data.
    """
    held = held_out(like, _BLOCK)

    def error(weight: float) -> float:
        nonlocal start
        f = objective(weight * 7 / 8, 1 - held)
        start = solve(f, start, stop=STOP, bounds=bounds, max_iter=60).x
        return float(objective(weight, held).terms[0](start.double()))

    return least_error(error, guess)
