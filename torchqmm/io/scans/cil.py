"""The NeXus files of the Core Imaging Library, whose geometry is in attributes or in `config`."""

import math
from pathlib import Path

import h5py
import numpy as np

from ...tomography.orbits import fields_of_stage
from . import hdf5
from .source import Frames, Source

_ENTRY = "entry1/tomo_entry"


def open_scan(path: Path, variable: str | None) -> Source | None:
    with h5py.File(path) as file:
        data = file.get(f"{_ENTRY}/data/data")
        return _read(path, file, data) if "data_type" in getattr(data, "attrs", ()) else None


def _read(path: Path, file: h5py.File, data: h5py.Dataset) -> Source:
    entry, given = file[_ENTRY], data.attrs
    labels = [hdf5.text(given.get(f"dim{axis}", "")) for axis in range(data.ndim)]
    if hdf5.text(given["data_type"]) != "AcquisitionData" or not {"angle", "horizontal"} <= {
        *labels
    }:
        raise ValueError("it holds an image or a single view, not a scan")
    axes = [labels.index(n) if n in labels else None for n in ("angle", "vertical", "horizontal")]
    count = data.shape[labels.index("channel")] if "channel" in labels else 1
    channels = [hdf5.read_frames(path, file, data.name, axes, k) for k in range(count)]
    key = hdf5.numbers(entry.get("data/image_key"))
    if count == 1:
        source = (
            Source(channels[0], upright=True)
            if key is None
            else hdf5.split_by_key(channels[0], key)
        )
    elif key is not None and key.any():
        raise ValueError("it has both channels and flat fields: normalize it first")
    else:
        mean = Frames(
            channels[0].shape,
            lambda *window: np.asarray(sum(each.load(*window) / count for each in channels)),
        )
        source = Source(mean, upright=True, channels=channels)
    source.notes.append("read CIL's NeXus, with its geometry")

    angles = entry.get("config/angles") or hdf5.dataset_at(file, f"{_ENTRY}/data/rotation_angle")
    degrees, first = (
        hdf5.read_degrees(angles, source.notes),
        float(angles.attrs.get("initial_angle", 0)),
    )
    degrees += math.degrees(first) if "rad" in hdf5.unit_of(angles) else first
    source.degrees = degrees[key == 0] if key is not None and len(key) == len(degrees) else degrees
    size = float(given.get("pixel_size_h", 1))
    source.known = {"bin_size": size, "row_size": float(given.get("pixel_size_v", size))}
    if "config/detector" in entry:
        _read_config(source, entry["config"], hdf5.text(given.get("panel_origin", "bottom-left")))
    elif float(given.get("dist_source_center", 0)) > 0:
        near, far = float(given["dist_source_center"]), float(given["dist_center_detector"])
        source.known |= {"source_origin": near, "source_detector": near + far}
    return source


def _read_config(source: Source, config: h5py.Group, origin: str) -> None:
    def vector(*names: str, default: tuple[int, ...] = (0, 0, 0)) -> np.ndarray:
        found = next((config[name][()] for name in names if name in config), default)
        return np.pad(np.asarray(found, float), (0, 3 - len(found)))

    across = vector("detector/direction_x", "detector/direction_row", default=(1, 0, 0))
    up = vector("detector/direction_y", "detector/direction_col", default=(0, 0, 1))
    steps = [
        direction * source.known[size] * (-1 if end in origin else 1)
        for direction, size, end in ((across, "bin_size", "right"), (up, "row_size", "top"))
    ]
    divergent = "source/position" in config
    start = vector("source/position") if divergent else -vector("ray/direction", default=(0, 1, 0))
    source.known |= fields_of_stage(
        [start, vector("detector/position"), *steps],
        source.frames.shape[1:],
        vector("rotation_axis/position"),
        vector("rotation_axis/direction", default=(0, 0, 1)),
        divergent,
    )
