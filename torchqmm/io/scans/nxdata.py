"""Plain NXdata, and the HDF5 that a detector writes: an array, with its axes if they are named."""

import posixpath
import re
from pathlib import Path

import h5py
import numpy as np

from ...units import in_millimetres
from . import hdf5
from .source import Frames, Source, choose

_USUAL = ("/entry/data/data", "/entry/instrument/detector/data")
_ANGLE = re.compile(r"angle|theta|omega|phi|rot|tilt", re.IGNORECASE)


def open_scan(path: Path, variable: str | None) -> Source | None:
    with h5py.File(path) as file:
        names, warnings = list(hdf5.walk(file)), list[str]()
        # A master file links to its frames in numbered parts.
        if variable is None and (
            parts := [n for n in names if re.fullmatch(r"/entry/data/data_\d+", n)]
        ):
            frames = [hdf5.read_frames(path, file, name) for name in parts]
            return Source(Frames.joined(frames, parts), notes=[f"read {parts[0]} to {parts[-1]}"])
        if not (arrays := _arrays(file, names, every=variable is not None)):
            return None
        name = choose(arrays, variable, "arrays that could be the scan", warnings)
        source = _read(path, file, name)
        source.warnings += warnings
        return source


def _arrays(file: h5py.File, names: list[str], every: bool) -> list[str]:
    """The arrays that could be the scan: NXdata's signals, or else stacks, or else tables."""
    signals = [name for name in names if _is_signal(file, name) or name in _USUAL]
    shaped = {
        rank: [n for n in names if getattr(file.get(n), "ndim", 0) == rank] for rank in (3, 2)
    }
    ranked = [[n for n in signals if file.get(n) is None or n in shaped[3]], shaped[3]]
    ranked.insert(1, [n for n in signals if n in shaped[2]])
    if every:
        return [*ranked[0], *shaped[3], *shaped[2]]
    best = next((found for found in [*ranked, shaped[2]] if found), [])
    first_names = {file.get(name, name): name for name in reversed(best)}  # Links give several.
    return [*reversed(first_names.values())]


def _is_signal(file: h5py.File, name: str) -> bool:
    group, last = file[posixpath.dirname(name)], posixpath.basename(name)
    marked = hdf5.text(getattr(file.get(name), "attrs", {}).get("signal", "")) == "1"
    is_nxdata = hdf5.text(group.attrs.get("NX_class", "")) == "NXdata"
    return is_nxdata and (marked or hdf5.text(group.attrs.get("signal", "")) == last)


def _read(path: Path, file: h5py.File, name: str) -> Source:
    dataset, group = hdf5.dataset_at(file, name), file[posixpath.dirname(name)]
    listed = " ".join(
        map(hdf5.text, np.ravel(group.attrs.get("axes", dataset.attrs.get("axes", ""))))
    )
    labels = re.findall(r"[^\s:,\[\]]+", listed)[: dataset.ndim]
    scales = {k: group.get(label) for k, label in enumerate(labels) if label != "."}
    if not scales:  # Angles may lie beside the frames all the same.
        scales = {0: next((group.get(label) for label in group if _ANGLE.search(label)), None)}
    scales = {
        k: v for k, v in scales.items() if getattr(v, "shape", None) == dataset.shape[k : k + 1]
    }
    turning = next(
        (
            k
            for k, v in scales.items()
            if _ANGLE.search(posixpath.basename(v.name)) or re.match("deg|rad", hdf5.unit_of(v))
        ),
        None,
    )
    others = [axis for axis in range(dataset.ndim) if axis != (turning or 0)]
    axes = (turning or 0, None if hdf5.stack_axes(dataset)[1] is None else others[0], others[-1])
    source = Source(hdf5.read_frames(path, file, name, axes), notes=[f"read {name}"])
    source.ordered = turning is not None or dataset.ndim == 3
    if turning is not None:
        source.degrees = hdf5.read_degrees(scales[turning], source.notes)
    if (positions := hdf5.numbers(scales.get(others[-1]))) is not None and np.ptp(positions) > 0:
        factor = in_millimetres(hdf5.unit_of(scales[others[-1]]))
        size = float(np.ptp(positions)) / (len(positions) - 1)
        source.known |= {"bin_size": size * (factor or 1), "unit": factor and "mm"}
    return source
