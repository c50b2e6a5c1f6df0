"""NeXus with an `image_key`: NXtomo and its relatives."""

import posixpath
import re
from pathlib import Path

import h5py
import numpy as np

from . import hdf5
from .source import Source, choose

_PARALLEL = 0.25  # Pixels. A cone that moves no point further than this is taken as parallel.


def open_scan(path: Path, variable: str | None) -> Source | None:
    with h5py.File(path) as file:
        names, warnings = list(hdf5.walk(file)), list[str]()
        keys = [name for name in names if name.endswith("/image_key") and _marks_views(file, name)]
        if not keys:
            return None
        entries = list(dict.fromkeys(name.split("/")[1] for name in keys))
        entry = "/" + choose(entries, variable, "entries", warnings)
        source = _read(path, file, entry, [name for name in names if name.startswith(entry + "/")])
        source.warnings += warnings
        return source


def _marks_views(file: h5py.File, key: str) -> bool:
    """Whether the key marks a scan. A file of only flats, or only darks, is a plain stack."""
    values = hdf5.numbers(file.get(key))
    return values is None or values[0] == 0 or np.ptp(values) > 0


def _read(path: Path, file: h5py.File, entry: str, names: list[str]) -> Source:
    # NXtomo keeps the key in the detector, and links to it from an NXdata group.
    # Motors and counters may have one as well, so look for frames of pictures.
    def preference(group: str) -> tuple[bool, ...]:
        data = f"{group}/data"
        rank, there = getattr(file.get(data), "ndim", None), hdf5.has(file, data)
        return (
            rank != 3,
            not there,
            not re.search("detector|imag", group),
            "instrument" not in group,
        )

    detector = min(
        (posixpath.dirname(n) for n in names if n.endswith("/image_key")), key=preference
    )
    key, data = hdf5.dataset_at(file, f"{detector}/image_key")[()].ravel(), f"{detector}/data"
    if (control := file.get(f"{detector}/image_key_control")) is not None:
        key = np.where(control[()].ravel() < 0, 3, key)  # Alignment frames.
    stored = hdf5.stack_axes(hdf5.dataset_at(file, data))
    source = hdf5.split_by_key(hdf5.read_frames(path, file, data, stored), key)
    source.notes.append(f"read NeXus from {data}")

    angles = [name for name in names if re.search("rotation_angle|theta", name)]
    for name in sorted(
        angles, key=lambda n: (not n.endswith("rotation_angle"), n.endswith("_set"))
    ):
        if getattr(file.get(name), "shape", None) == key.shape and np.ptp(file[name][()]) > 0:
            source.degrees = hdf5.read_degrees(file[name], source.notes)[key == 0]
            break
    group = file[detector.partition("/instrument/")[0] if "/instrument/" in detector else entry]
    _read_beam(source, group, file[detector])
    # Its axes are named in this order: to the left, upwards, and along the beam.
    axes = "yzx" if _has_esrfs_frame(file[entry]) else "xyz"
    source.flip(*_flips(file[detector], axes))
    _read_translations(source, group, key == 0, axes)
    return source


def _has_esrfs_frame(entry: h5py.Group) -> bool:
    """Whether the beam is along x and z is up, as in the ESRF's files before version 2."""
    if system := hdf5.text(entry.attrs.get("NeXus_Coordinate_System", "")):
        return system.upper() == "ESRF"
    return bool(re.match(r"[01]\b", hdf5.text(entry.attrs.get("version", ""))))


