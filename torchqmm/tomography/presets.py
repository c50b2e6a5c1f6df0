"""The table of presets. Each is a data term and a regularizer that need no tuning."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from ..naming import named
from ..objectives.learnt import Learnt, Prior
from ..objectives.potentials.catalogue import Huber, SmoothedIdentity, SmoothedPower
from ..objectives.schedules import Geometric
from ..objectives.terms import Objective, Term
from ..operators.base import LinearOperator
from ..operators.gradient import Gradient
from ..operators.shapes import Shape
from ..solvers.result import Result
from .disc import reconstruct_disc

# Total variation is smoothed below this share of the contrast that it flattens.
_SMOOTHING = 0.03
# The learnt preset's constants were chosen on its training scans. It keeps this share of total
# variation, and gives the prior this weight, in units of the stiffness.
_VARIATION, _PRIOR_WEIGHT = 0.3, 2.0
# The noise that the prior is told of is this share of a geometric mean of a pixel's noise and
# total variation's contrast. In a volume it is a little higher, or faint spots would stay.
_PRIOR_NOISE, _IN_A_VOLUME = 0.36, 1.2


class Tuning(NamedTuple):
    """What a preset's regularizer is made from.

    Attributes:
        weight: The weight of total variation that was chosen from the scan.
        noise: The standard deviation of data of weight one.
        stiffness: The mean diagonal of AᵀWA.
        multiplier: The user's factor on the weight.
        spacing: The sizes of a voxel, over its width.
        prior: The user's weights for a learnt prior, if any.
    """

    weight: float
    noise: float
    stiffness: float
    multiplier: float
    spacing: float | list[float]
    prior: Prior | None

    @property
    def contrast(self) -> float:
        """Total variation flattens a single pixel of about this contrast."""
        return self.multiplier * self.weight / self.stiffness


def least_squares(A: LinearOperator, data: Tensor, weights: Tensor | float, noise: float) -> Term:
    return Term(A, data, weight=weights)


def huber(A: LinearOperator, data: Tensor, weights: Tensor | float, noise: float) -> Term:
    """Up to twice the noise this is least squares, and beyond that it grows linearly."""
    limit = 2 * noise
    return Term(A, data, Huber(limit), 2 * limit**2 * weights)


def total_variation(tuning: Tuning, shape: Shape, share: float = 1.0) -> Objective:
    potential = SmoothedIdentity(_SMOOTHING * tuning.contrast)
    weight = share * tuning.multiplier * tuning.weight
    return Term(Gradient(shape, tuning.spacing), None, potential, weight)


def square_root(tuning: Tuning, shape: Shape) -> Objective:
    """The gradient's smoothed square root, which is not convex and is reached by continuation.

    Its slope is that of total variation at three times the contrast.
    """
    scale = _SMOOTHING * tuning.contrast
    root = SmoothedPower(Geometric(100 * scale, scale, 15))
    weight = 2 * tuning.multiplier * tuning.weight * math.sqrt(3 * tuning.contrast)
    return Term(Gradient(shape, tuning.spacing), None, root, weight)


def learnt(tuning: Tuning, shape: Shape) -> Objective:
    """The chosen weight has a say in the prior's noise, since it knows of other errors too."""
    noise, contrast = tuning.noise / math.sqrt(tuning.stiffness), tuning.weight / tuning.stiffness
    level = _PRIOR_NOISE * tuning.multiplier**0.5 * noise**0.75 * contrast**0.25
    level *= _IN_A_VOLUME if len(shape) == 3 and shape[0] > 1 else 1
    weight = _PRIOR_WEIGHT * tuning.stiffness
    prior = Learnt(shape, level, weight, prior=tuning.prior, spacing=tuning.spacing)
    return prior + total_variation(tuning, shape, _VARIATION)


@dataclass(frozen=True)
class Preset:
    """A way to reconstruct that the user chooses by name.

    Attributes:
        summary: A few words for the command's help.
        regularizer: Makes the regularizer for an image, or a slab, of a given shape.
        data_term: Makes the data term from the projector, the sinogram, its weights and the noise.
            Where photons are few, their Poisson likelihood takes the place of `least_squares`.
        start: Whether the solver starts from the smoothed FBP, if there is one, or from zero.
        is_convex: Whether the objective is, so that a few iterations may be enough.
        takes_prior: Whether the user may give a learnt prior.
        takes_frames: Whether it solves a time series.
        iterations: How many it usually takes under the strict rule of `settling.py`, for a dry run
            and for the time left.
        segmenter: If given, this solves the whole problem in place of all the above, and its
            result is also written as a segmentation.
        iterative: If not, the image is the filtered backprojection, and nothing is solved.
    """

    summary: str
    regularizer: Callable[[Tuning, Shape], Objective] = total_variation
    data_term: Callable[[LinearOperator, Tensor, Tensor | float, float], Term] = least_squares
    start: Literal["fbp", "zero"] = "fbp"
    is_convex: bool = True
    takes_prior: bool = False
    takes_frames: bool = False
    iterations: int = 17
    segmenter: Callable[..., Result] | None = None
    iterative: bool = True


PRESETS = {
    "edges": Preset("total variation", takes_frames=True),
    "learnt": Preset("keeps textures", learnt, is_convex=False, takes_prior=True),
    "sharp": Preset(
        "for edges along the pixel grid", square_root, start="zero", is_convex=False, iterations=55
    ),
    "robust": Preset("for data with outliers", data_term=huber, takes_frames=True),
    "disc": Preset("a limited-angle scan of a disc with holes", segmenter=reconstruct_disc),
    "fbp": Preset(
        "filtered backprojection, with no iterations", takes_frames=True, iterative=False
    ),
}


def preset_named(name: str) -> Preset:
    if name not in PRESETS:
        raise ValueError(f"{named('preset')} is one of {', '.join(PRESETS)}; not {name!r}")
    return PRESETS[name]
