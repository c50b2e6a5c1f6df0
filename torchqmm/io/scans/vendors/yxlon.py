"""An Yxlon scan: TIFF or raw projections, with `ScanParameter.xml` or a table of parameters."""

import re
from pathlib import Path

import numpy as np

from ...text import read_text
from ..headerless import Layout, laid_out
from ..keys import Keys, mentions
from ..source import Source
from .header import place_stage, read_views, set_turn, subfolder

_VALUE_AND_NAME = re.compile(r"\s*([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)[\s;,|]+(.*?)[\s;,|]*$")


def prefix_of(path: Path) -> str | None:
    words = ("Fdd", "Fod", "PixelPitch") if _is_xml(path) else ("FOD [mm]", "FDD [mm]")
    return ".*?" if mentions(path, *words) else None


def open_scan(path: Path, variable: str | None) -> Source:
    return _of_xml(Keys.of_xml(path)) if _is_xml(path) else _of_table(path)


def _is_xml(path: Path) -> bool:
    return path.suffix.lower() == ".xml"


def _of_xml(given: Keys) -> Source:
    count, pitch = given.positive("NumberOfProjections"), given.positive("PixelPitch")
    rows, bins = [int(given.number(f"ProjectionSize/{side}", 0)) for side in ("Height", "Width")]
    source, steps = _read(given, count, Layout(rows, bins) if rows and bins else None)
    pixel = [given.positive(f"PixelSize/{side}", pitch) for side in ("Width", "Height")]
    distances = pitch * given.positive("Fod"), pitch * given.positive("Fdd")
    place_stage(source, distances, pixel, None, clockwise=False)  # YoCenter's sign is not known.
    source.degrees = given.number("StartAngle", 0) + given.number("Rotation", 360) / count * steps
    if (kind := given.text("ScanTrajectory/type")) and "circle" not in kind.lower():
        source.lacks["pitch"] = f"a {kind}"
    return source


def _of_table(path: Path) -> Source:
    """Each line has a value, and then its name."""
    lines = read_text(path).replace('"', "").split("\n")
    given = Keys(path, (((row[2],), row[1]) for row in map(_VALUE_AND_NAME.match, lines) if row))
    count = given.number("CT: Number of Projections", 0)
    source, steps = _read(given, count, None)
    pixel = given.positive("2D-Pixel Size [mm]") * given.positive("Pixelbinning", 1)
    distances = given.positive("FOD [mm]"), given.positive("FDD [mm]")
    place_stage(source, distances, [pixel] * 2, None, clockwise=False)
    set_turn(source, steps, count, 360)
    return source


def _read(given: Keys, count: float, layout: Layout | None) -> tuple[Source, np.ndarray]:
    folder = subfolder(given.path.parent, "Proje[ck]tione?[ns]")
    with laid_out(layout):
        source, steps = read_views(given, ".*?", count, folder, with_fields=True)
    source.flip(rows=any(path.suffix.lower() == ".raw" for path in source.paths))
    return source, steps
