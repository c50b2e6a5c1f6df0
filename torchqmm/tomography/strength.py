"""Objectives for CT with nothing to tune."""

import functools
import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..objectives.learnt import Prior
from ..objectives.slab_point import SlabObjective, sum_of_terms
from ..objectives.terms import Objective, Term
from ..operators.base import LinearOperator
from ..progress import Phase
from ..solvers.bounds import Bounds
from ..solvers.selection import estimate_noise, least_error
from ..solvers.solve import solve
from ..storage.vectors import SlabVector, Vector
from ..tensors import takes_arrays
from . import counts
from .held_out import HeldOut
from .presets import Preset, Tuning, least_squares, preset_named, total_variation
from .settling import slowness_of, until_settled
from .windows import Windows

_USUAL_SOLVES = 4  # For the progress bar.
_MODEL_ERRS = 3  # A residual of so many times the noise is put down to the model.
# Weights, over the model's error: one that noise never calls for, and a usual best one.
_FOOLED, _USUAL = 0.7, 2.5


@dataclass(frozen=True)
class Strength:
    """What `choose_strength` found. All of it scales with the data's units.

    Attributes:
        weight: The weight of total variation.
        noise: The standard deviation of data of weight one.
        stiffness: The mean diagonal of AᵀWA. `weight / stiffness` is a contrast in the image.
        counted: Whether the weights are counts, and so low that their likelihood is the data term.
    """

    weight: float
    noise: float
    stiffness: float
    counted: bool = field(default=False, kw_only=True, repr=False)

    def objective(
        self,
        operator: LinearOperator,
        sinogram: Tensor,
        weights: Tensor | None = None,
        preset: str = "edges",
        strength: float = 1.0,
        *,
        prior: Prior | None = None,
    ) -> Objective:
        """A data term and a regularizer, `strength` times what was chosen.

        `"edges"` is smoothed total variation. `"sharp"` is the smoothed square root, reached by
        continuation; it suits only edges that follow the pixel grid. `"robust"` is `"edges"` with
        a Huber data term. `"learnt"` is a `Learnt` term with that `prior`, and some total
        variation; it keeps textures. It is not convex, so start it from FBP.
        """
        chosen = preset_named(preset)
        f = preset_objective(self, Windows(operator), sinogram, weights, chosen, strength, prior)
        assert isinstance(f, Objective)
        return f


def preset_objective(
    found: Strength,
    A: Windows,
    sinogram: Vector,
    weights: Vector | None,
    preset: Preset,
    multiplier: float,
    prior: Prior | None,
) -> Objective | SlabObjective:
    """`Strength.objective`, for data in any storage."""
    if preset.segmenter is not None or not preset.iterative:
        raise ValueError("that preset is no sum of terms: choose another, or use `reconstruct`")
    if not 0 < multiplier < math.inf:
        raise ValueError(f"the strength must be a positive number, not {multiplier}")
    voxel = getattr(A.operator, "pixel_size", (1.0,))
    spacing = [size / voxel[-1] for size in voxel]
    tuning = Tuning(found.weight, found.noise, found.stiffness, multiplier, spacing, prior)
    regularizer = functools.partial(preset.regularizer, tuning)
    if found.counted and preset.data_term is least_squares and weights is not None:
        blank = counts.blank_of(sinogram, weights, found.noise, -len(A.operator.out_shape))
        counted = weights if isinstance(blank, SlabVector) else weights.expand_as(blank)
        return sum_of_terms(A, counts.likelihood, (counted, blank), regularizer)

    def data_term(operator: LinearOperator, data: Tensor, weights: Tensor | float) -> Term:
        return preset.data_term(operator, data, weights, found.noise)

    return sum_of_terms(A, data_term, (sinogram, 1.0 if weights is None else weights), regularizer)


def guessed(noise: float, stiffness: float) -> Strength:
    """A strength from the noise alone, which is seldom far from the best one."""
    return Strength(1.5 * noise * math.sqrt(stiffness), noise, stiffness)


def pixel_noise(strength: Strength) -> float:
    """The noise that the data would give a pixel if its neighbours were known."""
    return strength.noise / math.sqrt(strength.stiffness)


