"""A Bruker SkyScan scan: TIFF projections and a `.log`."""

import re
from pathlib import Path

from ..keys import Keys, mentions
from ..source import Source
from .header import binning, place_stage, read_views

_CLOCKWISE = {"CW": False, "CC": True, "CCW": True}  # With the pictures taken as they are.


def prefix_of(path: Path) -> str | None:
    if not mentions(path, "Object to Source (mm)"):
        return None
    given = Keys.of_lines(path)
    # The prefix may end in digits, so the count must have its stated length.
    digits = int(given.number("Filename Index Length", 0))
    return re.escape(given.text("Filename Prefix")) + (rf"(?=\d{{{digits}}}$)" if digits else "_?")


def open_scan(path: Path, variable: str | None) -> Source:
    given = Keys.of_lines(path)
    # The last file may only close the turn.
    source, steps = read_views(given, prefix_of(path) or "", given.number("Number Of Files", 1) - 1)
    near, far = given.positive("Object to Source (mm)"), given.positive("Camera to Source (mm)")
    factor, rows = binning(source, given, "Number Of Columns"), source.frames.shape[1]
    pixel = given.positive("Image Pixel Size (um)") / 1000 * far / near  # The log's is at the axis.
    lines = given.number("Number Of Rows", rows * factor)
    # Lines are counted from the bottom of the picture.
    rise = (given.number("Optical Axis (line)", lines / 2) - lines / 2) * (lines // factor == rows)
    clockwise = _CLOCKWISE.get(given.text("Rotation Direction").upper())
    size, panel = [pixel * factor] * 2, (0, rise * pixel)
    place_stage(source, (near, far), size, None, clockwise=clockwise, panel=panel)
    if given.text("Flat Field Correction").upper() != "OFF":
        source.set_white_level(given.number("Reference Intensity", 0))
    source.degrees = given.number("Rotation Step (deg)") * steps
    if given.text("Scanning Trajectory").upper() not in ("", "ROUND"):
        source.lacks["pitch"] = "a spiral scan"
    if (parts := given.number("Number of connected scans", 1)) > 1:
        source.notes.append(f"this is one of {parts:g} connected scans of a tall sample")
    thermal = f"{given.text('Filename Prefix')}_ts.csv".lower()
    for other in path.parent.iterdir():
        if other.name.lower() == thermal:
            source.notes.append(
                f"the thermal shifts in {other.name} are not applied, since their signs are not "
                "documented; a drift is sought in the views themselves"
            )
    return source
