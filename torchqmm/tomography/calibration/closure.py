"""Whether a scan's last view leads on to its first, as after a whole or a half turn.

A half turn measures no ray twice, so an image can be made to fit nearly any span. Its ends tell.
"""

import numpy as np

_CLOSED = 2.0  # Times the difference between neighbouring views.
_CLEAR = 2.5  # Times that between the ends: what the stated span would have to leave.


def closed_span(lines: np.ndarray, span: float) -> int | None:
    """180 or 360, if smoothed `(views, bins)`, in the order taken, close so and not at `span`."""
    count = len(lines)
    steps = [_distance(lines[k], lines[k + 1]) for k in (0, 1, 2, -4, -3, -2)]
    ends = {360: _distance(lines[-1], lines[0]), 180: _distance(lines[-1], lines[0, ::-1])}
    closed = min(ends, key=ends.__getitem__)
    if abs(span / closed - 1) < 0.03 or ends[closed] > _CLOSED * np.mean(steps):
        return None
    if abs(span / (540 - closed) - 1) < 0.03:
        return closed if ends[540 - closed] > _CLEAR * ends[closed] else None
    if abs(span / closed - 1) > 0.25:
        return None
    gap = max(2, round(count * abs(closed / span - 1)))
    apart = [_distance(lines[0], lines[gap]), _distance(lines[-1], lines[-1 - gap])]
    # The views of a symmetric object would go on matching, inwards from the ends.
    apart.append(_distance(lines[-1 - gap], lines[gap, :: 1 if closed == 360 else -1]))
    return closed if min(sum(apart[:2]) / 2, apart[2]) > _CLEAR * ends[closed] else None


def _distance(a: np.ndarray, b: np.ndarray) -> float:
    """The variance of their difference, at the best shift."""
    bins = np.arange(len(a))

    def at(shift: float) -> float:
        return float(np.var(a - np.interp(bins + shift, bins, b)))

    step = max(1, len(a) // 200)
    best = min(range(-(len(a) // 4), len(a) // 4, step), key=at)
    return min(map(at, best + step * np.linspace(-1, 1, 21)))
