"""Data Exchange HDF5."""

from pathlib import Path

import h5py

from .hdf5 import read_degrees, read_frames, read_pixel_size
from .source import Source

_PIXEL_SIZES = [
    f"measurement/instrument/{name}"
    for name in ("detector/actual_pixel_size_x", "detection_system/objective/resolution")
]


def open_scan(path: Path, variable: str | None) -> Source | None:
    with h5py.File(path) as file:
        return None if file.get("exchange/data", getlink=True) is None else _read(path, file)


def _read(path: Path, file: h5py.File) -> Source:
    flats, darks = (
        read_frames(path, file, name) if file.get(name, getlink=True) is not None else None
        for name in ("exchange/data_white", "exchange/data_dark")
    )
    source = Source(
        read_frames(path, file, "exchange/data"), flats, darks, notes=["read Data Exchange"]
    )
    if "exchange/theta" in file:
        source.degrees = read_degrees(file["exchange/theta"], source.notes)
    for name in _PIXEL_SIZES:
        if name in file:
            source.known |= read_pixel_size(file[name])
    return source
