"""A North Star Imaging scan: an `.nsipro`, `Radiographs`, and the detector's corrections."""

import re
from pathlib import Path

import numpy as np

from ....tomography.orbits import fields_of_stage
from ...text import read_text
from ..folder import joined
from ..keys import Keys, numbers_in_text
from ..source import Source
from .header import read_views, subfolder


def prefix_of(path: Path) -> str | None:
    return r".*?"


def open_scan(path: Path, variable: str | None) -> Source:
    given, folder = Keys.of_tags(path), path.parent
    count = given.number("Object Radiograph/number", 0)
    source, steps = read_views(given, r".*?", count, subfolder(folder, "Radiographs.*"))
    files = {p.name.lower(): p for p in sorted([*folder.glob("*/*"), *folder.glob("*")])}
    for name, file in (("flats", "gain0.tif"), ("darks", "offset.tif")):
        found = files.get(file) or files.get(f"{file}f")
        setattr(source, name, found and joined([found]))
    for name in (name for name in files if name.endswith(".defect")):
        source.frames = source.frames.masked(_defects(files[name], source.frames.shape[1:]))
    source.flip(rows=given.is_true("Correction/flipV"), bins=given.is_true("Correction/flipH"))
    pixel = given.numbers("Object Radiograph/pitch", 2)
    for _ in range(round(given.number("Correction/rotate", 0) / 90) % 4):  # Clockwise.
        source.transpose()
        source.flip(bins=True)

    start, first, axis, normal, across = (
        np.array(given.numbers(f"Result/{key}", 3))
        for key in ("source", "reference", "axis", "normal", "horizontal")
    )
    for name in (name for name in files if re.fullmatch(r"geometry.*\.rtf", name)):
        first[:2] = _first_pixel(files[name], source) or first[:2]
    across, down = (v / np.linalg.norm(v) for v in (across, np.cross(normal, across)))
    across, down, (_, rows, bins) = pixel[0] * across, pixel[1] * down, source.frames.shape
    parts = [start, first + (bins - 1) / 2 * across + (rows - 1) / 2 * down, across, down]
    fields = fields_of_stage(parts, (rows, bins), axis=axis * np.sign(axis[1]))  # y is up.
    fields["sense"] *= -1 if given.is_true("Processed/clockwise") else 1
    source.known |= fields | {"unit": "mm", "kind": "counts"}
    source.degrees = given.number("Object Radiograph/angleStep") * steps
    return source


def _defects(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.zeros(shape, bool)
    for column, row, *_ in map(numbers_in_text, Keys.of_tags(path).texts("Defect")):
        mask[int(row) : int(row) + 1, int(column) : int(column) + 1] = True
    return mask


def _first_pixel(report: Path, source: Source) -> list[float] | None:
    """Its x and y, which the geometry report has more exactly than the project."""
    pair = r"image\s+center[^()]*\(\s*(-?\d+(?:[.,]\d+)?)\s*[,;]\s*(-?\d+(?:[.,]\d+)?)"
    if (found := re.search(pair, read_text(report), re.IGNORECASE)) is None:
        source.unread.append(report)
        return None
    source.notes.append(f"the detector's place is from {report.name}")
    return numbers_in_text(" ".join(found.groups()))
