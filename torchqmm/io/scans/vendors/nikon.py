"""A Nikon (X-Tek) scan: TIFF projections, an `.xtekct`, and perhaps a list of angles."""

import math
import re
from pathlib import Path, PureWindowsPath

import numpy as np
from scipy.spatial.transform import Rotation

from ....naming import named
from ....units import in_millimetres
from ..angles import read_angles
from ..keys import Keys
from ..source import Source
from .header import binning, place_stage, read_views, subfolder


def prefix_of(path: Path) -> str | None:
    given = Keys.of_lines(path)
    return re.escape(given.text("InputName") or given.text("Name")) + "[-_ ]?"


def open_scan(path: Path, variable: str | None) -> Source:
    given = Keys.of_lines(path)
    folder = subfolder(path.parent, re.escape(PureWindowsPath(given.text("InputFolderName")).name))
    source, steps = read_views(given, prefix_of(path) or "", given.number("Projections", 0), folder)
    _place(source, given)
    source.set_white_level(given.number("WhiteLevel", 0))
    if any(given.number(f"CoefX{power}", 0) for power in (2, 3, 4)):
        source.notes.append(
            f"its beam-hardening coefficients are not applied; see {named('beam_hardening')}"
        )
    source.degrees = given.number("InitialAngle", 0) + given.number("AngularStep") * steps
    _read_listed_angles(source, given, steps)
    return source


def _read_listed_angles(source: Source, given: Keys, steps: np.ndarray) -> None:
    """Take the angles from a list. One that may be another scan's must agree with the header."""
    assert source.degrees is not None
    step, most = given.number("AngularStep"), max(given.number("Projections", 0), steps[-1] + 1) + 1
    for path, is_own in _lists_of_angles(given).items():
        try:
            degrees = (listed := read_angles(path))[steps]
        except (ValueError, IndexError):
            source.unread.append(path)
            continue
        apart = np.ptp(np.unwrap(degrees - source.degrees, period=360))
        if step and apart > abs(step) and not (is_own and len(listed) <= most):
            source.doubt_of_angles = (
                f"{path.name} may be another scan's, and contradicts {given.path.name}, so it is "
                f"not used: {named('angles', path.name)} takes its angles"
            )
        else:
            source.degrees = degrees
            source.notes.append(f"angles from {path.name}")
            return


def _place(source: Source, given: Keys) -> None:
    mm = in_millimetres(given.text("Units") or "mm") or 1
    factor, width = binning(source, given, "DetectorPixelsX"), given.positive("DetectorPixelSizeX")
    pixel = mm * factor * np.array([width, given.positive("DetectorPixelSizeY", width)])
    near, far = mm * given.positive("SrcToObject"), mm * given.positive("SrcToDetector")
    # Older files give the axis by its shadow on the first and the last row.
    top, bottom = (mm * given.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    aside = mm * given.number("ObjectOffsetX", 0) or (top + bottom) / 2 * near / far
    roll = given.number("ObjectRoll", 0) or math.degrees(
        math.atan2(bottom - top, source.frames.shape[1] * pixel[1])
    )
    turn = Rotation.from_euler("yx", [roll, -given.number("ObjectTilt", 0)], degrees=True)
    panel = -mm * given.number("DetectorOffsetX", 0), mm * given.number("DetectorOffsetY", 0)
    axis = turn.apply([0, 0, 1])
    place_stage(
        source,
        (near, far),
        pixel,
        "top right",
        clockwise=True,
        panel=panel,
        aside=-aside,
        axis=axis,
    )
    del source.known["kind"]  # Some are exported as logarithms.
    if "helix" in given.path.suffix.lower() or given.text("XTekHelixCT/Name"):
        source.lacks["pitch"] = "a helical scan"
        if pitch := given.number("Pitch", 0):
            source.known["pitch"] = mm * pitch


def _lists_of_angles(given: Keys) -> dict[Path, bool]:
    """The lists that have this scan's name, or else those that have no other scan's.

    Each comes with whether it is surely this scan's, as is one whose name is no sample's.
    """
    files = sorted(given.path.parent.glob("[!.]*"))
    lists = {
        path: match[1]
        for path in files
        if (match := re.fullmatch(r"(.*?)(\.ang|_?ctdata\.txt)", path.name.lower()))
    }
    own = {given.path.stem.lower(), given.text("Name").lower(), given.text("InputName").lower()}
    others = {path.stem.lower() for path in files if path.suffix.lower().startswith(".xtek")}
    named_so = {path: True for path, name in lists.items() if name and name in own}
    return named_so or {
        p: name in ("", "angles") for p, name in lists.items() if name not in others
    }
