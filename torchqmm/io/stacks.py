"""Volumes from a microscope or a scanner: a TIFF of several pages, or a NumPy file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from torch import Tensor

from ..kernels.runtime import memory
from ..tensors import as_floats
from ..units import in_millimetres
from .files import existing, reading
from .photos import is_tiff


class Stack(NamedTuple):
    """A volume of `(channels, slices, rows, columns)`, with a voxel's size if the file has it."""

    values: Tensor
    voxel: tuple[float, float, float] | None = None
    unit: str | None = None


def read_stack(path: str | Path) -> Stack | None:
    """Read a volume, or return `None` if the file may hold just one picture."""
    path = existing(path)
    with reading(path):
        if path.suffix.lower() == ".npy":
            values = np.load(path, mmap_mode="r", allow_pickle=False)
            if values.ndim not in (3, 4):
                raise ValueError(f"it has shape {values.shape}, and is no volume: save a TIFF")
            return Stack(as_floats(values, "it").reshape(-1, *values.shape[-3:]))
        if not is_tiff(path):
            return None
        with tifffile.TiffFile(path) as file:
            series = file.series[0]
            if series.size == file.pages.first.size:
                return None
            memory.require(10 * series.nbytes, "cpu", f"a stack of {series.shape}", "crop it")
            return Stack(_ordered(series.asarray(), series.axes), *_voxel(file))


def _ordered(values: np.ndarray, axes: str) -> Tensor:
    colours = [k for k, a in enumerate(axes) if a in "CS"]
    slices = [k for k, a in enumerate(axes) if a not in "CSYX"]
    if len(slices) > 1:
        raise ValueError(f"its axes are {axes}, which is several volumes: save one")
    rows, columns = (values.shape[axes.index(a)] for a in "YX")
    moved = values.transpose(*colours, *slices, *map(axes.index, "YX"))
    shape = -1, values.shape[slices[0]] if slices else 1, rows, columns
    return as_floats(moved, "it").reshape(shape)


def _voxel(file: tifffile.TiffFile) -> tuple[tuple[float, float, float] | None, str | None]:
    if file.is_ome:
        image = tifffile.xml2dict(file.ome_metadata or "").get("OME", {}).get("Image", {})
        pixels = (image[0] if isinstance(image, list) else image).get("Pixels", {})
        z, y, x = (
            float(pixels.get(f"PhysicalSize{a}", 0))
            * 1000
            * (in_millimetres(pixels.get(f"PhysicalSize{a}Unit", "µm")) or 0)
            for a in "ZYX"
        )
        return ((z, y, x), "µm") if min(z, y, x) > 0 else (None, None)
    stated, (across, down) = file.imagej_metadata or {}, file.pages.first.resolution
    if min(z := float(stated.get("spacing", 0)), across, down) <= 0:
        return None, None
    return (z, 1 / down, 1 / across), stated.get("unit", "").replace("\\u00B5", "µ") or None
