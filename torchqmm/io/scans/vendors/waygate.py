"""A Waygate (GE phoenix) scan: TIFF projections, a `.pca`, and perhaps a `.pcp` of angles.

The scanner has already applied the bright and the dark pictures that lie beside them.
"""

import re
from pathlib import Path

import numpy as np

from ....naming import named
from ..angles import read_columns
from ..keys import Keys, mentions
from ..source import Source
from .header import binning, place_stage, read_views


def prefix_of(path: Path) -> str | None:
    return re.escape(path.stem) + "[-_ ]?" if mentions(path, "[Geometry]", "FDD") else None


def open_scan(path: Path, variable: str | None) -> Source:
    given = Keys.of_lines(path)
    count = given.positive("CT/NumberImages")
    source, steps = read_views(given, prefix_of(path) or "", count)
    source.flats = source.darks = source.flat_times = None
    near, far = given.positive("Geometry/FOD"), given.positive("Geometry/FDD")
    # The detector's own pitch ignores any binning, so the voxel's size counts.
    width = given.positive("Geometry/VoxelSizeX")
    pixel = np.array([width, given.positive("Geometry/VoxelSizeY", width)]) * far / near
    factor, sides = binning(source, given, "Image/DimX"), source.frames.shape[:0:-1]
    middle = [
        (given.number(f"Image/Dim{a}", n * factor) - 1) / 2
        for a, n in zip("XY", sides, strict=True)
    ]
    centre = [given.number(f"Geometry/c{a}", m) for a, m in zip("xy", middle, strict=True)]
    panel, aside = (
        np.subtract(middle, centre) * pixel,
        given.number("Geometry/CalibValue", 0) * width,
    )
    place_stage(source, (near, far), factor * pixel, None, clockwise=True, panel=panel, aside=aside)
    source.set_white_level(given.number("Image/FreeRay", 0))
    if tilt := given.number("Geometry/Tilt", 0):
        source.warnings.append(
            f"Tilt is {tilt:g}, and is not applied, since its sign is not documented: try "
            f"{named('laminography')} with each sign"
        )
    source.degrees = given.number("CT/RotationSector") / count * steps
    for listed in path.parent.iterdir():
        if listed.name.lower() == f"{path.stem}.pcp".lower():
            _read_positions(source, listed, steps)
    return source


def _read_positions(source: Source, path: Path, steps: np.ndarray) -> None:
    try:
        numbers, degrees = read_columns(path, "ImgNr", "RotPos")
        listed = dict(zip(numbers - min(numbers.min(), 1), degrees, strict=True))
        source.degrees = np.array([listed[step] for step in steps])
    except (ValueError, KeyError):
        source.unread.append(path)
    else:
        source.notes.append(f"angles from {path.name}")
