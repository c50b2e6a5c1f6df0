"""Zeiss Xradia's `.txrm`, an OLE compound file."""

import re
from pathlib import Path

import numpy as np
import olefile

from ...progress import tracked
from ..files import reading
from .source import Frames, Source, check_size

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}


def open_scan(path: Path, variable: str | None) -> Source:
    with olefile.OleFileIO(str(path)) as file:

        def values(name: str, dtype: str) -> np.ndarray:
            """The numbers in a stream, which are none if there is no such stream."""
            return np.frombuffer(file.openstream(name).read() if file.exists(name) else b"", dtype)

        def first(name: str, dtype: str, default: float = 0) -> float:
            return next(iter(values(name, dtype).tolist()), default)

        def frames(pattern: str, folder: str) -> Frames | None:
            names = [
                name for name in map("/".join, file.listdir()) if re.fullmatch(pattern, name, re.I)
            ]
            names.sort(key=lambda name: (len(name), name))
            if names and (code := int(first(f"{folder}/DataType", "<u4"))) not in _TYPES:
                raise ValueError(
                    f"its pictures are of the unknown type {code}: export them as TIFF"
                )
            return _streams(path, names, size, _TYPES[code]) if names else None

        size = int(first("ImageInfo/ImageHeight", "<u4")), int(first("ImageInfo/ImageWidth", "<u4"))
        if (views := frames(r"ImageData\d+/Image\d+", "ImageInfo")) is None:
            raise ValueError("it holds no projections")
        count, source = views.shape[0], Source(views, upright=True, notes=["read a Zeiss scan"])
        source.flats = frames(r"MultiReferenceData/Image\d+", "MultiReferenceData")
        if source.flats is None:
            source.flats = frames("ReferenceData/Image", "ReferenceData")
        elif source.flats.shape[0] > 1:
            source.flat_times = np.linspace(0, count, source.flats.shape[0])
            source.notes.append("its references are taken to be evenly spread over the scan")
        if len(angles := values("ImageInfo/Angles", "<f4")) >= count:
            source.degrees = angles[:count].astype(np.float64)
        source.known["kind"] = "counts"
        shifts = [values(f"Alignment/{axis}-Shifts", "<f4")[:count] for axis in "YX"]
        if all(len(each) == count for each in shifts) and np.any(shifts):
            source.known["shifts"] = -np.stack(shifts, 1)  # The file says how to move views back.
        if (pixel := first("ImageInfo/PixelSize", "<f4") / 1000) > 0:  # At the axis.
            near, far = (abs(first(f"ImageInfo/{end}toRADistance", "<f4")) for end in "SD")
            # Microscopes with X-ray lenses write no geometry, and 1 for both distances.
            if near and first("ImageInfo/XrayGeometry", "<i4", near > 1) == 1:
                source.known |= {"source_origin": near, "source_detector": near + far}
                pixel *= (near + far) / near
            source.known |= {"bin_size": pixel, "unit": "mm"}
    return source


def _streams(path: Path, names: list[str], size: tuple[int, int], dtype: str) -> Frames:
    check_size(shape := (len(names), *size))

    def load(frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        with reading(path), olefile.OleFileIO(str(path)) as file:
            streams = (
                file.openstream(names[k]).read() for k in tracked("reading", frames.tolist())
            )
            return np.stack(
                [np.frombuffer(s, dtype).reshape(size)[rows, columns].copy() for s in streams]
            )

    return Frames(shape, load)
