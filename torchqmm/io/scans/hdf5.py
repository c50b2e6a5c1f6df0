"""What the HDF5 formats share: frames, angles and lengths from a dataset."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  It registers bitshuffle, LZ4, Blosc and other filters.
import numpy as np

from ...progress import tracked
from ...units import in_kev, in_millimetres
from ..files import note_data_file, reading
from .source import Frames, Source, check_size

_FEW_ROWS = 8  # A chunk is read whole, so with more rows than this it is slow to read by rows.


def walk(group: h5py.Group, prefix: str = "", depth: int = 0) -> Iterator[str]:
    """Yield every name, even a dangling link's. h5py's own visitor does not follow links."""
    for name in group:
        yield f"{prefix}/{name}"
        if depth < 4 and isinstance(child := group.get(name), h5py.Group):
            yield from walk(child, f"{prefix}/{name}", depth + 1)


def has(file: h5py.Group, name: str) -> bool:
    """Whether the file has that name, even if it is a link to nothing."""
    return file.get(name, getlink=True) is not None


def dataset_at(file: h5py.File, name: str) -> h5py.Dataset:
    found, link = file.get(name), file.get(name, getlink=True)
    while found is None and isinstance(link, h5py.SoftLink) and has(file, link.path):
        if isinstance(link := file.get(link.path, getlink=True), h5py.SoftLink):
            break  # They may go round in a circle.
    if found is None and link is not None:
        target = getattr(link, "filename", None) or link.path
        raise ValueError(f"{name} links to {target}, which is missing: copy it along")
    if not isinstance(found, h5py.Dataset) or not found.shape:
        raise ValueError(f"it has no array {name}")
    check_size(found.shape)
    own = Path(found.file.filename)
    for path in [own, *(own.parent / name for name, *_ in found.external or ())]:
        note_data_file(path)
    if found.is_virtual:
        _check_sources(found)
    elif found.id.get_storage_size() * 5000 < found.nbytes:
        raise ValueError(f"{name} claims a shape of {found.shape}, but its data were never written")
    return found


def _check_sources(dataset: h5py.Dataset, depth: int = 0) -> None:
    """Refuse a virtual dataset with missing parts, for which HDF5 would silently give zeros."""
    own, layout = Path(dataset.file.filename), dataset.id.get_create_plist()
    parts = {
        (layout.get_virtual_filename(k), layout.get_virtual_dsetname(k))
        for k in range(layout.get_virtual_count())
    }
    for file_name, name in sorted(parts):
        if "%b" in file_name + name:  # A pattern, whose parts HDF5 counts for itself.
            for each in sorted(own.parent.glob(Path(file_name).name.replace("%b", "*"))):
                note_data_file(each)
            continue
        path = own if file_name == "." else _as_hdf5_finds(file_name, own.parent)
        if path is None:
            raise ValueError(
                f"{dataset.name} draws on {file_name}, which is missing: copy it along"
            )
        note_data_file(path)
        with h5py.File(path) as other:
            if not isinstance(part := other.get(name), h5py.Dataset):
                raise ValueError(
                    f"{dataset.name} draws on {name} in {path.name}, which is missing there: "
                    "copy the right file along"
                )
            if part.is_virtual and depth < 4:
                _check_sources(part, depth + 1)


def _as_hdf5_finds(name: str, folder: Path) -> Path | None:
    """Find a part's file. One that has moved is sought by its last name, beside its master."""
    places = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(folder))
    short = PureWindowsPath(name).name if Path(name).is_absolute() else name
    tried = [Path(name)] * Path(name).is_absolute()
    tried += [
        Path(place, short) for place in [*filter(None, places.split(os.pathsep)), str(folder), ""]
    ]
    return next((path for path in tried if path.is_file()), None)


