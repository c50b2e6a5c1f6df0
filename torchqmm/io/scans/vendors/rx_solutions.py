"""An RX Solutions scan: `Proj`, with `unireconstruction.xml` or a `geometry.csv` of every view.

The projections have already been divided by the flat field.
"""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from ...tables import split, table_lines
from ...text import number
from ..keys import Keys
from ..series import numbers_in
from ..source import Source
from .header import place_stage, read_views, set_turn, subfolder

_XML, _TABLES = "unireconstruction.xml", ("geometry.csv", "geom.csv")


def prefix_of(path: Path) -> str | None:
    has_views = subfolder(path.parent, "Proj") != path.parent
    return (
        ".*?" if path.name.lower() == _XML or (has_views and path.name.lower() in _TABLES) else None
    )


def open_scan(path: Path, variable: str | None) -> Source:
    files = {each.name.lower(): each for each in path.parent.iterdir()}
    given = Keys.of_xml(files[_XML]) if _XML in files else Keys(path, [])
    count = given.number("profile/images", 0)
    source, steps = read_views(given, ".*?", count, subfolder(path.parent, "Proj"))
    offsets = np.array([given.number(f"offset{axis}", 0) for axis in "XY"])
    if table := next((files[name] for name in _TABLES if name in files), None):
        source.set_vectors_about_y(_vectors(table, steps, source.frames.shape[1:], offsets))
        source.known |= {"unit": "mm", "kind": "counts"}
        source.notes.append(f"read each view's geometry from {table.name}")
        return source
    near, far = given.positive("sod"), given.positive("sdd")
    # A reconstruction may have been given another voxel than the acquisition's.
    voxels = "volume_acquisition/voxelSize/X", "voxelSize/X", "voxelSize"
    pixel = given.positive(next(filter(given.text, voxels), "voxelSize")) * far / near
    place_stage(
        source, (near, far), [pixel] * 2, "top left", clockwise=None, panel=-offsets * pixel
    )
    if (turns := given.number("profile/turns", 1) or 1) > 1:
        source.lacks["pitch"] = "several turns with no geometry.csv, so perhaps a helix"
    set_turn(source, steps, count, 360 * turns)
    return source


def _vectors(
    path: Path, steps: np.ndarray, shape: tuple[int, ...], offsets: np.ndarray
) -> np.ndarray:
    """Each line has the source, the panel's centre, and the middles of its top and right edges."""
    lines, delimiter = table_lines(path)
    rows = []
    for line in lines.values():
        name, *cells = split(line, delimiter)
        values = [value for cell in cells if (value := number(cell)) is not None]
        if len(values) >= 12:
            rows.append((PureWindowsPath(name), values[:12]))
    # Reference views, which lie in another folder, are listed too.
    rows = [row for row in rows if re.fullmatch("(?i)proj", row[0].parent.name)] or rows
    if len(rows) != len(steps):
        places = [int(numbers_in(Path(name.name))[-1]) if name.suffix else -1 for name, _ in rows]
        listed = dict(zip(np.subtract(places, min(1, *places or [0])), rows, strict=True))
        if not {*steps} <= listed.keys():
            raise ValueError(f"{path.name} lists {len(rows)} views, but there are {len(steps)}")
        rows = [listed[step] for step in steps]
    start, centre, *edges = (
        np.array([values for _, values in rows]).reshape(-1, 4, 3).swapaxes(0, 1)
    )
    top, right = sorted(edges - centre, key=lambda half: -np.abs(half[:, 1]).mean())
    across, up = 2 * right / shape[1], 2 * top / shape[0]
    return np.stack([start, centre - offsets[0] * across - offsets[1] * up, across, -up], 1)
