"""Write an image or a volume for other programs."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ...atomic import replacing
from ...tensors import as_floats


def write_volume(
    path: str | Path, image: ArrayLike, pixel_size: float = 1.0, unit: str | None = None
) -> None:
    """As float32 with its pixel size: an ImageJ TIFF, or `/exchange/data` in HDF5, by suffix."""
    image = image.detach().cpu() if isinstance(image, Tensor) else image
    if np.ma.is_masked(image):
        image = as_floats(image, "image")
    values, suffix = np.asarray(image), Path(path).suffix.lower()
    if suffix not in (".tif", ".tiff", ".h5", ".hdf5") or values.ndim not in (2, 3):
        raise ValueError(f"write an image or a volume to .tif or .h5, not {values.shape} to {path}")
    values, unit = values.astype(np.float32, copy=False), unit or "pixel"
    with replacing(path) as temporary:
        if suffix.startswith(".tif"):
            import tifffile

            metadata = {
                "axes": "ZYX"[-values.ndim :],
                "spacing": pixel_size,
                "unit": unit.replace("µ", "u"),
            }
            tifffile.imwrite(
                temporary, values, imagej=True, resolution=(1 / pixel_size,) * 2, metadata=metadata
            )
            return
        import h5py

        with h5py.File(temporary, "w") as file:
            file["implements"], file.attrs["format_version"] = "exchange", 1
            file.create_dataset("exchange/data", data=values).attrs.update(
                axes=":".join("zyx"[-values.ndim :]),
                units=f"1/{unit}",
                pixel_size=pixel_size,
                pixel_size_units=unit,
            )
