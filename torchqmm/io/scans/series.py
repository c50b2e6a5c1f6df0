"""What the names of a folder's pictures say: which are views, in what order, at what angles."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..files import without_outputs
from .dicom import SUFFIXES as DICOM_SUFFIXES
from .dicom import is_dicom
from .pictures import SUFFIXES

# A minus sign follows a separator; a hyphen after a letter or a digit is one itself.
_NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?")
_RANDOM = re.compile(r"[-0-9a-f]{8,}", re.IGNORECASE)
_LONG_RUN = 12  # So many pictures are a scan, and no repeats of one view.


class Series(NamedTuple):
    """The pictures that are a scan's views.

    Attributes:
        paths: Their files, in the order in which they were taken.
        counter: Their running numbers, if they have any.
        degrees: Their angles, if the names hold them too.
    """

    paths: list[Path]
    counter: np.ndarray | None
    degrees: np.ndarray | None

    def steps(self) -> np.ndarray | None:
        """How many steps each picture is from the first, if their numbers rise by a usual step."""
        if self.counter is None and not all(map(numbers_in, self.paths)):
            return None
        last = (
            [abs(numbers_in(p)[-1]) for p in self.paths] if self.counter is None else self.counter
        )
        if (usual := np.diff(last).min()) <= 0:
            return None
        steps = (np.array(last) - last[0]) / usual
        # Numbers that seldom rise by that step, and skip over half, are rather times than a count.
        is_sparse = np.mean(np.diff(steps) < 1.5) < 0.25 and steps[-1] >= 2 * len(steps)
        if is_sparse or np.abs(steps - steps.round()).max() > 0.01:
            return None
        return steps.round().astype(int)

    def restart(self) -> Path | None:
        """The picture at which a long run of last numbers begins again, if there is one."""
        if self.counter is not None or not all(listed := [numbers_in(p) for p in self.paths]):
            return None
        last = [numbers[-1] for numbers in listed]
        again = next((k for k in range(1, len(last)) if last[k] == last[0]), 0)
        return self.paths[again] if again >= _LONG_RUN else None


def pictures_in(folder: Path, pattern: str) -> list[Path]:
    hidden = (".", "__MACOSX")
    found = [
        path for path in folder.glob(pattern) if path.suffix.lower() in SUFFIXES or is_dicom(path)
    ]
    shown = [
        p for p in found if not any(part.startswith(hidden) for part in p.relative_to(folder).parts)
    ]
    return sorted(without_outputs(shown), key=_natural)


def _natural(path: Path) -> list[str | float]:
    parts = re.split(r"(\d+(?:\.\d+)?)", str(path.with_suffix("")).lower())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def numbers_in(path: Path) -> list[float]:
    return [float(found) for found in _NUMBER.findall(path.stem)]


def are_rounded_angles(paths: Sequence[Path], span: float) -> bool:
    """Whether the names end in even angles over so many degrees, rounded to a whole or a tenth.

    Such numbers skip some values, although no picture is missing.
    """
    if not paths or not all(listed := [numbers_in(path) for path in paths]):
        return False
    last = np.abs([numbers[-1] for numbers in listed])
    line, step = np.linspace(last[0], last[-1], len(last), retstep=True)
    fits = (abs(np.ptp(last) - scale * span) < step + 1 for scale in (1, 10))
    return bool(np.abs(last - line).max() < 1) and any(fits)


def pattern_of(folder: Path, path: Path) -> str:
    """The picture's name with # for its numbers, which is the same throughout a series."""
    if _RANDOM.fullmatch(path.stem) and path.suffix.lower() in ("", *DICOM_SUFFIXES):
        path = path.with_stem("0")  # Archives name DICOM files so, and their headers order them.
    name = _NUMBER.sub("#", str(path.relative_to(folder).with_suffix("")).lower())
    return re.sub(r"#([._]#)*", "#", name) + path.suffix.lower().rstrip(".0123456789")[:4]


def largest_series(folder: Path, paths: Sequence[Path]) -> Series:
    """Find the largest group of pictures whose names differ only in their numbers."""

    patterns = Counter(pattern_of(folder, path) for path in paths).most_common(2)
    if not patterns or patterns[0][1] < 2:
        numbered = Counter(path.suffix.lower() for path in folder.glob("*[0-9].*"))
        for suffix, count in numbered.most_common(1):
            if count > 2 and suffix not in SUFFIXES:
                raise ValueError(
                    f"its {count} numbered files are {suffix}, which is not read: export them as "
                    f"one of {', '.join(SUFFIXES)}"
                )
        raise ValueError("it holds no numbered series of pictures, and no other file of a scan")
    if len(patterns) == 2 and patterns[1][1] > patterns[0][1] / 2:
        raise ValueError(
            f"it holds two series, {patterns[0][0]} and {patterns[1][0]}: move one away"
        )
    series = _in_order([path for path in paths if pattern_of(folder, path) == patterns[0][0]])
    if (again := series.restart()) is not None and again.parent != series.paths[0].parent:
        names = series.paths[0].parent.name, again.parent.name
        raise ValueError(f"it holds several scans: name one, as {' or '.join(names)}")
    return series


def _in_order(paths: list[Path]) -> Series:
    listed = [numbers_in(path) for path in paths]
    if len({len(each) for each in listed}) > 1:
        return Series(paths, None, None)
    varying = [field for field in np.array(listed).T if np.ptp(field) > 0]
    if len(varying) == 1 and varying[0].max() <= 0:  # That minus sign is a separator after all.
        varying = [-varying[0]]
    counters = [k for k, field in enumerate(varying) if _counts(field)]
    counter = varying.pop(counters[-1]) if counters else None
    angles = [
        f
        for f in varying
        if np.abs(f).max() <= 720 and np.ptp(f) > 20 and len(set(f)) > 0.4 * len(f)
    ]
    # Whole numbers alone may as well be every so many frames, or the time of day.
    degrees = angles[0] if len(varying) == len(angles) == 1 else None
    is_angle = degrees is not None and (
        counter is not None
        or (degrees % 1).any()
        or degrees.min() < 0
        or any("." in path.stem or "deg" in path.stem.lower() for path in paths[:1])
    )
    key = counter if counter is not None else degrees
    order = np.arange(len(paths)) if key is None else np.argsort(key, kind="stable")
    return Series(
        [paths[k] for k in order],
        None if counter is None else counter[order].astype(int),
        degrees[order] if degrees is not None and is_angle else None,
    )


def _counts(field: np.ndarray) -> bool:
    """Whether it rises by one from picture to picture, but for a few gaps."""
    steps = np.diff(np.sort(field))
    return not (field % 1).any() and steps.min() == 1 and np.mean(steps == 1) > 0.7
