"""A Nikon (X-Tek) scan: TIFF projections, an `.xtekct`, and perhaps a list of angles."""

import math
from pathlib import Path

import numpy as np

from ...naming import named
from .angles import read_angles
from .settings import Settings
from .source import Source

_COMPANIONS = (".ctprofile.xml", ".ctinfo.xml", ".xtekct", ".ang", "_ctdata.txt")


def open_scan(path: Path, variable: str | None) -> Source | None:
    if path.is_dir():
        found = sorted(p for p in path.glob("[!.]*") if p.suffix.lower() == ".xtekct")
        if not found:
            return None
        path = min(found, key=lambda p: len(p.name))  # Reconstructions add to the scan's name.
        if others := [p.name for p in found if not p.stem.startswith(path.stem)]:
            raise ValueError(f"it holds several scans: name one, as {path.name} or {others[0]}")
    given = Settings(path)
    if any("helix" in section.lower() for section in given.sections):
        raise ValueError("it describes a helical scan, which is not read: see tq.ConeBeam's pitch")
    source, series = given.pictures(given.text("Name"))
    source.unread = [p for p in source.unread if not p.name.lower().endswith(_COMPANIONS)]
    source.notes.append(f"read the geometry from {path.name}")
    factor = given.binning(source, "DetectorPixelsX")
    size = given.number("DetectorPixelSizeX")
    source.known |= {
        "bin_size": factor * size,
        "row_size": factor * given.number("DetectorPixelSizeY", size),
        "source_origin": given.number("SrcToObject"),
        "source_detector": given.number("SrcToDetector"),
        "unit": given.text("Units") or "mm",
    }
    source.set_white_level(given.number("WhiteLevel", 0))
    if tilt := given.number("ObjectTilt", 0):
        source.known["laminography"] = math.radians(tilt)
    if abs(offset := given.number("DetectorOffsetY", 0)) > size:
        source.warnings.append(
            f"DetectorOffsetY is {offset:g}, and is not applied, since its sign is not documented: "
            f"try {named('row_offset')} with each sign"
        )
    if any(given.number(f"CoefX{power}", 0) for power in (2, 3, 4)):
        source.notes.append(
            f"its beam-hardening coefficients are not applied; see {named('beam_hardening')}"
        )

    count = source.frames.shape[0]
    places = (
        np.arange(count) if series.counter is None else series.counter - min(series.counter[0], 1)
    )
    source.degrees = given.number("InitialAngle", 0) + given.number("AngularStep") * places
    source.named_angles = False
    if (missing := given.number("Projections", count) - count) > 0:
        source.warnings.append(
            f"{missing:g} of the projections in {path.name} are missing: copy them along"
        )
    for listed in sorted(path.parent.glob("[!.]*")):
        if not listed.name.lower().endswith((".ang", "_ctdata.txt")):
            continue
        try:
            source.degrees = read_angles(listed)[places]
        except (ValueError, IndexError):
            source.unread.append(listed)
        else:
            source.notes.append(f"angles from {listed.name}")
            break
    return source
