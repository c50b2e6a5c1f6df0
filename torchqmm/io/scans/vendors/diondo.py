"""A Diondo scan: an `.xml`, and raw frames in `Projection`."""

import re
from collections import Counter
from pathlib import Path

from ..headerless import Layout, laid_out
from ..keys import Keys, mentions
from ..series import pictures_in
from ..source import Source, choose
from .header import place_stage, read_views, subfolder


def prefix_of(path: Path) -> str | None:
    return ".*?" if mentions(path, "SourceDetectorDist", "ProjectionDimX") else None


def open_scan(path: Path, variable: str | None) -> Source:
    given, folder, warnings = Keys.of_xml(path), subfolder(path.parent, "Projections?"), list[str]()
    count = given.positive("ProjectionCount")
    # A tall sample has a series for each height, which its names begin with.
    names = [p.stem for p in pictures_in(folder, "*") if re.search(r"_\d+$", p.stem)]
    sizes = Counter(name.rpartition("_")[0] for name in names)
    heights = sorted(k for k in sizes if 2 * sizes[k] > max(sizes.values())) or [""]
    prefix = re.escape(choose(heights, variable, "series", warnings)) + "_"
    rows, bins = (int(given.positive(f"ProjectionDim{axis}")) for axis in "YX")
    with laid_out(Layout(rows, bins)):
        source, steps = read_views(given, prefix, count, folder)
    source.warnings += warnings
    distances = given.positive("SourceObjectDist"), given.positive("SourceDetectorDist")
    pixel = [given.positive(f"ProjectionPixelSize{axis}") for axis in "XY"]
    # The sign of ProjectionCenterOffsetX is not known, so the axis is left to the views.
    place_stage(source, distances, pixel, None, clockwise=False)
    source.set_white_level(2**16 - 1)
    source.degrees = 360 / given.positive("ProjectionCountPer360", count) * steps
    if given.is_true("HelixMode"):
        source.lacks["pitch"] = "a helical scan"
    if given.is_true("Laminography"):
        source.lacks["laminography"] = "a laminography"
    return source
