"""Objectives for CT with nothing to tune."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..objectives.learnt import Prior
from ..objectives.terms import Objective, Term
from ..operators.base import LinearOperator
from ..progress import Phase
from ..solvers.bounds import Bounds
from ..solvers.selection import estimate_noise, least_error
from ..solvers.solve import solve
from ..solvers.stopping import Unchanging
from ..tensors import takes_arrays
from . import counts
from .presets import Tuning, least_squares, preset_named

_HELD_OUT = 7  # One view in so many. Odd, so that opposite views are seldom both held out.
_ENOUGH_RAYS = 6000
_VISIBLE = 0.005  # Of the noise that the data would give a pixel if its neighbours were known.
_USUAL_TRIALS = 4
_MODEL_ERRS = 3  # Times the noise.
# Weights, over the model's error: one that noise never calls for, and a usual best one.
_FOOLED, _USUAL = 0.7, 2.5


@dataclass(frozen=True)
class Strength:
    """What `choose_strength` found. All of it scales with the data's units.

    Attributes:
        weight: Of total variation.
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
        sizes = getattr(operator, "pixel_size", (1.0,))
        smoothness = self._regularizer(operator.in_shape, sizes, preset, strength, prior)
        return self._fit(operator, sinogram, weights, preset) + smoothness

    def _fit(
        self, operator: LinearOperator, data: Tensor | None, weights: Tensor | None, preset: str
    ) -> Term:
        chosen = preset_named(preset)
        if (
            self.counted
            and chosen.data_term is least_squares
            and data is not None
            and weights is not None
        ):
            return counts.likelihood(operator, data, weights, self.noise)
        return chosen.data_term(operator, data, 1.0 if weights is None else weights, self.noise)  # type: ignore[arg-type]

    def _regularizer(
        self,
        shape: Sequence[int],
        voxel: Sequence[float],
        preset: str,
        strength: float,
        prior: Prior | None,
    ) -> Objective:
        if preset_named(preset).segmenter or not 0 < strength < math.inf:
            raise ValueError(
                f"need a preset that is an objective, and a positive strength, "
                f"not {preset!r} and {strength}"
            )
        spacing = [size / voxel[-1] for size in voxel]
        tuning = Tuning(self.weight, self.noise, self.stiffness, strength, spacing, prior)
        return preset_named(preset).regularizer(tuning, tuple(shape))


def guessed(noise: float, stiffness: float) -> Strength:
    """From the noise alone."""
    return Strength(1.5 * noise * math.sqrt(stiffness), noise, stiffness)


def until_settled(strength: Strength, tolerance: float, coarseness: float = 1.0) -> Unchanging:
    """The rule that stops once the image no longer changes, against its noise."""
    visible = coarseness * _VISIBLE * strength.noise / math.sqrt(strength.stiffness)
    return Unchanging(tolerance, visible, coarseness * 1e-3)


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
    diagonal = operator.gram_diagonal(weights)
    stiffness = float(diagonal[diagonal > 0].mean())
    guess = guessed(noise, stiffness).weight
    counted = counted and preset != "robust" and counts.are_few(weights, noise)
    if len(live) < 4 or size == 0:
        return Strength(guess, noise, stiffness, counted=counted)

    # With few views, one fold says too little; further ones are solved beside it, as a batch.
    period = min(_HELD_OUT, len(live))
    folds = min(period, math.ceil(_ENOUGH_RAYS * period / weights.count_nonzero().item()))
    held = torch.zeros(folds, len(weights), dtype=torch.bool, device=weights.device)
    for fold in range(folds):
        held[fold, live[(3 + fold * period // folds) % period :: period]] = True
    training = weights * ~held.view(*held.shape, *[1] * (weights.ndim - 1))
    kept = 1 - 1 / period
    # The finest detail is rolled off: there the projector's model errs more than the image does.
    frequency = torch.linspace(0, 1, sinogram.shape[-1] + 1, device=sinogram.device)
    ramp = frequency * (frequency * math.pi / 2).cos() ** 2
    from_noise = noise**2 * (weights - training).count_nonzero() * ramp.sum()
    images: dict[float, Tensor] = {}
    unfitted: dict[float, float] = {}

    @functools.cache
    def error(weight: float) -> float:
        trial = Strength(weight * kept, noise, stiffness * kept, counted=counted)
        f = trial.objective(
            operator, sinogram, training, "robust" if preset == "robust" else "edges"
        )
        nearest = min(images, key=lambda other: abs(math.log(other / weight)), default=None)
        start = None if nearest is None else images[nearest]
        images[weight] = solve(
            f, start, stop=until_settled(trial, 1e-3, 2), bounds=bounds, max_iter=40
        ).x
        phase.advance(max(1, _USUAL_TRIALS - len(images)))
        residual = (operator(images[weight]) - sinogram) * weights.sqrt()
        if preset == "robust":
            residual = residual.clamp(-4 * noise, 4 * noise)
        unfitted[weight] = _beyond_noise(residual[~held], training[~held] > 0)
        residual = residual[held]
        spectrum = torch.fft.rfft(residual.double(), 2 * residual.shape[-1]).abs() ** 2
        return float((spectrum * ramp).sum() - from_noise)

    # With very few views, leaving some out makes the error favour too little smoothing.
    undersampling = math.pi * operator.in_shape[-1] / len(live)
    slack = min(0.1, (undersampling / 70) ** 2)
    with torch.no_grad(), Phase("choosing the strength", _USUAL_TRIALS) as phase:
        error(guess)
        if unfitted[guess] > _MODEL_ERRS * noise:
            noise, guess, counted = unfitted[guess], guess * unfitted[guess] / noise, False
        weight, _ = least_error(error, guess, slack)
    floor = unfitted[min(unfitted, key=lambda tried: abs(math.log(tried / weight)))]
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
