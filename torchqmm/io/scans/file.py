"""Open a scan, whatever its format, and read as much of it as is asked for."""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from ...kernels.runtime import memory
from ...naming import named
from ...tomography.calibration.angles import ends_where_it_began
from ...tomography.scan import Scan
from ..files import existing, reading
from ..tables import read_angles
from .formats import open_source
from .source import Frames, Source, check_size

Order = Literal["auto", "views-bins", "bins-views"]


class ScanFile:
    """A scan on disk, to be read whole or a few detector rows at a time.

    Args:
        path: Data Exchange or NeXus HDF5, MATLAB, NumPy, CSV, TIFF, PNG, or a folder of pictures.
        angles: In degrees, in place of the file's: `"0:180"` (the end is left out, unless the last
            view repeats the first), `"0:180:0.5"`, or the path of a list.
        flats: A file or a folder of flat fields, in place of the scan's own.
        darks: Likewise for dark fields.
        order: Which axis of a bare array runs over the views.
        transpose: Whether the rotation axis is horizontal in the pictures.
        binning: How many detector pixels to average, each way.
        variable: Which array of a MATLAB file to read, if it has several.
        **known: Fields of `Scan`, in place of the file's. They describe the unbinned detector.

    Attributes:
        shape: `(views, detector rows, bins)`, after binning.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        angles: str | Path | None = None,
        flats: str | Path | None = None,
        darks: str | Path | None = None,
        order: Order = "auto",
        transpose: bool = False,
        binning: int = 1,
        variable: str | None = None,
        **known: Any,
    ) -> None:
        path = existing(path)
        with reading(path):
            self._source = source = open_source(path, variable)
            check_size(source.frames.shape)
        source.known |= {key: value for key, value in known.items() if value is not None}
        if angles is not None:
            source.degrees = None if _range(angles) else _listed(Path(angles))
        source.frames = _views_first(source, order)
        source.flats = source.flats if flats is None else _fields(existing(flats), source.frames)
        source.darks = source.darks if darks is None else _fields(existing(darks), source.frames)
        for name in ("frames", "flats", "darks"):
            if (frames := getattr(source, name)) is not None and transpose:
                setattr(source, name, frames := frames.transposed())
            if frames is not None and frames.shape[1:] != source.frames.shape[1:]:
                raise ValueError(
                    f"the {name} are {frames.shape[1:]}, but the views {source.frames.shape[1:]}"
                )

        views, rows, bins = source.frames.shape
        if not isinstance(binning, int) or not 1 <= binning <= bins / 4 or views < 2:
            raise ValueError(
                f"{views} views of {bins} bins, binned by {binning}, are too few for a scan"
            )
        self._divergent = "source_origin" in source.known
        self._binning = min(binning, rows), binning
        self.shape = (views, rows // self._binning[0], bins // binning)
        if angles is not None and (span := _range(angles)):
            source.degrees = self._spread(*span)
        _check_angles(source, path)

    def read(self, rows: slice = slice(None)) -> Scan:
        """Those detector rows, counted after binning."""
        source, (down, across) = self._source, self._binning
        start, stop, step = rows.indices(self.shape[1])
        if step != 1 or start >= stop:
            raise ValueError(
                f"choose consecutive slices from 0:{self.shape[1]}, with {named('slices')}"
            )
        size = 12 * source.frames.shape[0] * (stop - start) * down * source.frames.shape[2]
        memory.require(size, "cpu", "reading the scan", f"read fewer {named('slices')}")

        def load(frames: Frames) -> torch.Tensor:
            window = frames.load(slice(start * down, stop * down), slice(self.shape[2] * across))
            values = torch.from_numpy(np.array(window, np.float32, order="C"))
            if across == 1:
                return values
            return values.view(len(values), -1, down, self.shape[2], across).nanmean((2, 4))

        scan = Scan(load(source.frames), **source.known, notes=list(source.notes))
        scan.flat, scan.dark = (
            None if f is None else _typical(load(f)) for f in (source.flats, source.darks)
        )
        scan.angles = None if source.degrees is None else torch.tensor(source.degrees).deg2rad()
        middle = ((start + stop) * down - source.frames.shape[1]) / 2
        scan.row_offset += middle * (scan.bin_size or 1)
        if across == 1:
            return scan
        if scan.matrix is not None:
            raise ValueError("a scan that brings its own matrix cannot be binned")
        scan.notes.append(f"binned by {across}; bins are counted after that from here on")
        return dataclasses.replace(
            scan,
            bin_size=(scan.bin_size or 1) * across,
            axis=None if scan.axis is None else (scan.axis + 0.5) / across - 0.5,
            image_shape=scan.image_shape and tuple(size // across for size in scan.image_shape),
        )

    def _spread(self, start: float, stop: float, step: float | None = None) -> np.ndarray:
        views, rows, _ = self.shape
        if step is not None:
            if step == 0 or not any(
                math.isclose((stop - start) / step, views - k, abs_tol=0.01) for k in (0, 1)
            ):
                raise ValueError(
                    f"{named('angles', f'{start:g}:{stop:g}:{step:g}')} does not give the scan's "
                    f"{views} views"
                )
            return start + step * np.arange(views)
        middle = self.read(slice(rows // 2, rows // 2 + 1)).projections[:, 0]
        repeated = ends_where_it_began(middle, abs(stop - start))
        self._source.notes.append(
            f"{views} views from {start:g}° to {stop:g}°, end {'in' if repeated else 'ex'}cluded"
        )
        return start + (stop - start) * np.arange(views) / (views - repeated)


def read_scan(path: str | Path, slices: slice = slice(None), **options: Any) -> Scan:
    """Read some or all detector rows of a scan. The options are those of `ScanFile`."""
    return ScanFile(path, **options).read(slices)


def _range(angles: str | Path) -> tuple[float, ...] | None:
    try:
        numbers = tuple(float(part) for part in str(angles).split(":"))
    except ValueError:
        return None
    if len(numbers) not in (2, 3) or not np.isfinite(numbers).all() or numbers[0] == numbers[1]:
        raise ValueError(
            f"{named('angles')} takes START:STOP in degrees, as in 0:180, or a file; not {angles}"
        )
    return numbers


def _listed(path: Path) -> np.ndarray:
    with reading(existing(path)):
        if path.suffix.lower() == ".npy":
            return np.load(path, allow_pickle=False).astype(np.float64).ravel()
        return read_angles(path)


def _fields(path: Path, like: Frames) -> Frames:
    with reading(path):
        if path.is_dir():
            from .folder import joined, pictures_in

            if not (found := pictures_in(path, "*")):
                raise ValueError("it holds no TIFF or PNG pictures")
            return joined(found)
        frames = open_source(path).frames
    single = frames.shape[1] == 1 and like.shape[1] > 1  # One frame, read as if it were a sinogram.
    return Frames.of(frames.load(slice(None), slice(None)).swapaxes(0, 1)) if single else frames


def _typical(frames: torch.Tensor) -> torch.Tensor:
    """The mean frame, without the zingers of single frames."""
    middle = frames.nanmedian(0).values
    distance = (frames - middle).abs()
    return torch.where(distance <= 10 * distance.nanmean(), frames, middle).mean(0)


def _views_first(source: Source, order: Order) -> Frames:
    frames = source.frames
    first, rows, bins = frames.shape
    if order == "auto" and source.ordered:
        return frames
    whole, count = slice(None), None if source.degrees is None else len(source.degrees)
    if rows > 1 and count == rows != first:
        source.notes.append("the array is (rows, views, bins)")
        return Frames((rows, first, bins), lambda r, c: frames.load(whole, c)[r].swapaxes(0, 1))
    if order == "auto" and (count == first) != (count == bins):
        order = "views-bins" if count == first else "bins-views"
    elif order == "auto" and rows == 1:
        # Every view sees the same mass, whereas the bins do not.
        values = frames.load(whole, whole)[:, 0].astype(np.float64)
        values = np.where(np.isfinite(values), values, np.median(values[np.isfinite(values)]))
        spreads = [np.subtract(*np.percentile(values.mean(axis), [90, 10])) for axis in (1, 0)]
        order = "views-bins" if spreads[0] <= spreads[1] else "bins-views"
        source.notes.append(f"the sinogram looks like {order}; {named('order')} overrides that")
    if order != "bins-views":
        return frames
    return Frames((bins, rows, first), lambda r, c: frames.load(r, whole)[c].swapaxes(0, 2))


def _check_angles(source: Source, path: Path) -> None:
    degrees, (views, _, bins) = source.degrees, source.frames.shape
    if degrees is None:
        return
    if len(degrees) == views + 1 and abs(degrees[-1] - degrees[0]) in (180, 360):
        source.degrees = degrees = degrees[:-1]
        source.notes.append("the last angle closes the turn and has no view, so it is ignored")
    if len(degrees) != views:
        raise ValueError(
            f"there are {len(degrees)} angles, but {path} has {views} views of {bins} bins"
        )
    if not np.isfinite(degrees).all() or np.ptp(degrees) == 0:
        raise ValueError(f"the angles must be finite, and not all the same: give {named('angles')}")
    if np.ptp(degrees) < 6.3:
        warnings.warn(
            f"the angles span only {np.ptp(degrees):.3g}°: if they are radians, convert them",
            stacklevel=3,
        )
