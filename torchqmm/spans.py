"""Arithmetic on ranges of slices, rows and views."""

import itertools
import math


def as_slice(span: range, origin: int = 0) -> slice:
    """The slice that selects `span` from an array whose first entry is number `origin`."""
    return slice(span.start - origin, span.stop - origin, span.step)


def common(a: range, b: range) -> range:
    """The members of `a` that lie in `b`. The step of `b` must be one.

    >>> common(range(1, 20, 3), range(5, 14))
    range(7, 16, 3)
    """
    return a[len(range(a.start, b.start, a.step)) : len(range(a.start, b.stop, a.step))]


def widened(span: range, margin: int, count: int) -> range:
    """The span with `margin` more at each side, but still within `range(count)`."""
    return range(max(0, span.start - margin), min(count, span.stop + margin))


def cut(span: range, most: float, multiple: int = 1) -> list[range]:
    """Cut the span into even parts no longer than `most`; if possible, a `multiple` of parts.

    >>> cut(range(10), 4)
    [range(0, 3), range(3, 6), range(6, 10)]
    """
    count = min(len(span), multiple * math.ceil(len(span) / max(1, int(most)) / multiple))
    ends = [len(span) * k // max(count, 1) for k in range(count + 1)]
    return [span[start:stop] for start, stop in itertools.pairwise(ends)]


def middle_of(span: range) -> float:
    """The mean of the span's members."""
    return (span.start + span.stop - 1) / 2
