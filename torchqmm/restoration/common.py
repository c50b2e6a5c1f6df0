"""What the restoration tasks share: their input, their regularizer and their result."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..objectives.potentials.base import Potential
from ..objectives.terms import Term
from ..operators.base import LinearOperator
from ..operators.channels import Channels
from ..operators.framelet import Framelet
from ..operators.patch_dst import PatchDST
from ..operators.shapes import Shape
from ..solvers.result import Result
from ..solvers.stopping import OuterRule
from ..tensors import as_floats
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
    """

    noise: float
    weight: float
    scale: float


def centred(image: Tensor, strength: float) -> tuple[Tensor, float]:
    """The image less its median, which would only cost precision, and that median."""
    if image.ndim not in (2, 3) or min(image.shape[-2:]) < 5:
        raise ValueError(
            "an image is (rows, columns) or (channels, rows, columns), of at least 5 × 5 pixels, "
            f"not {tuple(image.shape)}; if its channels come last, use permute(2, 0, 1)"
        )
    if not 0 < strength < math.inf:
        raise ValueError(f"strength must be a positive number, not {strength}")
    if not image.isfinite().all():
        raise ValueError("the image holds NaN or infinite values: mark them missing, and inpaint")
    y = image.detach().reshape(-1, *image.shape[-2:])
    return y - (level := float(y[:, ::4, ::4].median())), level


def prior(shape: Shape, transform: Tensor | None, potential: Potential, weight: float) -> Term:
    """Sparse framelet or patch coefficients. Channels share each norm, and so their edges."""
    bands: LinearOperator = Framelet(shape[1:], levels=1)
    if transform is not None:
        patch, contrasts = (
            math.isqrt(len(transform)),
            as_floats(transform, "transform").detach().clone(),
        )
        contrasts[:, 0] = 0  # A patch's mean costs nothing.
        bands = PatchDST(shape[1:], patch, max(1, patch // 4), contrasts)
        weight /= 8  # About the framelet's strength, since each pixel is in 16 patches.
    return Term(Channels(bands, shape[0]), None, potential, weight, group_dims=int(shape[0] > 1))


def for_tiles(options: dict[str, Any], stop: OuterRule = STOP) -> dict[str, Any]:
    if refused := {"bounds", "checkpoint"} & {k for k, v in options.items() if v is not None}:
        raise ValueError(f"pictures are restored in tiles, which take no {refused.pop()}")
    return {"stop": stop, **{k: v for k, v in options.items() if v is not None}, "progress": False}


def restored(result: Result, x: Tensor, *chosen: float) -> Restored:
    return Restored(
        x, result.objective, result.statuses, result.history, *chosen, remaining=result.remaining
    )
