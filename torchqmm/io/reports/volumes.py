"""Write an image or a volume for other programs."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...atomic import replacing
from ...spans import as_slice
from .pyramid import write_zarr
from .volume import Volume

_LARGEST_RATIONAL = 2**32 - 1  # A TIFF gives its resolution as a ratio of 32-bit integers.


def write_volume(
    path: str | Path,
    image: ArrayLike,
    pixel_size: float = 1.0,
    unit: str | None = None,
    *,
    slice_size: float | None = None,
    channels: bool = False,
) -> None:
    """Write an image or a volume in float32, with its pixel size.

    The suffix chooses the format: ImageJ TIFF, HDF5's `/exchange/data`, or OME-Zarr.
    `slice_size` is the distance between slices, if it is not `pixel_size`. With `channels`, the
    first axis runs over those.
    """
    values = image if isinstance(image, Tensor) else np.asanyarray(image)
    suffix = Path(path).suffix.lower()
    kind = {".tiff": "tif", ".hdf5": "h5"}.get(suffix, suffix[1:])
    if kind not in ("tif", "h5", "zarr") or values.ndim - channels not in (2, 3):
        raise ValueError(
            f"write an image or a volume to .tif, .h5 or .zarr, not {tuple(values.shape)} to {path}"
        )
    voxel = slice_size or pixel_size, pixel_size, pixel_size
    WRITERS[kind](Volume.of(values, channels)._replace(voxel=voxel, unit=unit), Path(path))


def _write_npy(volume: Volume, path: Path) -> None:
    """Write a NumPy file, the only format that keeps the volume's own precision."""
    kind = torch.empty(0, dtype=volume.dtype).numpy().dtype.str
    with replacing(path) as temporary, temporary.open("wb") as file:
        header = {"descr": kind, "fortran_order": False, "shape": volume.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for channel in range(volume.extent[0]):
            for _, slab in volume.slabs(channel):
                file.write(slab.contiguous().numpy().data)


def _write_tiff(volume: Volume, path: Path) -> None:
    import tifffile

    axes, shape, (channels, _, rows, columns) = volume.axes.upper(), volume.shape, volume.extent
    if axes == "CZYX":  # ImageJ has one order.
        axes, shape = "ZCYX", (shape[1], shape[0], *shape[2:])
    # ImageJ's description is lines of ASCII, in which it writes other characters as \uXXXX.
    unit = re.sub("[µμ]", "u", volume.unit or "pixel")
    unit = re.sub("[^ -~]", lambda found: f"\\u{ord(found[0]):04X}", unit)
    resolution = [1 / size for size in volume.voxel[:0:-1]]
    if not all(1 / _LARGEST_RATIONAL < each < _LARGEST_RATIONAL for each in resolution):
        warnings.warn(f"a TIFF cannot hold a pixel size of {volume.voxel[2]:g}", stacklevel=2)
        resolution, unit = [1, 1], "pixel"
    with replacing(path) as temporary:
        place = tifffile.imwrite(
            temporary,
            shape=shape,
            dtype=np.float32,
            imagej=True,
            resolution=(resolution[0], resolution[1]),
            metadata={"axes": axes, "spacing": volume.voxel[0], "unit": unit},
            returnoffset=True,
        )
        assert place is not None
        with temporary.open("rb+") as file:
            for channel in range(channels):
                for span, slab in volume.slabs(channel):
                    for z, plane in zip(span, slab.float().contiguous().numpy(), strict=True):
                        file.seek(place[0] + (z * channels + channel) * 4 * rows * columns)
                        file.write(plane.data)


def _write_hdf5(volume: Volume, path: Path) -> None:
    import h5py

    unit = (volume.unit or "pixel").encode(errors="backslashreplace").decode()
    # Through a Python file, a full disk is an `OSError` like any other.
    with replacing(path) as temporary, temporary.open("wb+") as raw, h5py.File(raw, "w") as file:
        file["implements"], file.attrs["format_version"] = "exchange", 1
        data = file.create_dataset("exchange/data", volume.shape, np.float32)
        data.attrs.update(
            axes=":".join(volume.axes),
            units=f"1/{unit}",
            pixel_size=volume.voxel[2],
            slice_size=volume.voxel[0],
            pixel_size_units=unit,
        )
        for channel in range(volume.extent[0]):
            for span, slab in volume.slabs(channel):
                place, values = volume.place(channel, as_slice(span)), slab.float().numpy()
                data[place] = values if "z" in volume.axes else values[0]


WRITERS: dict[str, Callable[[Volume, Path], None]] = {
    "npy": _write_npy,
    "tif": _write_tiff,
    "h5": _write_hdf5,
    "zarr": write_zarr,
}