def _flips(detector: h5py.Group, axes: str) -> tuple[bool, bool]:
    """Whether the stored frames are upside down, and whether their left and right are swapped."""
    rows, bins = (bool(np.any(hdf5.numbers(detector.get(f"{a}_flipped")))) for a in "yx")
    if "x_flipped" in detector or "y_flipped" in detector:
        return rows, bins
    for turn in detector.get("transformations", {}).values():
        values, about = hdf5.numbers(turn), np.abs(getattr(turn, "attrs", {}).get("vector", [0]))
        if values is None or hdf5.text(turn.attrs.get("transformation_type", "")) != "rotation":
            continue
        degrees = np.rad2deg(values[0]) if "rad" in hdf5.unit_of(turn) else values[0]
        if abs(abs(degrees) - 180) < 1:  # A half turn reverses the two other directions.
            left, up, _ = (axis == "xyz"[about.argmax()] for axis in axes)
            rows, bins = rows ^ (not up), bins ^ (not left)
    return rows, bins


def _read_beam(source: Source, entry: h5py.Group, detector: h5py.Group) -> None:
    known, bins = source.known, source.frames.shape[2]
    for name in (
        "instrument/beam/incident_energy",
        "beam/incident_energy",
        "instrument/monochromator/energy",
    ):
        if energy := hdf5.read_kev(entry.get(name)):
            known.setdefault("energy", energy)
    if (axis := hdf5.numbers(detector.get("x_rotation_axis_pixel_position"))) is not None:
        known["axis"] = float(axis[0])
    hdf5.read_pixel_sizes(source, detector.get("x_pixel_size"), detector.get("y_pixel_size"))
    before, behind = (
        None if (length := hdf5.read_millimetres(dataset, source.notes)) is None else abs(length[0])
        for dataset in (entry.get("instrument/source/distance"), detector.get("distance"))
    )
    zoom = 1 + behind / before if before and behind else 1.0
    if (
        at_sample := hdf5.read_millimetres(entry.get("sample/x_pixel_size"), source.notes)
    ) is not None:
        if "row_size" in known and "bin_size" in known:
            known["row_size"] *= at_sample[0] * zoom / known["bin_size"]
        known |= {"bin_size": float(at_sample[0] * zoom), "unit": "mm"}
    elif "bin_size" not in known:
        hdf5.read_pixel_sizes(source, entry.get("sample/x_pixel_size"), None)
    if not behind:
        source.notes += ["the source's distance is not used without the detector's"] * bool(before)
    elif not known.get("unit"):
        source.notes.append("the file's distances are not used without a pixel size and its unit")
    elif before and bins**2 * known["bin_size"] / (8 * zoom * before) > _PARALLEL:
        known |= {"source_origin": float(before), "source_detector": float(before + behind)}
    else:
        known["propagation"] = float(behind / zoom)
        known |= {name: known[name] / zoom for name in ("bin_size", "row_size") if name in known}
        far = f"the source is {before:g} mm away" if before else "the file has no source distance"
        source.notes.append(
            f"{far}, so the rays are taken as parallel; "
            f"the detector is {behind:g} mm behind the sample"
        )


def _read_translations(source: Source, entry: h5py.Group, is_view: np.ndarray, axes: str) -> None:
    """Read how the sample moves during the scan."""
    known, moved, (left, up, along) = source.known, {}, [*axes]
    for axis in "xyz":
        name = f"sample/{axis}_translation"
        values = hdf5.numbers(entry.get(name))
        if values is not None and values.shape == is_view.shape and np.ptp(values[is_view]) > 0:
            lengths = hdf5.read_millimetres(entry[name], source.notes)
            if lengths is None or not known.get("unit"):
                source.notes.append(
                    f"{name} varies, but is not used without units for it and the pixels"
                )
            else:
                moved[axis] = lengths[is_view] - lengths[is_view].mean()
    if along in moved:
        source.notes.append(
            f"the sample moves {np.ptp(moved.pop(along)):.3g} mm along the beam, which is ignored"
        )
    if moved:
        zoom, still = (
            known.get("source_detector", 1) / known.get("source_origin", 1),
            0.0 * is_view[is_view],
        )
        down = -moved.get(up, still) / known.get("row_size", known["bin_size"])
        known["shifts"] = zoom * np.stack([down, moved.get(left, still) / known["bin_size"]], 1)
        source.notes.append(f"read the sample's translations in {' and '.join(moved)}")
