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
_ALIKE = 0.6  # In a volume, neighbouring slices differ by under this share of what far ones do.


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
"""The sides of a volume's voxels, divided by the shortest. `None` stands for a picture."""


def spacing_of(image: Tensor, given: Sequence[float] | None, volume: bool | None = None) -> Spacing:
    """The image's spacing. If `volume` is `None`, its shape and slices tell whether it is one."""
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
    return bool(pooled.diff(dim=0).square().mean() <= _ALIKE * far.square().mean())


def by_channel(image: Tensor, spacing: Spacing, strength: float) -> Tensor:
    """Check the image and the strength, and return the image with an axis of channels first."""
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
    """The image's typical level. It is subtracted before solving, since it only costs precision."""
    return float(y[..., ::4, ::4].median())


def stopping(options: dict[str, Any], stop: OuterRule = STOP) -> dict[str, Any]:
    """The options, with `stop` as the stopping rule unless they name one."""
    return options | {"stop": options.get("stop") or stop}


def restored(result: Result, x: Tensor, *chosen: float, learnt: bool) -> Restored:
    """The result with `x` as its image, and with the `chosen` noise, weight and scale."""
    run = result.objective, result.statuses, result.history
    return Restored(x, *run, *chosen, remaining=result.remaining, learnt=learnt)
