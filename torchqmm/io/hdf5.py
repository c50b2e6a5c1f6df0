"""Scans in HDF5: Data Exchange, and NeXus with an `image_key` (NXtomo and its relatives)."""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .source import Frames, Source, check_size, reading

_MILLIMETRES = {
    "m": 1e3,
    "cm": 10,
    "mm": 1,
    "um": 1e-3,
    "µm": 1e-3,
    "μm": 1e-3,
    "micron": 1e-3,
    "nm": 1e-6,
}
_PIXEL_SIZES = [
    f"measurement/instrument/{name}"
    for name in ("detector/actual_pixel_size_x", "detection_system/objective/resolution")
]


def open_hdf5(path: Path) -> Source:
    with h5py.File(path) as file:
        if file.get("exchange/data", getlink=True) is not None:
            return _data_exchange(path, file)
        names = list(_walk(file, ""))
        if keys := [name for name in names if name.endswith("/image_key")]:
            return _nexus(path, file, keys, names)
    raise ValueError("it has neither /exchange/data (Data Exchange) nor an image_key (NXtomo)")


def _data_exchange(path: Path, file: h5py.File) -> Source:
    flats, darks = (
        _frames(path, file, name) if file.get(name, getlink=True) is not None else None
        for name in ("exchange/data_white", "exchange/data_dark")
    )
    source = Source(
        _frames(path, file, "exchange/data"), flats, darks, notes=["read Data Exchange"]
    )
    if "exchange/theta" in file:
        source.degrees = _degrees(file["exchange/theta"], source.notes)
    for name in _PIXEL_SIZES:
        if name in file:
            source.known |= _pixel_size(file[name])
    return source


def _nexus(path: Path, file: h5py.File, keys: list[str], names: list[str]) -> Source:
    # NXtomo keeps the key in the detector, and links to it from an NXdata group.
    # Motors and counters may have one as well, so look for frames of pictures.
    def preference(name: str) -> tuple[bool, bool, bool]:
        group = posixpath.dirname(name)
        rank = getattr(file.get(f"{group}/data"), "ndim", None)
        return rank != 3, not re.search("detector|imag", group), "instrument" not in name

    keys.sort(key=preference)
    detector, entry = posixpath.dirname(keys[0]), "/" + keys[0].split("/")[1]
    key, data = _dataset(file, keys[0])[()].ravel(), f"{detector}/data"
    if (control := file.get(f"{detector}/image_key_control")) is not None:
        key = np.where(control[()].ravel() < 0, 3, key)  # Alignment frames.
    if len(key) != len(_dataset(file, data)) or not (key == 0).any():
        raise ValueError(f"{keys[0]} must mark each frame of {data}, and some as projections (0)")
    flats, darks = (
        _frames(path, file, data, key == k) if (key == k).any() else None for k in (1, 2)
    )
    source = Source(
        _frames(path, file, data, key == 0), flats, darks, notes=[f"read NeXus from {data}"]
    )

    angles = [
        n for n in names if n.startswith(entry + "/") and re.search("rotation_angle|theta", n)
    ]
    for name in sorted(
        angles, key=lambda n: (not n.endswith("rotation_angle"), n.endswith("_set"))
    ):
        if getattr(file.get(name), "shape", None) == key.shape and np.ptp(file[name][()]) > 0:
            source.degrees = _degrees(file[name], source.notes)[key == 0]
            break
    for name in (f"{detector}/x_pixel_size", f"{entry}/sample/x_pixel_size"):
        if name in file:
            source.known |= _pixel_size(file[name])
    return source


def _walk(group: h5py.Group, prefix: str, depth: int = 0) -> Iterator[str]:
    """Names, those of dangling links too. h5py's own visitor does not follow links."""
    for name in group:
        yield f"{prefix}/{name}"
        if depth < 4 and isinstance(child := group.get(name), h5py.Group):
            yield from _walk(child, f"{prefix}/{name}", depth + 1)


def _dataset(file: h5py.File, name: str) -> h5py.Dataset:
    found, link = file.get(name), file.get(name, getlink=True)
    if found is None and link is not None:
        target = getattr(link, "filename", link.path)
        raise ValueError(f"{name} links to {target}, which is missing: copy it along")
    if not isinstance(found, h5py.Dataset) or not found.shape:
        raise ValueError(f"it has no array {name}")
    check_size(found.shape)
    # HDF5 would fill in zeros, without a word, for parts that are absent.
    for part in found.virtual_sources() if found.is_virtual else []:
        if (
            part.file_name != "."
            and not (Path(found.file.filename).parent / part.file_name).exists()
        ):
            raise ValueError(f"{name} draws on {part.file_name}, which is missing: copy it along")
    if not found.is_virtual and found.id.get_storage_size() * 5000 < found.nbytes:
        raise ValueError(f"{name} claims a shape of {found.shape}, but its data were never written")
    return found


def _frames(path: Path, file: h5py.File, name: str, chosen: np.ndarray | None = None) -> Frames:
    dataset = _dataset(file, name)
    if dataset.ndim == 2:
        is_field = chosen is None and name != "exchange/data" and file["exchange/data"].ndim == 3
        return Frames.of(
            dataset[()][None]
            if is_field
            else dataset[()][slice(None) if chosen is None else chosen]
        )
    if dataset.ndim != 3:
        raise ValueError(f"{name} has shape {dataset.shape}, not (frames, rows, bins)")
    axes = _text(dataset.attrs.get("axes", "")).split(":")
    order = (1, 0, 2) if axes[0] == "y" and len(axes) == 3 else (0, 1, 2)  # Sinogram order.
    count, height, width = (dataset.shape[axis] for axis in order)

    def load(rows: slice, columns: slice) -> np.ndarray:
        with reading(path), h5py.File(path) as again:
            window = (slice(None), rows, columns)
            values = again[name][tuple(window[axis] for axis in order)].transpose(order)
        return values if chosen is None else values[chosen]

    return Frames((count if chosen is None else int(chosen.sum()), height, width), load)


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _unit(dataset: h5py.Dataset) -> str:
    return (
        _text(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).lower().removesuffix("s")
    )


def _degrees(dataset: h5py.Dataset, notes: list[str]) -> np.ndarray:
    check_size(dataset.shape)
    values, unit = dataset[()].ravel().astype(np.float64), _unit(dataset)
    radians = unit.startswith("rad") or (not unit and np.ptp(values) < 6.3)
    assumed = "" if unit else "assumed to be "
    notes.append(f"angles from {dataset.name}, {assumed}in {'radians' if radians else 'degrees'}")
    return np.rad2deg(values) if radians else values


def _pixel_size(dataset: h5py.Dataset) -> dict[str, Any]:
    size, factor = float(np.ravel(dataset[()])[0]), _MILLIMETRES.get(_unit(dataset))
    if not 0 < size < np.inf:
        return {}
    return {"bin_size": size * (factor or 1), "unit": factor and "mm"}
