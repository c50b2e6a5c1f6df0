"""Steps along one direction where no curvature is known to be a bound.

The step is tried. If f lies above the parabola that led to it, the curvature is raised to where it
would not, and the shorter step of that parabola is tried in turn.
"""

import torch
from torch import Tensor

from ...kernels.algebra import steps
from ...kernels.algebra.vectors import ratio
from ...objectives.nonlinear_point import NonlinearPoint
from ...storage.vectors import chosen
from ..bounds import Box, limits_of
from .line import Step

SUFFICIENT = 1e-3  # A step must gain this share of what its slope promises.
_STEEP = 0.8  # If a step leaves more of the slope than this, a longer one is tried.
_SHORTEST, _LONGEST = 0.1, 4.0  # From one try to the next, the length changes by at most these.
_MOST_TRIES = 60


def search(point: NonlinearPoint, direction: Tensor, box: Box | None) -> Step:
    """Shorten the unit step until it lowers f. Without bounds, lengthen it while f is steep."""
    direction = chosen(direction.flatten(1).isfinite().all(1), direction, 0)
    images, slope = point.images(direction), point.dot(point.gradient, direction)

    def move(length: Tensor) -> NonlinearPoint:
        return point.moved(steps.move(point.x, length, direction, limits_of(box)), images, length)

    # The best length so far, which is zero until one has lowered f, and what is known of it.
    best, lowest, ideal = torch.zeros_like(slope), torch.zeros_like(slope), torch.ones_like(slope)
    length, going = torch.ones_like(slope), torch.ones_like(slope, dtype=torch.bool)
    may_extend = torch.full_like(going, box is None)
    for _ in range(_MOST_TRIES):
        there = move(tried := length.where(going, best))
        end_slope = there.slope(images)
        change = change_between(point, there, length * (slope + end_slope) / 2)
        good = going & (change <= lowest.minimum(SUFFICIENT * length * slope))
        # A fall without end is taken, so that the driver sees it and says so.
        good &= end_slope.isfinite() | (change == -torch.inf)
        secant = torch.where(end_slope > slope, slope / (slope - end_slope), _LONGEST)
        best, lowest = length.where(good, best), change.where(good, lowest)
        ideal = (length * secant.clamp(_SHORTEST, _LONGEST)).where(good, ideal)

        may_extend &= good
        longer = may_extend & (end_slope < _STEEP * slope) & change.isfinite()
        shorter = going & (best == 0) & (slope < 0)
        if not (going := longer | shorter).any():
            break
        curvature = 2 * (change - length * slope) / length**2
        raised = ratio(-slope, curvature).nan_to_num(0).clamp(_SHORTEST * length, length / 2)
        length = ideal.where(longer, raised)
    return Step(there if torch.equal(tried, best) else move(best), images, best, ideal)


def change_between(here: NonlinearPoint, there: NonlinearPoint, trapezoid: Tensor) -> Tensor:
    """How much f changes. Near the minimum only the slopes show that, by the `trapezoid` rule."""
    change = there.value - here.value
    return torch.where((change - trapezoid).abs() <= here.rounding, trapezoid, change)
