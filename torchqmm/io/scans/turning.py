"""Settle a scan's angles, between what its file says and what the user states."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...naming import named
from .angles import read_angles
from .series import are_rounded_angles
from .source import Source


class Turning:
    """It puts the stated angles in place of the file's, and remembers what those showed.

    Attributes:
        span: The start, the stop and perhaps the step, if only a range is known.
    """

    def __init__(self, source: Source, angles: str | Path | None) -> None:
        self._is_stated = angles is not None
        self._named = source.degrees if source.named_angles else None
        self._filed_step = _usual_step(source.degrees)
        self.span = source.span if angles is None else _range(angles)
        if angles is not None:
            source.degrees = None if self.span else read_angles(Path(angles))
            source.notes = [note for note in source.notes if not note.startswith("angles from")]
            source.unread = [p for p in source.unread if p.resolve() != Path(angles).resolve()]

    def settle(self, source: Source, path: Path, spread: Callable[..., np.ndarray]) -> None:
        """Give each view its angle. `spread` turns a range into those, by looking at the views."""
        if "vectors" in source.known:
            return
        if self.span:
            source.degrees = spread(*self.span)
            if source.gap and not are_rounded_angles(
                source.paths, abs(self.span[1] - self.span[0])
            ):
                source.warnings.append(
                    f"{source.gap}: if files are missing, list the angles in a file for "
                    f"{named('angles')}"
                )
        _check(source, path)
        if not self._is_stated:
            source.warnings += filter(None, [source.doubt_of_angles])
            return
        if self._named is not None:
            source.degrees = _in_order_of(self._named, source.degrees)
        # The stage has turned as the format says, whichever way the user counts.
        if source.known.get("sense") and self._filed_step * _usual_step(source.degrees) < 0:
            source.known["sense"] *= -1


def _usual_step(degrees: np.ndarray | None) -> float:
    """Without any angles, they are taken to rise."""
    return 1.0 if degrees is None or len(degrees) < 2 else float(np.median(np.diff(degrees)))


def _range(angles: str | Path) -> tuple[float, ...] | None:
    try:
        numbers = tuple(float(part) for part in str(angles).split(":"))
    except ValueError:
        return None
    if len(numbers) not in (2, 3) or not np.isfinite(numbers).all() or numbers[0] == numbers[1]:
        raise ValueError(
            f"{named('angles')} takes START:STOP in degrees, as in 0:180, or a file; not {angles}"
        )
    return numbers


def _in_order_of(named: np.ndarray, stated: np.ndarray | None) -> np.ndarray | None:
    """Put stated angles that only rise or fall in the order of the angles in the files' names."""

    def is_steady(degrees: np.ndarray) -> bool:
        steps = np.diff(np.unwrap(degrees, period=360))
        return bool((steps >= 0).all() or (steps <= 0).all())

    if stated is None or is_steady(named) or np.ptp(np.sign(np.diff(stated))) > 1:
        return stated
    return stated[np.argsort(np.argsort(named, kind="stable"))]


def _check(source: Source, path: Path) -> None:
    degrees, (views, _, bins) = source.degrees, source.frames.shape
    if degrees is None:
        return
    if len(degrees) == views + 1 and abs(degrees[-1] - degrees[0]) in (180, 360):
        source.degrees = degrees = degrees[:-1]
        source.notes.append("the last angle closes the turn and has no view, so it is ignored")
    if len(degrees) != views:
        raise ValueError(
            f"there are {len(degrees)} angles, but {path} has {views} views of {bins} bins"
        )
    if not np.isfinite(degrees).all() or np.ptp(degrees) == 0:
        raise ValueError(f"the angles must be finite, and not all the same: give {named('angles')}")
    if np.ptp(degrees) < 6.3:
        source.warnings.append(
            f"the angles span only {np.ptp(degrees):.3g}°: if they are radians, convert them"
        )
