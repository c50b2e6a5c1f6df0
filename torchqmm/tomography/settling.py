"""When an image is done: once further iterations would no longer change it for the eye.

There are two rules. Both measure a step against the noise that the data would give a pixel if its
neighbours were known. The brief one also limits the share of the objective that a step gains. The
strict one, for problems that converge slowly, limits the share that is estimated to be left.
`scripts/reproductions/stopping.py` measures what they cost.
"""

import math

import numpy as np
from torch import Tensor

from ..operators.base import LinearOperator
from ..solvers.stopping import Unchanging
from ..storage.vectors import Vector, layers_of
from .filtering import OFFSET
from .geometry import Geometry
from .projector import Projector, has_fbp
from .scan_geometry import gaps_between
from .sinograms import quantile, sample_of
from .surroundings import distances

_VISIBLE, _GAIN = 0.06, 1.3e-3  # The brief rule's limits on a step, and on its gain.
_STRICTLY_VISIBLE, _GAP = 0.005, 1e-3  # The strict rule's, on a step and on what is left.
# With under so many views to a bin, the steps shrink long before the end. The brief rule's limits
# fall with this power of the shortage.
_ENOUGH_VIEWS, _POWER = 1.4, 1.5
_FEWEST, _GROWTH = 5, 0.4  # It takes about so many iterations, times this power of the slowness.
_SMALL = 1 << 16  # Pixels or voxels.
# Rays are starved if this share of them, in so many rows, has under this share of the mean weight.
_DARKEST, _ROWS, _STARVED = 0.01, 16, 0.1
_LEVEL = math.radians(10)  # Rays that are tilted further are those of a laminography.
_WEDGE = math.radians(2)  # A wider gap between views is a missing wedge, unless all are so wide.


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
    little of how far it has to go: if the views leave out a wedge or follow a helix, or if metal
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
    if not _measures_every_line(A.geometry, sources):
        return None
    return max(1.0, _ENOUGH_VIEWS * A.geometry.n_bins / len(sources)) ** _POWER


def usual_iterations(slowness: float) -> int:
    """How many the brief rule takes, roughly."""
    return round(_FEWEST * slowness**_GROWTH)


def _are_starved(weights: Tensor) -> bool:
    known = (some := sample_of(weights))[some > 0]
    return not len(known) or bool(quantile(known, _DARKEST) < _STARVED * known.mean())


def _measures_every_line(geometry: Geometry, sources: np.ndarray) -> bool:
    """Whether the views from those sources leave out no wedge of the lines across the axis.

    That takes a full turn; or, with a centred detector, half a turn and the fan's angle.
    """
    if np.abs(sources[0, 2:]).sum() > math.sin(_LEVEL) * np.linalg.norm(sources[0]):
        return False
    angles, slack = (
        np.arctan2(sources[:, 1], sources[:, 0]),
        max(_WEDGE, 3 * math.pi / len(sources)),
    )
    missing, widest = (gaps_between(angles, period).max() for period in (2 * math.pi, math.pi))
    if missing <= slack:
        return True
    short, long = sorted(distances(geometry)[[0, -1]].tolist())
    fan = 2 * math.asin(min(1, long / np.hypot(*sources[0, :2]))) if geometry.divergent else 0
    is_centred = short >= OFFSET * long
    return is_centred and widest <= slack and missing + fan <= math.pi + slack
