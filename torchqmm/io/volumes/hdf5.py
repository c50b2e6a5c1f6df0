"""HDF5 in the layout of Data Exchange."""

from pathlib import Path

import numpy as np

from ...atomic import replacing
from ...spans import as_slice
from .volume import Volume


def write_hdf5(volume: Volume, path: Path) -> None:
    import h5py

    unit = volume.unit_name.encode(errors="backslashreplace").decode()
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
            origin=np.multiply(volume.origin, volume.voxel),
        )
        if volume.millimetres:  # Fiji reads this one.
            data.attrs["element_size_um"] = np.multiply(volume.voxel, 1000 * volume.millimetres)
        for channel in range(volume.extent[0]):
            for span, slab in volume.slabs(channel):
                place, values = volume.place(channel, as_slice(span)), slab.float().numpy()
                data[place] = values if "z" in volume.axes else values[0]
