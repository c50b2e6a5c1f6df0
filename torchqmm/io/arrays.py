"""Files that hold one image or volume."""

from pathlib import Path

import numpy as np

from .files import existing, reading
from .scans.pictures import open_picture


def read_array(path: str | Path) -> np.ndarray:
    """Read a NumPy file, or the grey values of a TIFF or PNG, as float64."""
    path = existing(path)
    with reading(path):
        if path.suffix.lower() == ".npy":
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False), np.float64)
        pages = open_picture(path).frames.read().astype(np.float64)
        return pages[0] if len(pages) == 1 else pages
