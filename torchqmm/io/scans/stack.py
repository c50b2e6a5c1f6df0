"""A TIFF stack of projections, or one TIFF or PNG of a sinogram."""

import math
import warnings
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from ...progress import tracked
from ..files import existing, reading
from .source import Frames, Source, check_size

TIFF = (".tif", ".tiff")
SUFFIXES = (*TIFF, ".png")
_MOST_COMPRESSION = 2000


def open_frames(path: Path) -> Frames:
    """The pages of one picture file."""
    with reading(path):
        if existing(path).suffix.lower() in TIFF:
            return _open_tiff(path)
        with warnings.catch_warnings():
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            with Image.open(path) as picture:
                shape = (1, picture.height, picture.width)

    def load(rows: slice, columns: slice) -> np.ndarray:
        with reading(path), Image.open(path) as picture:
            values = np.asarray(picture.convert("RGB") if picture.mode == "P" else picture)
            return _grey(values)[None, rows, columns]

    return Frames(shape, load)


def _open_tiff(path: Path) -> Frames:
    with tifffile.TiffFile(path) as file:
        first, series = file.pages.first, file.series[0]
        # Three or four frames saved as the planes of one page are not colours.
        shape = [
            n
            for n, axis in zip(series.shape, series.axes, strict=True)
            if axis != "S" or series.axes[0] == "S"
        ]
        count = max(len(file.pages), math.prod(shape[:-2]))
        check_size(whole := (count, first.imagelength, first.imagewidth))
        room = path.stat().st_size * (1 if first.compression == 1 else _MOST_COMPRESSION)
        if math.prod(whole) * first.bitspersample // 8 > room:
            raise ValueError(
                f"it is too short for its {count} pages of {whole[1:]}: it is truncated"
            )
        paged, last = count == len(file.pages), file.pages[-1]
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if any(file.filehandle.read(file.tiff.offsetsize)) or last.shape != first.shape:
            raise ValueError("its pages differ in size, or it is truncated")

    def load(rows: slice, columns: slice) -> np.ndarray:
        with reading(path), tifffile.TiffFile(path) as file:
            if not paged:
                return file.asarray(out="memmap").reshape(whole)[:, rows, columns]
            pages = (file.pages[k].asarray() for k in tracked("reading", range(count)))
            return np.stack([_grey(page)[rows, columns].copy() for page in pages])

    return Frames(whole, load)


def _grey(values: np.ndarray) -> np.ndarray:
    if values.ndim == 3 and values.shape[2] >= 3 and (values[..., :3] != values[..., :1]).any():
        raise ValueError("it is in colour, and a projection must be grey: export the raw values")
    return values[..., 0] if values.ndim == 3 else values


def open_scan(path: Path, variable: str | None) -> Source:
    frames = open_frames(path)
    if frames.shape[0] > 1:
        return Source(frames)
    return Source(Frames.of(frames.load(slice(None), slice(None))[0]), ordered=False)
