"""A Bruker SkyScan scan: TIFF projections and a `.log`."""

import configparser
from pathlib import Path

import numpy as np

from .settings import Settings
from .source import Source


def open_scan(path: Path, variable: str | None) -> Source | None:
    logs = [
        log
        for log in (sorted(path.glob("[!.]*.[lL][oO][gG]")) if path.is_dir() else [path])
        if _is_ours(log)
    ]
    if not logs:
        return None
    # A reconstruction's log repeats its scan's, and a stitched scan has one for each part.
    scans = {
        Settings(log).text("Filename Prefix"): log
        for log in sorted(logs, key=lambda p: -len(p.name))
    }
    present = [log for prefix, log in scans.items() if any(log.parent.glob(f"{prefix}[0-9]*"))]
    if len(present) > 1:
        raise ValueError(
            f"it holds several scans: name one, as {' or '.join(p.name for p in present[:2])}"
        )
    given = Settings((present or logs)[0])
    if given.text("Scanning Trajectory").upper() not in ("", "ROUND"):
        raise ValueError("it describes a spiral scan, which is not read: see tq.ConeBeam's pitch")
    source, series = given.pictures(given.text("Filename Prefix"))
    source.unread = [p for p in source.unread if not (_is_ours(p) or p.name.endswith("_TS.csv"))]
    source.notes.append(f"read the geometry from {given.path.name}")
    count, rows, _ = source.frames.shape
    near, far = given.number("Object to Source (mm)"), given.number("Camera to Source (mm)")
    factor = given.binning(source, "Number Of Columns")
    pixel = given.number("Image Pixel Size (um)") / 1000 * far / near  # The log's is at the axis.
    source.known |= {
        "bin_size": pixel * factor,
        "source_origin": near,
        "source_detector": far,
        "unit": "mm",
    }
    if (lines := given.number("Number Of Rows", rows * factor)) // factor == rows:
        # Lines are counted from the bottom of the picture.
        source.known["row_offset"] = (
            given.number("Optical Axis (line)", lines / 2) - lines / 2
        ) * pixel
    source.known["kind"] = "counts"
    if given.text("Flat Field Correction").upper() != "OFF":
        source.set_white_level(given.number("Reference Intensity", 0))
    places = np.arange(count) if series.counter is None else series.counter
    source.degrees, source.named_angles = given.number("Rotation Step (deg)") * places, False
    if (missing := given.number("Number Of Files", count) - count) > 1:
        source.warnings.append(
            f"{missing:g} of the projections in {given.path.name} are missing: copy them along"
        )
    if (parts := given.number("Number of connected scans", 1)) > 1:
        source.notes.append(
            f"this is one of {parts:g} connected scans; the others are not joined to it"
        )
    return source


def _is_ours(path: Path) -> bool:
    try:
        return path.suffix.lower() == ".log" and bool(Settings(path).text("Object to Source (mm)"))
    except (ValueError, configparser.Error):
        return False
