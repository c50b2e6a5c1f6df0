"""Lists of angles, as people and scanners write them."""

import re
from pathlib import Path

import numpy as np

from ..files import existing, reading
from ..tables import read_table, split, table_lines
from ..text import number

_HEADING = re.compile(r"(?<![a-z])(ang|theta|deg|rad(ians?)?\b|tilt|winkel)|angle", re.IGNORECASE)
_LABELLED = re.compile(
    r"(?:angle|theta)\s*(\(\w+\))?\s*[:=]\s*([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)", re.IGNORECASE
)


def read_angles(path: Path) -> np.ndarray:
    """Read degrees from a lone row or column, a column with a heading, or after each "angle:"."""
    with reading(existing(path)):
        if path.suffix.lower() == ".npy":
            return np.load(path, allow_pickle=False).astype(np.float64).ravel()
        lines, delimiter = table_lines(path)
        labelled = [found for line in lines.values() if (found := _LABELLED.search(line))]
        if 2 * len(labelled) > len(lines) > 1:
            values, heading = (
                np.array([float(found[2]) for found in labelled]),
                labelled[0][1] or "",
            )
        else:
            values, heading = _under_heading(lines, delimiter) or _bare(path, lines)
        return np.rad2deg(values) if re.search(r"(?<![a-z])rad", heading.lower()) else values


def read_columns(path: Path, *headings: str) -> np.ndarray:
    """The columns under those headings, of the lines that have numbers there."""
    lines, delimiter = table_lines(path)
    rows, places = [], list[int]()
    for line in lines.values():
        cells = [cell.strip().lower() for cell in split(line, delimiter)]
        if all(name.lower() in cells for name in headings):
            places = [cells.index(name.lower()) for name in headings]
        elif places and len(cells) > max(places):
            rows.append([number(cells[k]) for k in places])
    if not (rows := [row for row in rows if None not in row]):
        raise ValueError(f"it has no columns {' and '.join(headings)}")
    return np.array(rows).T


def _under_heading(lines: dict[int, str], delimiter: str) -> tuple[np.ndarray, str] | None:
    """The column whose heading names an angle, and that heading. The others may hold anything."""
    rows = {place: split(line, delimiter) for place, line in lines.items()}
    for place in reversed(lines):
        if not _HEADING.search(lines[place]) or any(
            number(cell) is not None for cell in rows[place]
        ):
            continue
        headings = split(re.sub(r" +(?=[(\[])", "", lines[place]), delimiter)
        named = [k for k, name in enumerate(headings) if _HEADING.search(name)]
        below = {k: cells for k, cells in rows.items() if k > place}
        if len(named) != 1 or len(below) < 2 or len(headings) != len(next(iter(below.values()))):
            return None
        for k, cells in below.items():
            if len(cells) != len(headings) or number(cells[named[0]].strip(" '")) is None:
                raise ValueError(f"line {k} has no number under {headings[named[0]]!r}")
        return np.array(
            [number(cells[named[0]].strip(" '")) for cells in below.values()]
        ), headings[named[0]]
    return None


def _bare(path: Path, lines: dict[int, str]) -> tuple[np.ndarray, str]:
    numbered = [re.fullmatch(r"\s*\d+:\s*(\S+)\s*", line) for line in lines.values()]
    if all(numbered[1:]) and len(numbered) > 2:
        return np.array([number(found[1]) for found in numbered if found], float), ""
    table, header = read_table(path)
    if (
        table.shape[1] == 2 < len(table)
        and (np.diff(table[:, 0]) == 1).all()
        and table[0, 0] in (0, 1)
    ):
        table = table[:, 1:]  # The first column only counts.
    if min(table.shape) > 1:
        raise ValueError(f"it has {table.shape[1]} columns: keep one, or head one of them 'angle'")
    return table.ravel(), " ".join(header)
