"""When an image is done: once further iterations would no longer change it for the eye."""

import math

import numpy as np

from ..solvers.stopping import Unchanging
from ..storage.vectors import Vector, layers_of
from .projector import Projector, has_fbp
from .thinning import middle
from .windows import Windows

# Both rules measure a step against the noise that the data would give a pixel if its neighbours
# were known. The brief one also bounds the share of the objective that a step gains, and the strict
# one the share that is estimated to be left. `scripts/reproductions/stopping.py` tests them.
_VISIBLE, _GAIN = 0.06, 1.3e-3
_STRICTLY_VISIBLE, _GAP = 0.005, 1e-3
# With fewer views than this share of the image's width, the steps shrink long before the end.
_ENOUGH_VIEWS, _POWER = 1.4, 1.5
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


def slowness_of(A: Windows, weights: Vector | None) -> float | None:
    """How many times smaller the steps must become than with enough views.

    It is `None` unless the views circle the object in a plane. Otherwise some of the image is left
    to the regularizer, and creeps in steps that say little of how far it has to go. It is also
    `None` for an image so small that its iterations are not worth saving.
    """
    projector = A.operator
    if not (has_fbp(projector) and isinstance(projector, Projector)):
        return None
    if math.prod(projector.in_shape) <= _SMALL:
        return None
    sources = projector.geometry.view_vectors()[:, 0].detach().numpy()
    if np.abs(sources[0, 2:]).sum() > math.sin(_WEDGE) * np.linalg.norm(sources[0]):
        return None  # It is a laminography.
    if weights is not None:
        sources = sources[_has_data(weights)]
    if not len(sources):
        return None
    angles = np.sort(np.arctan2(sources[:, 1], sources[:, 0]) % math.pi)
    if np.diff(angles, append=angles[0] + math.pi).max() > max(_WEDGE, 3 * math.pi / len(angles)):
        return None
    return max(1.0, _ENOUGH_VIEWS * projector.geometry.n_bins / len(angles)) ** _POWER


def usual_iterations(slowness: float) -> int:
    """How many the brief rule takes, roughly."""
    return round(5 * slowness**0.4)


def _has_data(weights: Vector) -> np.ndarray:
    """Which views have any in their middle rows."""
    if len(weights.shape) == 3:
        weights = layers_of(weights, range(weights.shape[1])[middle(weights.shape[1])], 1)
    return weights.flatten(1).any(1).cpu().numpy()
