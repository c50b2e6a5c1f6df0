"""TIFF as ImageJ writes it: one file of floats, or a folder of slices in 16 bits."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...atomic import replacing, replacing_folder
from .volume import Volume
from .window import as_levels, step_of

_LARGEST_RATIONAL = 2**32 - 1  # A TIFF gives its resolution as a ratio of 32-bit integers.


def write_tiff(volume: Volume, path: Path) -> None:
    import tifffile

    axes, shape = volume.axes.upper(), volume.shape
    channels, slices, rows, columns = volume.extent
    if axes == "CZYX":  # ImageJ has one order.
        axes, shape = "ZCYX", (shape[1], shape[0], *shape[2:])
    resolution, metadata = _calibration(volume)
    with replacing(path) as temporary:
        place = tifffile.imwrite(
            temporary,
            shape=shape,
            dtype=np.float32,
            imagej=True,
            resolution=resolution,
            metadata={"axes": axes, **metadata},
            returnoffset=True,
        )
        assert place is not None
        with temporary.open("rb+") as file:
            for channel, z, plane in volume.planes():
                number = channel * slices + z if volume.is_series else z * channels + channel
                file.seek(place[0] + number * 4 * rows * columns)
                file.write(plane.data)


def write_slices(volume: Volume, path: Path) -> None:
    """Write each slice in the volume's window. ImageJ shows the values that the levels mean."""
    import tifffile

    assert volume.window is not None
    resolution, metadata = _calibration(volume)
    metadata |= {"cf": 0, "c0": volume.window[0], "c1": step_of(volume.window)}
    metadata["vunit"] = f"1/{metadata['unit']}"
    with replacing_folder(path) as temporary:
        temporary.mkdir(parents=True)
        for channel, z, plane in volume.planes():
            name, levels = volume.slice_name(channel, z), as_levels(plane, volume.window)
            options: dict[str, Any] = {"resolution": resolution, "metadata": metadata}
            tifffile.imwrite(temporary / f"{name}.tif", levels, imagej=True, **options)


def _calibration(volume: Volume) -> tuple[tuple[float, float], dict[str, Any]]:
    """The pixels in a unit of length, and the rest of what ImageJ knows of a voxel."""
    # ImageJ's description is lines of ASCII, in which it writes other characters as \uXXXX.
    unit = re.sub("[µμ]", "u", volume.unit_name)
    unit = re.sub("[^ -~]", lambda found: f"\\u{ord(found[0]):04X}", unit)
    resolution = 1 / volume.voxel[2], 1 / volume.voxel[1]
    if not all(1 / _LARGEST_RATIONAL < each < _LARGEST_RATIONAL for each in resolution):
        warnings.warn(f"a TIFF cannot hold a pixel size of {volume.voxel[2]:g}", stacklevel=2)
        resolution, unit = (1, 1), "pixel"
    origin = {f"{a}origin": -float(n) for a, n in zip("zyx", volume.origin, strict=True) if n}
    return resolution, {"spacing": volume.voxel[0], "unit": unit, **origin}
