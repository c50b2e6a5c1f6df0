"""Scans kept as pictures: a TIFF stack, a folder of projections, or one picture of a sinogram."""

import math
import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from .source import Frames, Source, check_size, reading
from .text import existing

TIFF = (".tif", ".tiff")
SUFFIXES = (*TIFF, ".png")
_FLAT = re.compile(r"flat|white|bright|open.?beam|(?<![a-z])(ff|ob|io|i0|ref(hst)?)(?![a-z])")
_DARK = re.compile(r"dark|(?<![a-z])(df|di|dc)(?![a-z])")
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
            return np.stack([_grey(page.asarray())[rows, columns].copy() for page in file.pages])

    return Frames(whole, load)


def _grey(values: np.ndarray) -> np.ndarray:
    if values.ndim == 3 and values.shape[2] >= 3 and (values[..., :3] != values[..., :1]).any():
        raise ValueError("it is in colour, and a projection must be grey: export the raw values")
    return values[..., 0] if values.ndim == 3 else values


def open_picture(path: Path) -> Source:
    frames = open_frames(path)
    if frames.shape[0] > 1:
        return Source(frames)
    return Source(Frames.of(frames.load(slice(None), slice(None))[0]), ordered=False)


def open_folder(folder: Path) -> Source:
    """Projections in natural order. Flats and darks are known by their names or subfolders."""
    groups: dict[str, list[Path]] = {"projections": [], "flats": [], "darks": []}
    for path in pictures_in(folder, "*") + pictures_in(folder, "*/*"):
        name = str(path.relative_to(folder)).lower()
        groups[
            "darks" if _DARK.search(name) else "flats" if _FLAT.search(name) else "projections"
        ].append(path)

    def pattern(path: Path) -> str:
        return re.sub(r"\d+([._]\d+)*", "#", str(path.relative_to(folder).with_suffix("")).lower())

    patterns = Counter(map(pattern, groups["projections"])).most_common(2)
    if not patterns or patterns[0][1] < 2:
        raise ValueError("it holds no numbered series of TIFF or PNG projections")
    if len(patterns) == 2 and patterns[1][1] > patterns[0][1] / 2:
        raise ValueError(
            f"it holds two series, {patterns[0][0]} and {patterns[1][0]}: move one away"
        )
    series = [path for path in groups["projections"] if pattern(path) == patterns[0][0]]
    counts = (
        f"{len(series)} projections, {len(groups['flats'])} flats and {len(groups['darks'])} darks"
    )
    notes = [f"read {counts}, from {series[0].name} to {series[-1].name}"]
    if strays := sorted(path.name for path in set(groups["projections"]) - set(series)):
        notes.append(f"ignored pictures outside the series: {', '.join(strays[:5])}")
    steps = Counter(np.diff([_natural(path)[-2] for path in series]).tolist())
    if 1 < len(steps) <= 3 and steps.most_common(1)[0][1] > 0.9 * len(series):
        warnings.warn(
            f"the numbering in {folder} has gaps: if files are missing, list the angles in a file",
            stacklevel=2,
        )
    flats, darks = (joined(groups[kind]) if groups[kind] else None for kind in ("flats", "darks"))
    return Source(joined(series), flats, darks, notes=notes)


def pictures_in(folder: Path, pattern: str) -> list[Path]:
    hidden = (".", "__MACOSX")
    found = [path for path in folder.glob(pattern) if path.suffix.lower() in SUFFIXES]
    shown = [
        p for p in found if not any(part.startswith(hidden) for part in p.relative_to(folder).parts)
    ]
    return sorted(shown, key=_natural)


def _natural(path: Path) -> list[str | float]:
    parts = re.split(r"(\d+(?:\.\d+)?)", str(path.with_suffix("")).lower())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def joined(paths: list[Path]) -> Frames:
    files = [open_frames(path) for path in paths]
    for path, file in zip(paths, files, strict=True):
        if file.shape[1:] != files[0].shape[1:]:
            raise ValueError(
                f"{path.name} is {file.shape[1:]}, but {paths[0].name} is {files[0].shape[1:]}"
            )

    def load(rows: slice, columns: slice) -> np.ndarray:
        return np.concatenate([file.load(rows, columns).astype(np.float32) for file in files])

    return Frames((sum(file.shape[0] for file in files), *files[0].shape[1:]), load)
