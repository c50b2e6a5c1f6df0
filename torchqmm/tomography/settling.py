"""When an image is done: once further iterations would no longer change it for the eye."""

import math

import numpy as np
from torch import Tensor

from ..operators.base import LinearOperator
from ..solvers.stopping import Unchanging
from ..storage.vectors import Vector, layers_of
from .projector import Projector, has_fbp
from .sinograms import quantile, sample_of

# Both rules measure a step against the noise that the data would give a pixel if its neighbours
# were known. The brief one also bounds the share of the objective that a step gains, and the strict
# one the share that is estimated to be left. `scripts/reproductions/stopping.py` tests them.
_VISIBLE, _GAIN = 0.06, 1.3e-3
_STRICTLY_VISIBLE, _GAP = 0.005, 1e-3
# With fewer views than this share of the image's width, the steps shrink long before the end.
_ENOUGH_VIEWS, _POWER = 1.4, 1.5
# Rays are starved if this share of them, in so many rows, has under this share of the mean weight.
_DARKEST, _ROWS, _STARVED = 0.01, 16, 0.1
_SMALL = 1 << 16  # Pixels or voxels.
_WEDGE = math.radians(10)  # A wider gap between views is a missing wedge, unless all are so wide.


def until_settled(
    noise: float, tolerance: float, slowness: float | None, coarseness: float = 1.0
) -> Unchanging:
    """The rule that stops once the image no longer changes.

    Args:
        noise: That of a pixel whose neighbours are known.
        tolerance: That of `Stationarity`, which stops the run too.
        slowness: What `slowness_of` gave, if the objective is convex. `None` gives the strict rule.
        coarseness: A factor on the steps that count as invisible.
    """
    if slowness is None:
        return Unchanging(tolerance, coarseness * _STRICTLY_VISIBLE * noise, gap=coarseness * _GAP)
    return Unchanging(tolerance, coarseness * _VISIBLE * noise / slowness, gain=_GAIN / slowness)


def slowness_of(A: LinearOperator, weights: Vector | None) -> float | None:
    """How many times smaller the steps must become than with enough views.

    It is `None` where some of the image is left to the regularizer, and creeps in steps that say
    little of how far it has to go: if the views do not circle the object in a plane, or if metal
    starves some rays. It is also `None` for an image so small that its iterations hardly count.
    """
    if not (has_fbp(A) and isinstance(A, Projector)) or math.prod(A.in_shape) <= _SMALL:
        return None
    sources = A.geometry.view_vectors()[:, 0].cpu().numpy()
    if weights is not None:
        if len(weights.shape) == 3:
            rows = range(weights.shape[1])
            weights = layers_of(weights, rows[:: len(rows) // _ROWS + 1], 1)
        if _are_starved(weights.detach()):
            return None
        sources = sources[weights.flatten(1).any(1).cpu().numpy()]
    if not _circle_the_object(sources):
        return None
    return max(1.0, _ENOUGH_VIEWS * A.geometry.n_bins / len(sources)) ** _POWER


def usual_iterations(slowness: float) -> int:
    """How many the brief rule takes, roughly."""
    return round(5 * slowness**0.4)


def _are_starved(weights: Tensor) -> bool:
    known = (some := sample_of(weights))[some > 0]
    return not len(known) or bool(quantile(known, _DARKEST) < _STARVED * known.mean())


def _circle_the_object(sources: np.ndarray) -> bool:
    """Whether they leave no wedge out, and are not tilted as in a laminography."""
    if np.abs(sources[0, 2:]).sum() > math.sin(_WEDGE) * np.linalg.norm(sources[0]):
        return False
    angles = np.sort(np.arctan2(sources[:, 1], sources[:, 0]) % math.pi)
    widest = np.diff(angles, append=angles[0] + math.pi).max()
    return widest <= max(_WEDGE, 3 * math.pi / len(angles))
