"""Which of total variation and the learnt prior suits a scan better."""

import math
from dataclasses import replace

import torch

from ..objectives.learnt import Prior
from ..progress import Phase
from ..solvers.bounds import Bounds
from ..solvers.solve import solve
from .held_out import HeldOut
from .settling import slowness_of, until_settled
from .strength import Strength, pixel_noise
from .thinning import Part

_ITERATIONS = {"edges": 25, "learnt": 12}  # The second starts from the first one's image.
# A gain must be this share of the error, which includes the noise, and so many standard errors.
_CLEARLY, _BY_CHANCE = 0.02, 6


def better_prior(
    part: Part, strength: Strength, bounds: Bounds | None, prior: Prior | None
) -> tuple[str, float] | None:
    """The preset that predicts held-out views clearly better, and by what share of the error."""
    A, sinogram, weights = part
    held, sinogram = HeldOut(weights, 1), torch.where(weights > 0, sinogram, 0).detach()
    if held.views.sum() < _BY_CHANCE:
        return None
    kept = replace(
        strength, weight=held.kept * strength.weight, stiffness=held.kept * strength.stiffness
    )
    errors, stop = {}, until_settled(pixel_noise(kept), 1e-3, slowness_of(A, weights), 2)
    with torch.no_grad(), Phase("comparing the priors", len(_ITERATIONS)) as phase:
        image = held.start(A, sinogram, strength.weight / strength.stiffness, bounds)
        for preset, iterations in _ITERATIONS.items():
            f = kept.objective(A, sinogram, held.training, preset, prior=prior)
            image = solve(f, image, stop=stop, bounds=bounds, max_iter=iterations).x
            errors[preset] = held.errors((A(image) - sinogram) * weights.sqrt())
            phase.advance()
    better, worse = sorted(errors, key=lambda preset: float(errors[preset].sum()))
    gains, whole = errors[worse] - errors[better], float(errors[worse].sum())
    gain, chance = float(gains.sum()), _BY_CHANCE * float(gains.std()) * math.sqrt(len(gains))
    return (better, gain / whole) if gain > max(_CLEARLY * whole, chance) else None
