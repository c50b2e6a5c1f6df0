"""One picture file: a stack of projections, or a sinogram."""

from pathlib import Path

import numpy as np

from ...naming import named
from . import headerless
from .pictures import open_picture
from .source import Frames, Source


def open_scan(path: Path, variable: str | None) -> Source:
    if headerless.is_assumed(path):
        raise ValueError(
            f"it has no header: give the size of a frame, as in {named('raw', '2048x1536:uint16')}"
        )
    picture = open_picture(path)
    if picture.frames.shape[0] == 1:
        return Source(Frames.of(picture.frames.read()[0]), ordered=False)
    is_turning = np.size(picture.degrees) > 1 and np.ptp(picture.degrees) > 0
    return Source(
        picture.frames, degrees=picture.degrees if is_turning else None, known={**picture.known}
    )
