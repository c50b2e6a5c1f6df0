"""NeXus with an `image_key`: NXtomo and its relatives."""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from .hdf5 import dataset_at, read_degrees, read_frames, read_pixel_size
from .source import Source


def open_scan(path: Path, variable: str | None) -> Source | None:
    with h5py.File(path) as file:
        names = list(_walk(file, ""))
        keys = [name for name in names if name.endswith("/image_key")]
        return _read(path, file, keys, names) if keys else None


def _read(path: Path, file: h5py.File, keys: list[str], names: list[str]) -> Source:
    # NXtomo keeps the key in the detector, and links to it from an NXdata group.
    # Motors and counters may have one as well, so look for frames of pictures.
    def preference(name: str) -> tuple[bool, bool, bool]:
        group = posixpath.dirname(name)
        rank = getattr(file.get(f"{group}/data"), "ndim", None)
        return rank != 3, not re.search("detector|imag", group), "instrument" not in name

    keys.sort(key=preference)
    detector, entry = posixpath.dirname(keys[0]), "/" + keys[0].split("/")[1]
    key, data = dataset_at(file, keys[0])[()].ravel(), f"{detector}/data"
    if (control := file.get(f"{detector}/image_key_control")) is not None:
        key = np.where(control[()].ravel() < 0, 3, key)  # Alignment frames.
    if len(key) != len(dataset_at(file, data)) or not (key == 0).any():
        raise ValueError(f"{keys[0]} must mark each frame of {data}, and some as projections (0)")
    flats, darks = (
        read_frames(path, file, data, key == k) if (key == k).any() else None for k in (1, 2)
    )
    source = Source(
        read_frames(path, file, data, key == 0), flats, darks, notes=[f"read NeXus from {data}"]
    )

    angles = [
        n for n in names if n.startswith(entry + "/") and re.search("rotation_angle|theta", n)
    ]
    for name in sorted(
        angles, key=lambda n: (not n.endswith("rotation_angle"), n.endswith("_set"))
    ):
        if getattr(file.get(name), "shape", None) == key.shape and np.ptp(file[name][()]) > 0:
            source.degrees = read_degrees(file[name], source.notes)[key == 0]
            break
    for name in (f"{detector}/x_pixel_size", f"{entry}/sample/x_pixel_size"):
        if name in file:
            source.known |= read_pixel_size(file[name])
    return source


def _walk(group: h5py.Group, prefix: str, depth: int = 0) -> Iterator[str]:
    """Names, those of dangling links too. h5py's own visitor does not follow links."""
    for name in group:
        yield f"{prefix}/{name}"
        if depth < 4 and isinstance(child := group.get(name), h5py.Group):
            yield from _walk(child, f"{prefix}/{name}", depth + 1)
