"""Open a finished result, to be read a slab at a time."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...naming import named
from ...raw import read_into
from ...spans import as_slice
from ..files import existing, reading
from .volume import Volume

REPORTS = "report.json", "export.json"


def open_result(path: str | Path) -> tuple[Volume, dict[str, Any], Path]:
    """The volume in a result's folder or file, the report beside it, and the file that is read."""
    path = existing(path)
    is_folder = path.is_dir() and path.suffix != ".zarr"
    folder, report = path if is_folder else path.parent, {}
    described = [folder / name for name in REPORTS if (folder / name).is_file()]
    if described and (is_folder or path.stem == "result"):
        with reading(described[0]):
            report = json.loads(described[0].read_bytes())
            if report["format_version"] > 1:
                raise ValueError("its format is newer than this torchqmm's: upgrade that")
    if is_folder and "pixel_size" not in report:
        raise ValueError(
            f"{path} holds no finished result of a scan: give the folder that has its report.json"
        )
    # Without the report's grid, a format that knows its own voxel comes first.
    kinds = [*_OPENERS] if "grid" in report else [".h5", ".zarr", ".tif", ".npy"]
    files = [folder / f"result{kind}" for kind in kinds] if is_folder else [path]
    if not (found := [each for each in files if each.suffix.lower() in kinds and each.exists()]):
        raise ValueError(
            f"{path} has the volume in none of {', '.join(kinds)}: reconstruct it with one of "
            f"those among the {named('formats')}"
        )
    with reading(found[0]):
        volume = _OPENERS[found[0].suffix.lower()](found[0], report)
        return volume.on_grid(report["grid"]) if "grid" in report else volume, report, found[0]


def _plain(path: Path, like: Volume, dtype: np.dtype, offset: int | None = None) -> Volume:
    """A volume whose values lie in a file, by default at its end."""
    _, slices, *plane = like.extent
    spare = path.stat().st_size - math.prod(like.shape) * dtype.itemsize
    if spare < (offset or 0):
        raise ValueError("it is truncated")

    def read(channel: int, span: range) -> Tensor:
        out = np.empty((len(span), *plane), dtype)
        planes = range(channel * slices + span.start, channel * slices + span.stop)
        read_into(out, path, spare if offset is None else offset, plane[0], planes, range(plane[0]))
        return torch.from_numpy(
            out.astype(np.result_type(dtype.newbyteorder("="), np.float32), copy=False)
        )

    return like._replace(read=read, dtype=read(0, range(1)).dtype)


def _blank(shape: tuple[int, ...], channels: bool, is_series: bool = False) -> Volume:
    channels |= is_series
    if len(shape) - channels not in (2, 3):
        raise ValueError(f"its shape {shape} is that of no image or volume")
    return Volume(
        tuple(shape), torch.float32, lambda *_: torch.empty(0), channels, is_series=is_series
    )


def _open_npy(path: Path, report: dict[str, Any]) -> Volume:
    array, size = np.load(path, mmap_mode="r", allow_pickle=False), report.get("pixel_size", 1.0)
    like = _blank(array.shape, report.get("grid", {}).get("channels", array.ndim == 4))
    is_plain = array.flags.c_contiguous and array.dtype.kind in "uif"
    volume = (
        _plain(path, like, array.dtype, array.offset)
        if is_plain
        else Volume.of(array, like.channels)
    )
    return volume._replace(voxel=[size] * 3, unit=report.get("unit"))


def _open_with_header(path: Path, report: dict[str, Any]) -> Volume:
    return _plain(
        path, _blank(report["grid"]["shape"], report["grid"]["channels"]), np.dtype("<f4")
    )


def _open_raw(path: Path, report: dict[str, Any]) -> Volume:
    stored = _open_with_header(path, report)
    return stored._replace(read=lambda *part: stored.read(*part).flip(1))


def _indexed(like: Volume, values: Callable[[Any], np.ndarray]) -> Volume:
    def read(channel: int, span: range) -> Tensor:
        some = values(like.place(channel, as_slice(span)))
        return torch.from_numpy(np.array(some, np.float32)).view(-1, *like.extent[2:])

    return like._replace(read=read)


def _known(unit: str | None) -> str | None:
    return None if unit in ("pixel", "unit") else unit


def _open_hdf5(path: Path, report: dict[str, Any]) -> Volume:
    import h5py

    def values(place: Any) -> np.ndarray:
        with reading(path), h5py.File(path) as file:
            return file["exchange/data"][place]

    with h5py.File(path) as file:
        stated, shape = dict(file["exchange/data"].attrs), file["exchange/data"].shape
    if "pixel_size_units" not in stated:
        raise ValueError("it is no result of torchqmm's: if it is a scan, reconstruct it first")
    size = float(stated["pixel_size"])
    voxel = [float(stated.get("slice_size", size)), size, size]
    origin = (stated.get("origin", np.zeros(3)) / voxel).tolist()
    axes = stated.get("axes", "")
    volume = _indexed(_blank(shape, "c" in axes, "t" in axes), values)
    return volume._replace(voxel=voxel, unit=_known(stated["pixel_size_units"]), origin=origin)


def _open_zarr(path: Path, report: dict[str, Any]) -> Volume:
    import zarr

    group: Any = zarr.open_group(path, mode="r")
    (pyramid,) = group.attrs["multiscales"]
    axes = [axis["name"] for axis in pyramid["axes"]]
    scale, shift = (
        dict(zip(axes, each[each["type"]], strict=True))
        for each in pyramid["datasets"][0]["coordinateTransformations"]
    )
    voxel = [float(scale[axis if axis in scale else "x"]) for axis in "zyx"]
    origin = [shift.get(axis, 0) / size for axis, size in zip("zyx", voxel, strict=True)]
    volume = _indexed(_blank(group["0"].shape, "c" in axes, "t" in axes), group["0"].__getitem__)
    return volume._replace(voxel=voxel, unit=pyramid["axes"][-1].get("unit"), origin=origin)


def _open_tiff(path: Path, report: dict[str, Any]) -> Volume:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, stated = file.series[0], file.imagej_metadata or {}
        across, down = file.pages.first.resolution
    order = [1, 0, 2, 3] if series.axes == "ZCYX" else [*range(series.ndim)]
    like = _blank(tuple(series.shape[k] for k in order), "C" in series.axes, "T" in series.axes)
    # The file is mapped anew for each read, since the pages that a map touches stay resident.
    volume = _indexed(like, lambda place: tifffile.memmap(path, mode="r").transpose(order)[place])
    return volume._replace(
        voxel=[stated.get("spacing", 1 / across), 1 / down, 1 / across],
        unit=_known(stated.get("unit")),
        origin=[-stated.get(f"{axis}origin", 0) for axis in "zyx"],
    )


_OPENERS = {".npy": _open_npy, ".h5": _open_hdf5, ".zarr": _open_zarr, ".tif": _open_tiff}
_OPENERS |= {".nrrd": _open_with_header, ".nii": _open_with_header, ".raw": _open_raw}
