"""The frames in one picture file: TIFF, PNG, BMP, JPEG, FITS, EDF, DICOM or raw."""

import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from ...progress import tracked
from ..files import existing, note_data_file, reading
from ..text import number
from . import dicom, headerless
from .source import Frames, Picture, check_size

# Scanners export slices, photos and volumes in these types, which count only by themselves.
SECONDARY = ".bmp", ".jpg", ".jpeg", *headerless.SUFFIXES
_FEW = 6  # So few other pictures are no series.
_MOST_COMPRESSION = 2000  # A file that claims a higher ratio is taken to be truncated.
_ANGLE = re.compile(r"srot|s?omega|theta|angle|rot(ation)?([-_ ]?ang(le)?)?", re.IGNORECASE)


def without_previews(pictures: Sequence[Path]) -> list[Path]:
    """Leave out the pictures of `SECONDARY` types, if there is another series."""
    others = [path for path in pictures if path.suffix.lower() not in SECONDARY]
    return others if 2 * len(others) > len(pictures) or len(others) > _FEW else [*pictures]


def open_picture(path: Path) -> Picture:
    note_data_file(path)
    with reading(path):
        if (opener := _OPENERS.get(existing(path).suffix.lower())) is None:
            # Pillow knows a file by its content.
            return dicom.open_dicom(path) if dicom.is_dicom(path) else _open_png(path)
        return opener(path)


def _open_png(path: Path) -> Picture:
    with warnings.catch_warnings():
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        with Image.open(path) as picture:
            shape = (1, picture.height, picture.width)

    def load(frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        with reading(path), Image.open(path) as picture:
            values = np.asarray(picture.convert("RGB") if picture.mode == "P" else picture)
            return _grey(values)[None][frames, rows, columns]

    return Picture(Frames(shape, load))


def _open_tiff(path: Path) -> Picture:
    """Open the file's own pages, even if it is one file of an OME set."""
    with tifffile.TiffFile(path, is_ome=False) as file:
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
        plain = series.dataoffset is not None and math.prod(series.shape) == math.prod(whole)
        dtype, offset = np.dtype(file.byteorder + series.dtype.char), series.dataoffset or 0
    if plain:
        return Picture(Frames.stored(path, offset, whole, dtype))

    def load(frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        with reading(path), tifffile.TiffFile(path, is_ome=False) as file:
            if not paged:
                return file.asarray(out="memmap").reshape(whole)[frames, rows, columns]
            pages = (file.pages[k].asarray() for k in tracked("reading", frames.tolist()))
            return np.stack([_grey(page)[rows, columns].copy() for page in pages])

    return Picture(Frames(whole, load))


def _open_fits(path: Path) -> Picture:
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
        index = next(
            (k for k, unit in enumerate(file) if unit.is_image and len(unit.shape) in (2, 3)), None
        )
        if index is None:
            raise ValueError("it holds no picture")
        size, degrees = file[index].shape, _angle(file[index].header)
    check_size(shape := (math.prod(size[:-2]), size[-2], size[-1]))

    def load(frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        with reading(path), warnings.catch_warnings(action="ignore"), fits.open(path) as file:
            stored = file[index].section
            wanted = [(k, slice(None))[-len(size) + 1 :] for k in frames.tolist()]
            return np.stack([stored[(*k, slice(None))][rows, columns].copy() for k in wanted])

    return Picture(Frames(shape, load), degrees)


def _open_edf(path: Path) -> Picture:
    from fabio.edfimage import EdfImage

    with EdfImage().read(str(path)) as file:
        header, count, size = file.header, file.nframes, file.shape
        if file.incomplete_file or len(size) != 2:
            raise ValueError("it is truncated, or holds no picture")
    check_size(shape := (count, size[0], size[1]))
    motors = dict(
        zip(*(header.get(f"motor_{part}", "").split() for part in ("mne", "pos")), strict=False)
    )

    def load(frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        with reading(path), EdfImage().read(str(path)) as file:
            return np.stack([file.get_frame(k).data[rows, columns].copy() for k in frames.tolist()])

    return Picture(Frames(shape, load), _angle({**header, **motors}))


def _angle(header: Mapping[str, Any]) -> float | None:
    return next((number(header[key]) for key in header if _ANGLE.fullmatch(key)), None)


def _grey(values: np.ndarray) -> np.ndarray:
    if values.ndim == 3 and values.shape[2] >= 3 and (values[..., :3] != values[..., :1]).any():
        raise ValueError("it is in colour, and a projection must be grey: export the raw values")
    return values[..., 0] if values.ndim == 3 else values


_OPENERS: dict[str, Callable[[Path], Picture]] = {
    **dict.fromkeys((".tif", ".tiff"), _open_tiff),
    **dict.fromkeys((".fits", ".fit", ".fts"), _open_fits),
    **dict.fromkeys((".png", ".bmp", ".jpg", ".jpeg"), _open_png),
    **dict.fromkeys(dicom.SUFFIXES, dicom.open_dicom),
    **dict.fromkeys(headerless.SUFFIXES, lambda path: Picture(headerless.open_raw(path))),
    ".edf": _open_edf,
}
SUFFIXES = tuple(_OPENERS)
