"""One picture file: a stack of projections, or a sinogram."""

from pathlib import Path

from .pictures import open_picture
from .source import Frames, Source


def open_scan(path: Path, variable: str | None) -> Source:
    frames = open_picture(path).frames
    if frames.shape[0] > 1:
        return Source(frames)
    return Source(Frames.of(frames.read()[0]), ordered=False)
