"""What the HDF5 formats share: frames, angles and lengths from a dataset."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...progress import tracked
from ..files import reading
from .source import Frames, check_size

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


def dataset_at(file: h5py.File, name: str) -> h5py.Dataset:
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


def read_frames(path: Path, file: h5py.File, name: str, chosen: np.ndarray | None = None) -> Frames:
    dataset = dataset_at(file, name)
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

    chunk = dataset.chunks[order[0]] if dataset.chunks else 1
    step = chunk * math.ceil(count / 20 / chunk)  # Whole chunks, so that each is unpacked once.

    def load(rows: slice, columns: slice) -> np.ndarray:
        with reading(path), h5py.File(path) as again:
            stored, pieces = again[name], []
            for first in tracked("reading", range(0, count, step)):
                window = (slice(first, first + step), rows, columns)
                pieces.append(stored[tuple(window[axis] for axis in order)].transpose(order))
        values = np.concatenate(pieces)
        return values if chosen is None else values[chosen]

    return Frames((count if chosen is None else int(chosen.sum()), height, width), load)


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _unit(dataset: h5py.Dataset) -> str:
    return (
        _text(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).lower().removesuffix("s")
    )


def read_degrees(dataset: h5py.Dataset, notes: list[str]) -> np.ndarray:
    check_size(dataset.shape)
    values, unit = dataset[()].ravel().astype(np.float64), _unit(dataset)
    radians = unit.startswith("rad") or (not unit and np.ptp(values) < 6.3)
    assumed = "" if unit else "assumed to be "
    notes.append(f"angles from {dataset.name}, {assumed}in {'radians' if radians else 'degrees'}")
    return np.rad2deg(values) if radians else values


def read_pixel_size(dataset: h5py.Dataset) -> dict[str, Any]:
    size, factor = float(np.ravel(dataset[()])[0]), _MILLIMETRES.get(_unit(dataset))
    if not 0 < size < np.inf:
        return {}
    return {"bin_size": size * (factor or 1), "unit": factor and "mm"}
