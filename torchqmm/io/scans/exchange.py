"""Data Exchange HDF5."""

from pathlib import Path

import h5py
import numpy as np

from . import hdf5
from .source import Frames, Source

_PIXEL_SIZES = [
    ("detector/actual_pixel_size_x", "detector/actual_pixel_size_y"),
    ("detection_system/objective/resolution", "none"),
]


def open_scan(path: Path, variable: str | None) -> Source | None:
    with h5py.File(path) as file:
        return _read(path, file) if hdf5.has(file, "exchange/data") else None


def _read(path: Path, file: h5py.File) -> Source:
    def frames(name: str) -> Frames | None:
        if not hdf5.has(file, name):
            return None
        dataset = hdf5.dataset_at(file, name)
        axes = hdf5.stack_axes(dataset)
        if dataset.ndim == 2 and file["exchange/data"].ndim == 3:  # One frame.
            axes = None, 0, 1
        elif dataset.ndim == 3 and hdf5.text(dataset.attrs.get("axes", "")).startswith("y:"):
            axes = 1, 0, 2
        return hdf5.read_frames(path, file, name, axes)

    views, flats, darks = (frames(f"exchange/data{kind}") for kind in ("", "_white", "_dark"))
    assert views is not None
    source = Source(views, flats, darks, upright=True, notes=["read Data Exchange"])
    if "exchange/theta" in file:
        source.degrees = hdf5.read_degrees(file["exchange/theta"], source.notes)
        theta, when = (hdf5.numbers(file.get(f"exchange/theta{kind}")) for kind in ("", "_white"))
        if theta is not None and when is not None and flats and len(when) == flats.shape[0]:
            source.flat_times = np.abs(theta - when[:, None]).argmin(1)
    for names in _PIXEL_SIZES:
        hdf5.read_pixel_sizes(source, *(file.get(f"measurement/instrument/{n}") for n in names))
    if energy := hdf5.read_kev(file.get("measurement/instrument/monochromator/energy")):
        source.known["energy"] = energy
    return source
