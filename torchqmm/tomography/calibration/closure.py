"""Find whether a scan's last view leads on to its first, as after a whole or a half turn.

A half turn measures no ray twice, so an image can be made to fit nearly any span. Its ends
show the true one. The test is our own.
"""

import math

import numpy as np
import scipy.optimize

from ..scan_geometry import ScanGeometry

_CLOSED = 2.0  # Ends that meet differ by at most this many times what neighbouring views do.
_CLEAR = 2.5  # The stated span must predict a difference this many times that between the ends.
_SAME_SPAN, _NEAR_SPAN = 0.03, 0.25  # Spans are the same, or near, within these shares.
_MOST_GROWTH = 0.15  # A sample that changes by a larger share does not keep its shape.


def closed_span(lines: np.ndarray, span: float) -> int | None:
    """180 or 360, if the views close after so many degrees and not after `span`.

    `lines` are smoothed, `(views, bins)`, and in the order in which they were taken.
    """
    count = len(lines)
    ends = {360: _distance(lines[-1], lines[0]), 180: _distance(lines[-1], lines[0, ::-1])}
    closed = min(ends, key=ends.__getitem__)
    if abs(span / closed - 1) < _SAME_SPAN or ends[closed] > _CLOSED * _step(lines):
        return None
    if abs(span / (540 - closed) - 1) < _SAME_SPAN:
        # A round object on the axis looks the same in all views, and so closes after any span.
        farthest = max(_distance(lines[0], lines[count * k // 8]) for k in range(1, 5))
        is_clear = min(farthest, ends[540 - closed]) > _CLEAR * ends[closed]
        return closed if is_clear and farthest > _CLEAR * _step(lines) else None
    if abs(span / closed - 1) > _NEAR_SPAN:
        return None
    gap = max(2, round(count * abs(closed / span - 1)))
    apart = [_distance(lines[0], lines[gap]), _distance(lines[-1], lines[-1 - gap])]
    # The views of a symmetric object would go on matching, inwards from the ends.
    apart.append(_distance(lines[-1 - gap], lines[gap, :: 1 if closed == 360 else -1]))
    return closed if min(sum(apart[:2]) / 2, apart[2]) > _CLEAR * ends[closed] else None


def confirms(lines: np.ndarray, span: float) -> bool:
    """Whether the span is a whole turn, and the last view leads on to the first.

    The view half way must not do so too. They are compared in place, since a round object off
    the axis differs only by where it is.
    """
    last, half_way = (float(np.var(lines[k] - lines[0])) for k in (-1, len(lines) // 2))
    steps = np.diff(lines[:4], axis=0).var(1).mean()
    is_closed = last < _CLOSED * steps and half_way > _CLEAR * last
    return bool(is_closed and abs(span / 360 - 1) < _SAME_SPAN)


def growth(lines: np.ndarray, geometry: ScanGeometry) -> float:
    """By what share the object grew, if its last view is the first at another size; or else zero.

    `lines` are smoothed, and in the order in which they were taken.
    """
    step, span = np.median(np.diff(geometry.angles)), np.ptp(geometry.angles)
    is_half = not geometry.source_origin and abs(span + step - math.pi) < 1.5 * step
    if geometry.laminography or not (is_half or abs(span + step - 2 * math.pi) < 1.5 * step):
        return 0.0
    first, bins = lines[0, :: -1 if is_half else 1], np.arange(lines.shape[1])
    steps = _step(lines)
    if (apart := _distance(lines[-1], first)) < _CLEAR * steps:
        return 0.0

    def resized(change: float) -> float:
        grown = np.interp(bins.mean() + (bins - bins.mean()) / (1 + change), bins, first)
        return _distance(lines[-1], grown * lines[-1].sum() / grown.sum())

    bounds, options = (-_MOST_GROWTH, _MOST_GROWTH), {"xatol": 1e-3}
    best = scipy.optimize.minimize_scalar(resized, bounds=bounds, options=options)
    is_visible = abs(best.x) * len(bins) > 1
    return float(best.x) if is_visible and best.fun < min(apart / _CLEAR, _CLOSED * steps) else 0.0


def _step(lines: np.ndarray) -> float:
    """How much neighbouring views differ, near the scan's two ends."""
    return float(np.mean([_distance(lines[k], lines[k + 1]) for k in (0, 1, 2, -4, -3, -2)]))


def _distance(a: np.ndarray, b: np.ndarray) -> float:
    """The variance of the difference between two views, at the shift that makes it least."""
    bins = np.arange(len(a))

    def at(shift: float) -> float:
        return float(np.var(a - np.interp(bins + shift, bins, b)))

    step = max(1, len(a) // 200)
    best = min(range(-(len(a) // 4), len(a) // 4, step), key=at)
    return min(map(at, best + step * np.linspace(-1, 1, 21)))
