"""A NumPy array of projections, or of a sinogram. It is never a pickle."""

from pathlib import Path

import numpy as np

from .source import Frames, Source


def open_scan(path: Path, variable: str | None) -> Source:
    def mapped() -> np.memmap:
        """Map the file anew for each read, since the pages that a map touches stay resident."""
        return np.load(path, mmap_mode="r", allow_pickle=False)

    if (array := mapped()).flags.c_contiguous:
        return Source(Frames.stored(path, array.offset, array.shape, array.dtype), ordered=False)
    frames = Frames(Frames.of(array).shape, lambda *window: Frames.of(mapped()).load(*window))
    return Source(frames, ordered=False)
