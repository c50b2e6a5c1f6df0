"""A NumPy array of projections, or of a sinogram. It is never a pickle."""

from pathlib import Path

import numpy as np

from .source import Frames, Source


def open_scan(path: Path, variable: str | None) -> Source:
    return Source(Frames.of(np.load(path, mmap_mode="r", allow_pickle=False)), ordered=False)
