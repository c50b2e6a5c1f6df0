"""What the vendors' readers share: finding a header's pictures, and placing the stage."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ....naming import named
from ....tomography.orbits import fields_of_stage
from ..fields import kinds_named
from ..folder import read_pictures
from ..keys import Keys
from ..series import pattern_of, pictures_in
from ..source import Source

# The steps from bin to bin and from row to row, along x and z, by where the first pixel is. The
# beam runs along y, and z is up.
_CORNERS = {"bottom left": (1, 1), "top left": (1, -1), "top right": (-1, -1)}


def numbered(folder: Path, prefix: str, fewest: int = 2) -> dict[Path, int]:
    """The pictures in or below the folder whose names are that pattern and a number, in order."""
    for pattern in ("*", "*/*"):
        found = {
            path: int(match[1])
            for path in pictures_in(folder, pattern)
            if (match := re.fullmatch(rf"{prefix}(\d+)", path.stem, re.IGNORECASE))
        }
        if len(found) >= fewest:
            return found
    return {}


def read_views(
    given: Keys,
    prefix: str,
    count: float = 0,
    folder: Path | None = None,
    *,
    with_fields: bool = False,
) -> tuple[Source, np.ndarray]:
    """Read the views of that pattern or, failing those, any series in the folder.

    With `with_fields`, flats and darks are sought among the pictures of that pattern too.

    Returns:
        The scan, and for each view how many steps after the first of `count` it was taken.
    """
    folder = folder or given.path.parent
    own = _without_rivals(folder, numbered(folder, prefix), count)
    if len(every := [*own] or pictures_in(folder, "*") + pictures_in(folder, "*/*")) < 2:
        raise ValueError(f"the projections are not beside {given.path.name}: copy them along")
    source, series = read_pictures(folder, every, with_fields or not own)
    if not own:
        _refuse_anothers(series.paths[0], given.path)
    source.upright, source.named_angles, source.unread = True, False, []
    source.notes.append(f"read the geometry from {given.path.name}")
    numbers = np.array([own[path] for path in series.paths]) if own else series.counter
    if numbers is None or len(numbers) != source.frames.shape[0]:
        numbers = np.arange(source.frames.shape[0])
    # They count from 0 or from 1, unless they then run past the picture that closes the turn.
    steps = numbers - min(numbers[0], 1)
    steps = numbers - numbers[0] if count and steps[-1] > count else steps
    if (missing := max(count, np.ptp(numbers) + 1) - len(numbers)) > 0:
        source.warnings.append(
            f"{missing:g} of the projections in {given.path.name} are missing: copy them along"
        )
    return source, steps


def _without_rivals(folder: Path, found: dict[Path, int], count: float) -> dict[Path, int]:
    """If one series alone has as many pictures as the header says, keep that and any fields."""
    patterns = {path: pattern_of(folder, path) for path in found}
    sizes = Counter(patterns.values())
    fitting = [each for each, size in sizes.items() if count > 1 and size - count in (0, 1)]
    if len(fitting) != 1:
        return found
    return {
        path: number
        for path, number in found.items()
        if patterns[path] == fitting[0] or kinds_named(patterns[path])
    }


def _refuse_anothers(view: Path, header: Path) -> None:
    """Raise if the view has the name of another scan's header."""
    for other in header.parent.glob("[!.]*"):
        is_named = re.fullmatch(rf"{re.escape(other.stem)}[-_ ]?\d+", view.stem, re.IGNORECASE)
        if is_named and other.suffix.lower() == header.suffix.lower() and is_apart(header, other):
            raise ValueError(
                f"the projections are not beside {header.name}, only those of {other.name}: copy "
                "them along"
            )


def is_apart(header: Path, other: Path) -> bool:
    """Whether they are of two scans. A reconstruction's or a part's only adds to the name."""
    shorter, longer = sorted((header.stem.lower(), other.stem.lower()), key=len)
    return not longer.startswith(shorter)


def set_turn(source: Source, steps: np.ndarray, count: float, degrees: float) -> None:
    """Spread the views over so many degrees. Those that are missing keep their places."""
    if len(steps) >= count and steps[-1] == len(steps) - 1:
        source.span = 0, degrees
    else:
        source.degrees = degrees * steps / (count if count >= steps[-1] else steps[-1] + 1)


def subfolder(folder: Path, pattern: str) -> Path:
    """The first folder within it whose name fits the pattern, in any case; or else itself."""
    fitting = (p for p in sorted(folder.iterdir()) if re.fullmatch(pattern, p.name, re.IGNORECASE))
    return next((path for path in fitting if path.is_dir()), folder)


def binning(source: Source, given: Keys, key: str) -> float:
    """By how much the pictures are narrower than the number of columns under that key."""
    bins = source.frames.shape[2]
    stated = given.number(key, bins)
    if (factor := round(stated / bins)) > 1 and stated // factor == bins:
        source.notes.append(
            f"the pictures are taken to be binned by {factor}, as {key} is {stated:g}"
        )
        return factor
    if stated != bins:
        source.warnings.append(
            f"{given.path.name} describes pictures {stated:g} wide, but they are {bins} wide: "
            "they are taken to be cropped; if they were scaled, give the size of their pixels"
        )
    return 1


def place_stage(
    source: Source,
    distances: Sequence[float],
    pixel: Sequence[float],
    corner: str | None,
    *,
    clockwise: bool | None,
    panel: Sequence[float] = (0, 0),
    aside: float = 0,
    axis: Sequence[float] = (0, 0, 1),
) -> None:
    """Describe a cone beam in mm, in a frame whose y runs along the beam and whose z is up.

    Args:
        source: The scan, whose `known` fields are set.
        distances: From the source to the axis, and to the detector.
        pixel: The width and the height of the detector's pixels.
        corner: Where the first pixel is, as seen from the source. If that is not known, the
            pictures are taken as they are, which is as if it were at the bottom left.
        clockwise: Whether the object turns so, as seen from above, while its angles grow.
        panel: The x and z of the detector's centre.
        aside: The x of the axis.
        axis: Its direction.
    """
    (near, far), (across, up) = distances, np.multiply(pixel, _CORNERS[corner or "bottom left"])
    if not 0 < near <= far:
        raise ValueError(f"its source is {near:g} from the axis and {far:g} from the detector")
    parts = [(0, -near, 0), (panel[0], far - near, panel[1]), (across, 0, 0), (0, 0, up)]
    fields = fields_of_stage(parts, source.frames.shape[1:], (aside, 0, 0), axis)
    fields["sense"] = None if clockwise is None else fields["sense"] * (-1 if clockwise else 1)
    if not (panel[0] or aside):  # The file has not measured it.
        del fields["axis"]
    source.known |= {name: value for name, value in fields.items() if value is not None}
    source.known |= {"unit": "mm", "kind": "counts"}
    if corner is None:
        source.notes.append(
            "this format does not say whether its pictures are mirror images: check that once on a "
            f"known object, and pass {named('mirrored', True)} if the volume is one"
        )
