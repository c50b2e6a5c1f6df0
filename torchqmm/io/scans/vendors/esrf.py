"""A folder of EDF files from the ESRF, with its `.info`."""

import re
from pathlib import Path

import numpy as np

from ..folder import joined
from ..keys import Keys, mentions
from ..series import pictures_in
from ..source import Source
from .header import read_views


def prefix_of(path: Path) -> str | None:
    return re.escape(path.stem) + "_?" if mentions(path, "TOMO_N") else None


def open_scan(path: Path, variable: str | None) -> Source:
    given = Keys.of_lines(path)
    count = given.positive("TOMO_N")
    source, steps = read_views(given, prefix_of(path) or "", count)
    views = np.flatnonzero(steps < count)  # The others go back, to check the sample for motion.
    source.frames = source.frames.take(views)
    if source.degrees is not None and np.ptp(source.degrees[views]) > 0:
        source.degrees = source.degrees[views]
    elif span := given.number("ScanRange", 0):
        source.degrees = span / count * steps[views]

    def named(pattern: str) -> list[Path]:
        return [p for p in pictures_in(path.parent, "*") if re.fullmatch(pattern, p.stem.lower())]

    # A flat's last number is the view that it precedes. The HST files are their medians.
    if flats := named(r"ref\d+_\d+") or named(r"refhst\d+"):
        source.flats = joined(flats)
        times = [int(re.findall(r"\d+", each.stem)[-1]) for each in flats]
        source.flat_times = np.searchsorted(steps[views], times)
    if means := named(r"dark(hst)?\d*"):
        source.darks = joined(means)
    elif sums := named(r"darkend\d*"):
        summed = np.float32(given.positive("DARK_N"))
        source.darks = joined(sums).mapped(lambda values: values / summed)
    source.notes.append(f"kept {len(views)} views, and read {len(flats)} flats")
    stated = {"bin_size": given.number("PixelSize", 0) / 1000, "energy": given.number("Energy", 0)}
    if stated["bin_size"] > 0:
        source.known["unit"], stated["propagation"] = "mm", given.number("Distance", 0)
    source.known |= {name: value for name, value in stated.items() if value > 0}
    return source