@takes_arrays("sinogram", "weights")
def choose_strength(
    operator: LinearOperator,
    sinogram: Tensor,
    weights: Tensor | None = None,
    *,
    preset: str = "edges",
    bounds: Bounds | None = (0, None),
    counted: bool = False,
) -> Strength:
    """The strength whose reconstruction best predicts views that it was not given.

    The prediction error is weighted by the ramp filter, which makes it, up to a constant, the
    squared error of the image. The search starts from an estimate of the noise.

    Where the model errs by more than the noise, the error's fine part takes the noise's place. It
    also sets a floor: neighbouring and opposite views share such an error, so that speckle which
    imitates it predicts them well.

    Args:
        operator: A projector, or any operator whose output is `(views, ..., bins)`.
        sinogram: Line integrals, with no batch dimensions.
        weights: Inverse variances, up to a factor. Data of weight zero have no effect.
        preset: The objective that the strength is meant for.
        bounds: The bounds that it will be solved with.
        counted: Whether the weights are counts of photons, up to a factor. If those are few, the
            objective then has their likelihood in place of least squares.
    """
    if sinogram.shape != operator.out_shape:
        raise ValueError(
            f"the sinogram must have the shape {operator.out_shape}, not {tuple(sinogram.shape)}"
        )
    weights = (
        torch.ones_like(sinogram) if weights is None else weights.to(sinogram).expand_as(sinogram)
    )
    sinogram = torch.where(weights > 0, sinogram, 0).detach()
    live = weights.flatten(1).any(1).nonzero()[:, 0]
    if not len(live):
        raise ValueError("all the data have weight zero")
    size = float((weights * sinogram**2).sum() / weights.count_nonzero()) ** 0.5
    noise = max(estimate_noise(sinogram, weights), 1e-4 * size) or 1.0
    diagonal = operator.rough_gram_diagonal(weights)
    stiffness = float(diagonal[diagonal > 0].mean())
    guess = guessed(noise, stiffness).weight
    robust = preset_named(preset).data_term is not least_squares
    counted = counted and not robust and counts.are_few(weights, noise)
    if len(live) < 4 or size == 0:
        return Strength(guess, noise, stiffness, counted=counted)

    held, measured_noise = HeldOut(weights), noise
    training, kept, slowness = held.training, held.kept, slowness_of(operator, weights)
    # The weight is that of total variation, whatever regularizer it then sets.
    plain = replace(preset_named(preset), regularizer=total_variation, segmenter=None)
    images: dict[float, Tensor] = {}
    unfitted: dict[float, float] = {}

    @functools.cache
    def error(weight: float) -> float:
        tried = Strength(weight * kept, noise, stiffness * kept, counted=counted)
        f = preset_objective(tried, Windows(operator), sinogram, training, plain, 1.0, None)
        assert isinstance(f, Objective)
        nearest = min(images, key=lambda other: abs(math.log(other / weight)), default=None)
        if nearest is None:
            start = held.start(operator, sinogram, weight / stiffness, bounds)
        else:
            start = images[nearest]
        stop = until_settled(pixel_noise(tried), 1e-3, None if counted else slowness, 2)
        images[weight] = solve(f, start, stop=stop, bounds=bounds, max_iter=40).x
        phase.advance(max(1, _USUAL_SOLVES - len(images)))
        residual = (operator(images[weight]) - sinogram) * weights.sqrt()
        if robust:
            residual = residual.clamp(-4 * noise, 4 * noise)
        unfitted[weight] = _beyond_noise(residual[~held.views], training[~held.views] > 0)
        return float(held.errors(residual, measured_noise).sum())

    # With very few views, leaving some out makes the error favour too little smoothing.
    undersampling = math.pi * operator.in_shape[-1] / len(live)
    slack = min(0.1, (undersampling / 70) ** 2)
    with torch.no_grad(), Phase("choosing the strength", _USUAL_SOLVES) as phase:
        error(guess)
        if unfitted[guess] > _MODEL_ERRS * noise:
            noise, guess, counted = unfitted[guess], guess * unfitted[guess] / noise, False
        weight, _ = least_error(error, guess, slack)
    floor = unfitted[min(unfitted, key=lambda other: abs(math.log(other / weight)))]
    floor *= math.sqrt(stiffness)
    weight = _USUAL * floor if weight < _FOOLED * floor else weight
    return Strength(weight, noise, stiffness, counted=counted)


def _beyond_noise(residual: Tensor, known: Tensor) -> float:
    """The rms of a residual's fine part, less what an even noise of its median size explains.

    A model errs mostly along the object's edges.
    """
    steps = residual.diff()[known[..., 1:] & known[..., :-1]].abs()
    if not len(steps):
        return 0.0
    return math.sqrt(max(0, float(steps.square().mean() - (steps.median() / 0.6745) ** 2)) / 2)
