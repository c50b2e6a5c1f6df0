"""Estimate the decrease that is still to come from those that a run has had."""

import numpy as np

_FEWEST_PRODUCTS, _WINDOW = 3, 1 / 8  # A window is this share of the run, and never shorter.
_LEAST_SHARE = 0.1  # However fast the decreases fell, this much of the last window's may be left.


def remaining(decreases: np.ndarray, promises: np.ndarray, products: np.ndarray) -> float:
    """The larger of two estimates. It is infinite while the decreases are few, or do not shrink.

    One carries on the decay from the last window of iterations but one to the last. The other
    scales what a Jacobi step promises now by how far its promises have fallen short.

    Args:
        decreases: What each iteration took off the objective.
        promises: ∇fᵀ D⁻¹ ∇f before the first of those iterations, and after each.
        products: How many directions each took.
    """
    if promises[-1] == 0:
        return 0.0
    spent = np.maximum(products[::-1], 1).cumsum()
    width = 1 + int(spent.searchsorted(max(_FEWEST_PRODUCTS, _WINDOW * spent[-1:].sum())))
    if len(decreases) < 2 * width:
        return np.inf
    last, earlier = abs(decreases[-width:].sum()), decreases[-2 * width : -width].sum()
    if not last < earlier:
        return np.inf
    decay = last * max(_LEAST_SHARE, last / (earlier - last))
    return float(max(decay, shortfall(decreases, promises) * promises[-1]))


def shortfall(decreases: np.ndarray, promises: np.ndarray) -> float:
    """In the later half of the run, the most that was gained after a promise, over that promise.

    It measures the condition number, as far as the run has met it.
    """
    count = (len(decreases) + 1) // 2
    gained, promised = decreases[::-1][:count].cumsum(), promises[-2::-1][:count]
    known = promised > 0
    return float(np.max(gained[known] / promised[known], initial=0.5))
