"""The usual mistakes in a scan's description, each as the geometry that would be right."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...naming import named
from ..rig import Rig

_GOLDEN = (math.sqrt(5) - 1) / 2


class Rival(NamedTuple):
    """
    Attributes:
        claim: How the views were taken, if it is right.
        remedy: What the user can do about it.
    """

    rig: Rig
    claim: str
    remedy: str


def orders(rig: Rig, order: np.ndarray, count: int) -> Iterator[Rival]:
    """Other ways to deal out angles to `count` views, of which the rig's are those in `order`."""
    start, step = _start_and_step(rig, order)
    listed = f"list their angles in a file for {named('angles')}"
    for first in (0, 1):
        numbers = np.array(sorted(range(first, first + count), key=str)) - first
        yield Rival(
            rig.but(angles=start + step * numbers[order]),
            "in the order of the alphabet (1, 10, 100, 11, ...)",
            listed,
        )
    twice = np.r_[0:count:2, 1:count:2]
    yield Rival(rig.but(angles=start + step * twice[order]), "in two interlaced passes", listed)
    for turn in (math.pi, 2 * math.pi):
        angles = start + np.sign(step) * (order * _GOLDEN % 1) * turn
        if turn == 2 * math.pi:  # The usual step is the smaller part of the turn.
            angles = 2 * start - angles
        size = math.degrees(turn * (_GOLDEN if turn == math.pi else 1 - _GOLDEN))
        yield Rival(rig.but(angles=angles), f"in golden-angle steps of {size:.2f}°", listed)


def span_of(rig: Rig, order: np.ndarray, count: int) -> float:
    """In degrees, with the end left out."""
    return abs(math.degrees(_start_and_step(rig, order)[1])) * count


def spanning(rig: Rig, order: np.ndarray, count: int, degrees: float) -> Rival:
    start, step = _start_and_step(rig, order)
    taken = np.argsort(order)
    angles = np.empty_like(rig.angles)
    angles[taken] = np.unwrap(rig.angles[taken])
    if np.ptp(np.sign(np.diff(angles[taken]))) > 1:  # They were not taken in order.
        angles = rig.angles
    angles = start + (angles - start) * degrees / span_of(rig, order, count)
    first = math.degrees(start)
    return Rival(
        rig.but(angles=angles),
        f"over {degrees:.4g}°",
        f"pass {named('angles', f'{first:.4g}:{first + math.copysign(degrees, step):.4g}')}",
    )


def reversed_turn(rig: Rig) -> Rival:
    return Rival(
        rig.but(angles=-rig.angles),
        "while turning the other way",
        f"pass {named('direction', 'reversed')}",
    )


def fans(rig: Rig) -> Iterator[Rival]:
    """Rays that spread more, or less."""
    remedy = f"check {named('source_origin')}, {named('source_detector')} and {named('bin_size')}"
    own = rig.focal_length
    for focal in (own / 2.5, own * 2.5) if own else (2.5 * rig.bins, -2.5 * rig.bins):
        far = abs(focal) * rig.bin_size
        if abs(focal) > 0.6 * rig.bins:
            yield Rival(
                rig.but(
                    angles=rig.angles * np.sign(focal),
                    source_origin=far / rig.magnification,
                    source_detector=far,
                ),
                f"with a {'narrower' if own and focal > own else 'wider'} fan of rays"
                if own
                else "with a fan or cone beam",
                remedy,
            )


def _start_and_step(rig: Rig, order: np.ndarray) -> tuple[float, float]:
    """The angle of the first view taken, and the usual step between angles, with its sense."""
    taken = np.unwrap(rig.angles[np.argsort(order)])
    steps = np.diff(taken)
    steady = np.ptp(np.sign(steps)) <= 1
    step = steps.mean() if steady else np.ptp(rig.angles) / len(steps)
    return (float(taken[0]) + math.pi) % (2 * math.pi) - math.pi, float(step)
