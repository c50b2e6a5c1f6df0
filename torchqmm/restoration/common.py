"""What the restoration tasks share: their input, their regularizer and their result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..operators.shapes import per_axis
from ..solvers.result import Result
from ..solvers.stopping import OuterRule
from .strength import STOP

MARGIN = 16  # Beyond this many pixels, a tile's edge leaves no trace.


@dataclass(frozen=True, repr=False)
class Restored(Result):
    """A `Result` that also says what was chosen.

    A picture larger than 512² is solved in overlapping tiles. `objective` is then their sum, and
    `history` is that of the tile that took longest.

    Attributes:
        noise: The estimated standard deviation of the noise; zero for inpainting.
        weight: Of the regularizer, beside a plain sum of squared residuals.
        scale: Of the regularizer's potential.
        learnt: Whether that is the learnt prior.
        channels: If they were restored one by one, the result of each. The three figures are
            then the means of theirs.
    """

    noise: float
    weight: float
    scale: float
    learnt: bool = field(default=False, kw_only=True)
    channels: tuple["Restored", ...] = field(default=(), kw_only=True)


Spacing = tuple[float, ...] | None
"""Of a volume's voxels, over the least. `None` stands for a picture."""


def spacing_of(image: Tensor, given: Sequence[float] | None, volume: bool | None = None) -> Spacing:
    """Unless the task knows whether it is a `volume`, the image's shape and its slices tell."""
    if given is not None:
        volume = len(given) != 2
    elif volume is None:
        volume = image.ndim == 4 or (
            image.ndim == 3 and min(image.shape) > 4 and _is_continuous(image)
        )
    steps = per_axis(1 if given is None else given, 2 + volume, "spacing")
    if not volume and steps[0] != steps[1]:
        raise ValueError(f"a picture's pixels must be square, not {steps}")
    return tuple(step / min(steps) for step in steps) if volume else None


def _is_continuous(stack: Tensor) -> bool:
    """Whether neighbouring slices are more alike than distant ones."""
    pooled = avg_pool2d(stack.detach().nan_to_num(0, 0, 0), 4, ceil_mode=True)
    far = pooled - pooled.roll(len(pooled) // 2, 0)
    return bool(pooled.diff(dim=0).square().mean() <= 0.6 * far.square().mean())


def by_channel(image: Tensor, spacing: Spacing, strength: float) -> Tensor:
    """The image with an axis of channels first, once it is found sound."""
    axes = 2 if spacing is None else 3
    if image.ndim - axes not in (0, 1) or min(image.shape[-2:]) < 5:
        names = "slices, " * (axes == 3) + "rows, columns"
        raise ValueError(
            f"an image is ({names}) or (channels, {names}), of at least 5 × 5 pixels, "
            f"not {tuple(image.shape)}; if its channels come last, use permute(2, 0, 1)"
        )
    if not 0 < strength < math.inf:
        raise ValueError(f"strength must be a positive number, not {strength}")
    if not image.isfinite().all():
        raise ValueError("the image holds NaN or infinite values: mark them missing, and inpaint")
    return image.detach().reshape(-1, *image.shape[-axes:])


def median_of(y: Tensor) -> float:
    """It is taken out for the solver, since it would only cost precision."""
    return float(y[..., ::4, ::4].median())


def stopping(options: dict[str, Any], stop: OuterRule = STOP) -> dict[str, Any]:
    return options | {"stop": options.get("stop") or stop}


def restored(result: Result, x: Tensor, *chosen: float, learnt: bool) -> Restored:
    run = result.objective, result.statuses, result.history
    return Restored(x, *run, *chosen, remaining=result.remaining, learnt=learnt)
