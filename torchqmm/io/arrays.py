"""Files that hold one array."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np

from .text import existing


def read_array(path: str | Path) -> np.ndarray:
    """A NumPy file or a picture."""
    path = existing(path)
    if path.suffix.lower() == ".npy":
        return np.load(path, allow_pickle=False)
    return iio.imread(path)