def read_frames(
    path: Path, file: h5py.File, name: str, axes: Sequence[int | None] = (0, 1, 2), channel: int = 0
) -> Frames:
    """Open a dataset as frames.

    `axes` are its axes for the frames, the rows and the bins, or `None` for one that it lacks. Any
    other axis holds channels.
    """
    dataset, present = dataset_at(file, name), [axis for axis in axes if axis is not None]
    if dataset.ndim - len(present) not in (0, 1) or dataset.dtype.kind not in "uif":
        raise ValueError(f"{name} is {dataset.dtype} of {dataset.shape}, not (frames, rows, bins)")
    count, height, width = (1 if axis is None else dataset.shape[axis] for axis in axes)
    chunk = dataset.chunks[axes[0]] if dataset.chunks and axes[0] is not None else 1
    step = chunk * math.ceil(count / 20 / chunk)  # Whole chunks, so that each is unpacked once.
    absent, rank = tuple(k for k, axis in enumerate(axes) if axis is None), dataset.ndim

    def window(stored: h5py.Dataset, *wanted: slice) -> np.ndarray:
        by_axis = dict(zip(axes, wanted, strict=True))
        values = stored[tuple(by_axis.get(axis, channel) for axis in range(rank))]
        return np.expand_dims(values.transpose(np.argsort(np.argsort(present))), absent)

    def load(frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        apart = (np.diff(frames // step) != 0) | (np.abs(np.diff(frames)) > chunk)
        with reading(path), h5py.File(path) as again:
            stored, pieces = again[name], []
            for run in tracked("reading", np.split(frames, np.flatnonzero(apart) + 1)):
                values = window(stored, slice(run.min(), run.max() + 1), rows, columns)
                pieces.append(values[run - run.min()])
        return np.concatenate(pieces)

    tall = dataset.chunks and axes[1] is not None and dataset.chunks[axes[1]] > _FEW_ROWS
    return Frames((count, height, width), load, not (tall or dataset.is_virtual))


def stack_axes(dataset: h5py.Dataset) -> tuple[int | None, ...]:
    """The axes for `read_frames` of a stack of frames, or of one sinogram."""
    if dataset.ndim not in (2, 3):
        raise ValueError(f"{dataset.name} has shape {dataset.shape}, not (frames, rows, bins)")
    return (0, 1, 2) if dataset.ndim == 3 else (0, None, 1)


def split_by_key(frames: Frames, key: np.ndarray) -> Source:
    """Sort frames by NXtomo's image key: 0 for a projection, 1 for a flat and 2 for a dark."""
    if len(key) != frames.shape[0] or not (key == 0).any():
        raise ValueError("its image_key must mark each frame, and some as projections (0)")
    views, flats, darks = (
        frames.take(np.flatnonzero(key == k)) if (key == k).any() else None for k in (0, 1, 2)
    )
    assert views is not None
    return Source(views, flats, darks, upright=True, flat_times=np.cumsum(key == 0)[key == 1])


def text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def unit_of(dataset: h5py.Dataset) -> str:
    names = ("units", "unit", "angle_unit")
    return next((text(dataset.attrs[name]) for name in names if name in dataset.attrs), "")


def numbers(dataset: Any) -> np.ndarray | None:
    """A small dataset's values; `None` if it is absent, or has a placeholder like NaN or a word."""
    if not isinstance(dataset, h5py.Dataset) or not 0 < (dataset.size or 0) <= 10**6:
        return None
    try:
        values = np.ravel(dataset[()]).astype(np.float64)
    except (ValueError, TypeError):
        return None
    return values if np.isfinite(values).all() else None


def read_degrees(dataset: h5py.Dataset, notes: list[str]) -> np.ndarray:
    check_size(dataset.shape)
    values, unit = dataset[()].ravel().astype(np.float64), unit_of(dataset).lower()
    radians = "rad" in unit or (not unit and np.ptp(values) < 6.3)
    assumed = "" if unit else "assumed to be "
    notes.append(f"angles from {dataset.name}, {assumed}in {'radians' if radians else 'degrees'}")
    return np.rad2deg(values / (1000 if unit.startswith("m") else 1)) if radians else values


def read_millimetres(dataset: Any, notes: list[str]) -> np.ndarray | None:
    if (values := numbers(dataset)) is None or not values.any():
        return None
    if (factor := in_millimetres(unit := unit_of(dataset))) is None:
        notes.append(f"{dataset.name} is not used, since {unit!r} is no unit of length")
        return None
    return values * factor


def read_kev(dataset: Any) -> float | None:
    values = numbers(dataset)
    factor = None if values is None else in_kev(unit_of(dataset))
    return float(values[0] * factor) if values is not None and factor and values[0] > 0 else None


def read_pixel_sizes(source: Source, across: Any, down: Any) -> None:
    """Read the pixel sizes from those of the two datasets that exist, in mm if they have a unit."""
    for name, dataset in (("bin_size", across), ("row_size", down)):
        if dataset is None:
            continue
        if (size := numbers(dataset)) is None or size[0] <= 0:
            source.notes.append(f"{dataset.name} holds no size, so it is ignored")
            continue
        factor = in_millimetres(unit := unit_of(dataset))
        if name == "bin_size":
            source.known["unit"] = factor and "mm"
            source.notes += [f"the pixel size is in {unit!r}, and is not converted"] * (not factor)
        source.known[name] = float(size[0]) * (factor or 1)
