"""A sinogram in text."""

from pathlib import Path

import numpy as np

from ..tables import read_table
from .source import Frames, Source


def open_scan(path: Path, variable: str | None) -> Source:
    """Read the table, without the numbers that pandas and spreadsheets give rows and columns."""
    table, notes = read_table(path)[0], []
    for name in ("row", "column", "row"):
        line = table[0, 1:] if name == "row" else table[:, 0]
        if len(line) > 3 and line[0] in (0, 1, 2) and (np.diff(line) == 1).all():
            table = table[1:] if name == "row" else table[:, 1:]
            notes.append(f"the first {name} only counts, so it is taken as labels")
    return Source(Frames.of(table), ordered=False, notes=notes)
