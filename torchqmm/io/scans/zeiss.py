"""Zeiss Xradia's `.txrm`, an OLE compound file, and the `.xrm` of a single picture."""

import re
from datetime import datetime
from pathlib import Path

import numpy as np
import olefile

from ...progress import tracked
from ..files import reading
from .source import Frames, Source, check_size

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}


class _File:
    """The streams of an open file. One that it lacks is empty."""

    def __init__(self, path: Path, file: olefile.OleFileIO) -> None:
        self._path, self._file = path, file

    def values(self, name: str, dtype: str = "<f4") -> np.ndarray:
        content = self._file.openstream(name).read() if self._file.exists(name) else b""
        return np.frombuffer(content, dtype)

    def first(self, name: str, dtype: str = "<f4", default: float = 0) -> float:
        return next(iter(self.values(name, dtype).tolist()), default)

    def dates(self, name: str) -> list[datetime]:
        text = self.values(name, "u1").tobytes().decode("latin-1")
        found = re.findall(r"(\d\d/\d\d/)(?:\d\d)?(\d\d \d\d:\d\d:\d\d)", text)
        return [datetime.strptime("".join(each), "%m/%d/%y %H:%M:%S") for each in found]

    def frames(self, pattern: str, folder: str) -> Frames | None:
        every = map("/".join, self._file.listdir())
        names = sorted(
            (n for n in every if re.fullmatch(pattern, n, re.I)), key=lambda n: (len(n), n)
        )
        if not names:
            return None
        if (code := int(self.first(f"{folder}/DataType", "<u4"))) not in _TYPES:
            raise ValueError(f"its pictures are of the unknown type {code}: export them as TIFF")
        rows, bins = (int(self.first(f"ImageInfo/Image{n}", "<u4")) for n in ("Height", "Width"))
        check_size(shape := (len(names), rows, bins))
        path = self._path

        def load(frames: np.ndarray, *window: slice) -> np.ndarray:
            with reading(path), olefile.OleFileIO(str(path)) as file:
                streams = (file.openstream(names[k]).read() for k in tracked("reading", [*frames]))
                values = (np.frombuffer(each, _TYPES[code], rows * bins) for each in streams)
                return np.stack([each.reshape(rows, bins)[window].copy() for each in values])

        return Frames(shape, load)


def open_scan(path: Path, variable: str | None) -> Source:
    with olefile.OleFileIO(str(path)) as opened:
        file = _File(path, opened)
        if (views := file.frames(r"ImageData\d+/Image\d+", "ImageInfo")) is None:
            raise ValueError("it holds no projections")
        source = Source(views, upright=True, notes=["read a Zeiss scan"], known={"kind": "counts"})
        if (seconds := _exposures(file.values("ImageInfo/ExpTimes"), views)) is not None:
            source.seconds = float(np.median(seconds))
            if np.ptp(seconds) > 1e-4 * source.seconds:
                source.frames = views.scaled(source.seconds / seconds)
                source.notes.append(f"the views are scaled to an exposure of {source.seconds:g} s")
        _read_references(source, file)
        _read_geometry(source, file)
    return source


def _exposures(seconds: np.ndarray, frames: Frames) -> np.ndarray | None:
    own = seconds[: frames.shape[0]]
    return own if len(own) == frames.shape[0] and (own > 0).all() else None


def _read_references(source: Source, file: _File) -> None:
    folder = "MultiReferenceData"
    if (flats := file.frames(rf"{folder}/Image\d+", folder)) is None:
        folder = "ReferenceData"
        if (flats := file.frames(f"{folder}/Image", folder)) is None:
            return
    count, views = flats.shape[0], source.frames.shape[0]
    seconds = _exposures(file.values(f"{folder}/ImageInfo/ExpTimes"), flats)
    if seconds is None:
        seconds = _exposures(np.full(count, file.first(f"{folder}/ExpTime")), flats)
    if source.seconds and seconds is not None and not np.allclose(seconds, source.seconds):
        flats = flats.scaled(source.seconds / seconds)
    source.flats = flats
    if count == 1:
        return
    taken, referenced = file.dates("ImageInfo/Date"), file.dates(f"{folder}/ImageInfo/Date")
    if len(taken) >= views and len(referenced) >= count:
        times = [sum(view < date for view in taken[:views]) for date in referenced[:count]]
        source.flat_times = np.array(times)
    else:
        source.flat_times = np.linspace(0, views, count)
        source.notes.append("its references are taken to be evenly spread over the scan")


def _read_geometry(source: Source, file: _File) -> None:
    known, (count, _, bins) = source.known, source.frames.shape
    if len(angles := file.values("ImageInfo/Angles")) >= count:
        # The first pixel is at the bottom left, and the object turns anticlockwise.
        source.degrees, known["sense"] = angles[:count].astype(np.float64), -1
    back = [file.values(f"Alignment/{axis}-Shifts")[:count] for axis in "YX"]
    back = [each if len(each) == count else np.zeros(count, "f4") for each in back]
    if np.any(back):
        known["shifts"] = -np.stack(back, 1)  # The file says how to move views back.
    if centre := file.first("AutoRecon/CenterShift"):
        known["axis"] = (bins - 1) / 2 + centre - float(back[1].mean())
    if (pixel := file.first("ImageInfo/PixelSize") / 1000) > 0:  # At the axis.
        near, far = (abs(file.first(f"ImageInfo/{end}toRADistance")) for end in "SD")
        # Microscopes with X-ray lenses write no geometry, and 1 for both distances.
        if near and file.first("ImageInfo/XrayGeometry", "<i4", near > 1) == 1:
            known |= {"source_origin": near, "source_detector": near + far}
            pixel *= (near + far) / near
        known |= {"bin_size": pixel, "unit": "mm"}
