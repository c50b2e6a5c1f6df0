"""Estimate the decrease that is still to come from those that a run has had."""

import numpy as np

_FEWEST_PRODUCTS, _WINDOW = 3, 1 / 8  # A window is this share of the run, and never shorter.
_LEAST_SHARE = 0.1  # However fast the decreases fell, this much of the last window's may be left.


def remaining(decreases: np.ndarray, promises: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The larger of two estimates. It is infinite while the decreases are few, or do not shrink.

    One carries on the decay from the last window of iterations but one to the last. The other
    scales what a Jacobi step promises now by how far its promises have fallen short. The arguments
    are `(iterations, items)`, for items that have run equally long.

    Args:
        decreases: What each iteration took off the objective.
        promises: ∇fᵀ D⁻¹ ∇f before the first of those iterations, and after each.
        products: How many directions each took.
    """
    if not len(decreases):
        return np.where(promises[-1] == 0, 0.0, np.inf)
    spent = np.maximum(products[::-1], 1).cumsum(0)
    width = 1 + (spent < np.maximum(_FEWEST_PRODUCTS, _WINDOW * spent[-1])).sum(0)
    ends = np.minimum([width, 2 * width], len(decreases)) - 1
    one, both = np.take_along_axis(decreases[::-1].cumsum(0), ends, 0)
    last, earlier = np.abs(one), both - one
    with np.errstate(all="ignore"):
        decay = last * np.maximum(_LEAST_SHARE, last / (earlier - last))
        left = np.fmax(decay, shortfall(decreases, promises) * promises[-1])
    shrinks = (2 * width <= len(decreases)) & (last < earlier)
    return np.where(promises[-1] == 0, 0.0, np.where(shrinks, left, np.inf))


def shortfall(decreases: np.ndarray, promises: np.ndarray) -> np.ndarray:
    """In the later half of the run, the most that was gained after a promise, over that promise.

    It measures the condition number, as far as the run has met it.
    """
    count = (len(decreases) + 1) // 2
    gained, promised = decreases[::-1][:count].cumsum(0), promises[-2::-1][:count]
    ratios = np.divide(gained, promised, out=np.zeros_like(gained), where=promised > 0)
    return ratios.max(0, initial=0.5)
