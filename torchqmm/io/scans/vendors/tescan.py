"""A Tescan (XRE) scan: `scan settings.txt`, views `scan_*`, flats `io*` and darks `di*`."""

from pathlib import Path

from ..folder import joined
from ..keys import Keys, mentions
from ..source import Source
from .header import numbered, place_stage, read_views


def prefix_of(path: Path) -> str | None:
    is_ours = "settings" in path.stem.lower() and mentions(path, "SOD", "SDD", "Last angle")
    return "scan_?" if is_ours and not path.stem.lower().startswith("data") else None


def open_scan(path: Path, variable: str | None) -> Source:
    given = Keys.of_lines(path)
    count = given.number("# projections", 0)
    source, steps = read_views(given, "scan_?", count)
    for name, prefix in (("flats", "io_?"), ("darks", "di_?")):
        if found := [*numbered(path.parent, prefix, fewest=1)]:
            setattr(source, name, joined(found))
            source.notes.append(f"read {len(found)} {name}")
    near, far = given.positive("SOD"), given.positive("SDD")
    # The binned size is wrong in some files.
    pixel = given.number("Voxel size", 0) / 1000 * far / near or given.positive("Binned pixel size")
    # The pictures' first row is their top.
    rise = given.number("ver_tube", 0) - given.number("ver_det", given.number("ver_tube", 0))
    aside = given.number("tra_obj", 0) - given.number("tra_tube", 0)
    place_stage(
        source, (near, far), [pixel] * 2, None, clockwise=None, panel=(0, rise), aside=aside
    )
    source.known.pop("axis", None)  # Each machine has its own zero for the detector's motor.
    first, last = given.number("Start angle"), given.number("Last angle")
    if steps[0]:  # Its files count from 0, so the first ones are missing.
        steps = steps + 1
        source.warnings.append(
            f"the views before {source.paths[0].name} are missing: copy them along"
        )
    # The count may or may not include the view that closes the turn, but the steps are mostly even.
    end = steps[-1] if steps[-1] >= count - 1 else count - count % 2
    source.degrees = first + (last - first) * steps / end
    return source
