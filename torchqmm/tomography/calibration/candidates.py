"""The usual mistakes in a scan's description, each as the geometry that would be right."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...naming import named
from ..scan_geometry import ScanGeometry

_GOLDEN = (math.sqrt(5) - 1) / 2
_OTHER_FAN = 2.5  # A fan this much wider or narrower is tried: a fit notices only gross errors.
_NEAREST_SOURCE = 0.6  # No source is nearer to the detector than this share of its width.
_SLACK = 0.05  # Stated angles may be off by this share of a step.


class Candidate(NamedTuple):
    """A geometry that may fit the views better than the given one.

    Attributes:
        claim: How the views were taken, if it is right.
        remedy: What the user can do about it.
    """

    geometry: ScanGeometry
    claim: str
    remedy: str


def orders(geometry: ScanGeometry, order: np.ndarray, count: int) -> Iterator[Candidate]:
    """Other orders in which the `count` views may have been taken. Those in `order` are used."""
    start, step = _start_and_step(geometry, order)
    listed = f"list their angles in a file for {named('angles')}"
    for first in (0, 1):
        numbers = np.array(sorted(range(first, first + count), key=str)) - first
        yield Candidate(
            geometry.but(angles=start + step * numbers[order]),
            "in the order of the alphabet (1, 10, 100, 11, ...)",
            listed,
        )
    twice = np.r_[0:count:2, 1:count:2]
    yield Candidate(
        geometry.but(angles=start + step * twice[order]), "in two interlaced passes", listed
    )
    for turn in (math.pi, 2 * math.pi):
        angles = start + np.sign(step) * (order * _GOLDEN % 1) * turn
        if turn == 2 * math.pi:  # The usual step is the smaller part of the turn.
            angles = 2 * start - angles
        size = math.degrees(turn * (_GOLDEN if turn == math.pi else 1 - _GOLDEN))
        yield Candidate(
            geometry.but(angles=angles), f"in golden-angle steps of {size:.2f}°", listed
        )


def span_of(geometry: ScanGeometry, order: np.ndarray, count: int) -> float:
    """The angle that the views cover, in degrees, with the end left out."""
    return abs(math.degrees(_start_and_step(geometry, order)[1])) * count


def closes_after(geometry: ScanGeometry, order: np.ndarray, degrees: float) -> bool:
    """Whether the angles themselves put the last view at most a step before so many degrees.

    `span_of` misses that if a view that closed the turn was dropped, or if passes repeat.
    """
    taken = geometry.angles[np.argsort(order)]
    step = np.median(np.abs(np.diff(taken)))
    left = math.radians(degrees) - abs(taken[-1] - taken[0])
    return bool(-_SLACK * step <= left <= (1 + _SLACK) * step)


def spanning(geometry: ScanGeometry, order: np.ndarray, count: int, degrees: float) -> Candidate:
    """The same views, spread over so many degrees."""
    start, step = _start_and_step(geometry, order)
    taken = np.argsort(order)
    angles = np.empty_like(geometry.angles)
    angles[taken] = np.unwrap(geometry.angles[taken])
    if np.ptp(np.sign(np.diff(angles[taken]))) > 1:  # They were not taken in order.
        angles = geometry.angles
    angles = start + (angles - start) * degrees / span_of(geometry, order, count)
    first = math.degrees(start)
    return Candidate(
        geometry.but(angles=angles),
        f"over {degrees:.4g}°",
        f"pass {named('angles', f'{first:.4g}:{first + math.copysign(degrees, step):.4g}')}",
    )


def reversed_turn(geometry: ScanGeometry, direction: str = "reversed") -> Candidate:
    """The same views with their angles negated, which that value of the option would give."""
    return Candidate(
        geometry.but(angles=-geometry.angles),
        "while turning the other way",
        f"pass {named('direction', direction)}",
    )


def fans(geometry: ScanGeometry) -> Iterator[Candidate]:
    """The same views with rays that spread more, or less."""
    remedy = f"check {named('source_origin')}, {named('source_detector')} and {named('bin_size')}"
    own, guess = geometry.focal_length, _OTHER_FAN * geometry.bins
    # Parallel rays have no sense of rotation, so a fan is tried in both, by the length's sign.
    for focal in (own / _OTHER_FAN, own * _OTHER_FAN) if own else (guess, -guess):
        far = abs(focal) * geometry.bin_size
        if abs(focal) > _NEAREST_SOURCE * geometry.bins:
            yield Candidate(
                geometry.but(
                    angles=geometry.angles * np.sign(focal),
                    source_origin=far / geometry.magnification,
                    source_detector=far,
                ),
                f"with a {'narrower' if own and focal > own else 'wider'} fan of rays"
                if own
                else "with a fan or cone beam",
                remedy,
            )


def _start_and_step(geometry: ScanGeometry, order: np.ndarray) -> tuple[float, float]:
    """The angle of the first view taken, and the usual step between angles, with its sense."""
    taken = np.unwrap(geometry.angles[np.argsort(order)])
    steps = np.diff(taken)
    steady = np.ptp(np.sign(steps)) <= 1
    step = steps.mean() if steady else np.ptp(geometry.angles) / len(steps)
    return (float(taken[0]) + math.pi) % (2 * math.pi) - math.pi, float(step)
