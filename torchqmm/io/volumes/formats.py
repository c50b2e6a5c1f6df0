"""The table of the formats that a volume is written in."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ...naming import named
from . import plain
from . import window as windows
from .dicom import write_dicom
from .hdf5 import write_hdf5
from .pyramid import write_zarr
from .tiff import write_slices, write_tiff
from .volume import Volume

_LARGE = 4e9  # A TIFF holds no more bytes than this.


class Format(NamedTuple):
    """How a volume is written.

    Attributes:
        files: Maps each name in the output folder to the function that writes it.
        size: What they take, as a share of the volume's bytes.
        is_folder: Whether the values are spread over many files.
        has_window: Whether the files state a window.
    """

    files: dict[str, Callable[[Volume, Path], None]]
    size: float = 1
    is_folder: bool = False
    has_window: bool = False


_RAW = {"raw": plain.write_raw, "mhd": plain.write_metaimage, "vgi": plain.write_vgi}
FORMATS = {
    "npy": Format({"result.npy": plain.write_npy}),
    "tif": Format({"result.tif": write_tiff}),
    "h5": Format({"result.h5": write_hdf5}),
    "zarr": Format({"result.zarr": write_zarr}, 1.15, is_folder=True),
    "tif16": Format({"slices": write_slices}, 0.5, is_folder=True, has_window=True),
    "nrrd": Format({"result.nrrd": plain.write_nrrd}),
    "nifti": Format({"result.nii": plain.write_nifti}),
    "raw": Format({f"result.{kind}": write for kind, write in _RAW.items()}, has_window=True),
    "dicom": Format({"dicom": write_dicom}, 0.5, is_folder=True, has_window=True),
}
# People also call a format by its suffix.
ALIASES = {"nii": "nifti", "dcm": "dicom", "mhd": "raw", "tiff": "tif", "hdf5": "h5"}


def check_formats(formats: Sequence[str] | None, window: Sequence[float] | None) -> None:
    if formats is not None and not (formats and {*formats} <= {*FORMATS, *ALIASES}):
        raise ValueError(f"{named('formats')} lists some of {', '.join(FORMATS)}; not {formats!r}")
    if window is not None:
        windows.checked(window)
        if not any(FORMATS[kind].has_window for kind in chosen_formats(formats, 0)):
            raise ValueError(f"{named('window')} is for {named('formats', 'tif16')}: add that")


def chosen_formats(formats: Sequence[str] | None, size: float) -> list[str]:
    """The formats in which a volume of so many bytes is written, if those were asked for."""
    kinds = formats or (("npy", "tif", "h5") if size < _LARGE else ("zarr",))
    return [*dict.fromkeys(ALIASES.get(kind, kind) for kind in kinds)]


def file_names(formats: Iterable[str]) -> list[str]:
    return [name for kind in formats for name in FORMATS[kind].files]


class Files(NamedTuple):
    """What is to be written of a volume.

    Attributes:
        wanted: Maps each name in the output folder to the function that writes it there.
        others: The same for the formats that were not asked for.
        report: The entries of a report that say where the volume lies, and what its levels mean.
        notes: What the user should know of those files.
    """

    wanted: dict[str, Callable[[Path], None]]
    others: dict[str, Callable[[Path], None]]
    report: dict[str, Any]
    notes: list[str]


def files_of(
    volume: Volume, formats: Sequence[str] | None, window: Sequence[float] | None
) -> Files:
    kinds, notes = chosen_formats(formats, volume.nbytes), []
    report: dict[str, Any] = {"grid": volume.grid()}
    if any(FORMATS[kind].has_window for kind in kinds):
        found, clipped = windows.survey(volume, None if window is None else windows.checked(window))
        volume, report["window"] = volume._replace(window=found), [*found]
        if "tif16" in kinds:
            notes.append(
                f"in the slices, 0 stands for {found[0]:.6g} and 65,535 for {found[1]:.6g}, which "
                f"clips {100 * clipped:.2g}% of the voxels; {named('window')} sets those. To see "
                "them in 3D, load them in reverse order, or they form a mirror image"
            )
    others: dict[str, Callable[[Path], None]] = {
        name: partial(write, volume)
        for each in FORMATS.values()
        for name, write in each.files.items()
    }
    return Files({name: others.pop(name) for name in file_names(kinds)}, others, report, notes)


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

    The suffix chooses the format: ImageJ TIFF, HDF5's `/exchange/data`, OME-Zarr, NRRD, NIfTI, or
    `.raw` with an `.mhd` and a `.vgi` beside it. `slice_size` is the distance between slices, if
    it is not `pixel_size`. With `channels`, the first axis runs over those.
    """
    values, path = image if isinstance(image, Tensor) else np.asanyarray(image), Path(path)
    (kind,) = chosen_formats([path.suffix.lower()[1:]], 0)
    if kind not in FORMATS.keys() - {"npy", "tif16", "dicom"} or values.ndim - channels not in (
        2,
        3,
    ):
        raise ValueError(
            "write an image or a volume to .tif, .h5, .zarr, .nrrd, .nii or .raw, "
            f"not {tuple(values.shape)} to {path}"
        )
    voxel = slice_size or pixel_size, pixel_size, pixel_size
    files = files_of(
        Volume.of(values, channels)._replace(voxel=voxel, unit=unit), [kind], None
    ).wanted
    for name, write in files.items():
        write(path if len(files) == 1 else path.with_suffix(Path(name).suffix))
