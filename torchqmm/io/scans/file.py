"""Open a scan, whatever its format, and read as much of it as is asked for."""

import copy
import dataclasses
import math
import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...archive import digest, digest_files
from ...kernels.runtime import memory
from ...naming import named
from ...progress import tracked
from ...spans import as_slice, cut
from ...storage.disk import Disk
from ...tomography.calibration.angles import ends_where_it_began
from ...tomography.corrections.saturation import is_full_scale
from ...tomography.scan import Scan, crosses_slices, moved_detector, read_from_file
from ..files import existing, listing_data_files, reading
from .flats import Drift, open_fields, typical
from .formats import open_source
from .headerless import Layout, laid_out
from .layout import Order, views_first
from .source import Frames, check_size
from .staging import staged
from .stated import (
    as_counts,
    one_channel,
    orient,
    state,
)
from .strays import drop_stray_fields
from .turning import Turning
from .vectors import describe_vectors, take_vectors

_AT_ONCE = 1 << 22  # Values that may be binned at a time, however few that leaves.
_LEAST_MARK = 2**16 - 2  # A smaller value is too often the brightest of a few frames by chance.
_STEEP = 0.7  # A stated tilt of more radians is not a small error of a horizontal axis.


class ScanFile:
    """A scan on disk, to be read whole or a few detector rows at a time.

    Args:
        path: A file or a folder, in one of the formats that the manual lists.
        angles: Degrees to use in place of the file's: `"0:180"` (the end is left out, unless the
            last view repeats the first), `"0:180:0.5"`, or the path of a list.
        flats: A file or a folder of flat fields, in place of the scan's own.
        darks: A file or a folder of dark fields, in place of the scan's own.
        order: Which axis of a bare array runs over the views.
        transpose: Whether the rotation axis is horizontal in the pictures; by default they show it.
        binning: How many detector pixels to average, each way.
        variable: Which array of a MATLAB or HDF5 file to read, or which NeXus entry.
        channel: Which one to read, if there are several; by default `read` gives their mean.
        flat_drift: Whether each view is corrected by the flats that were taken nearest to it.
        raw: The size and the type of frames that have no header, as in `"2048x1536:uint16"`.
        vectors: A row like those of `Geometry.vectors` for each view, or the path of such a table.
            They replace all that the file says of the geometry.
        **known: Fields of `Scan`, in place of the file's. They describe the unbinned detector.

    Attributes:
        shape: `(views, detector rows, bins)`, after binning.
        channels: How many the file has; one if `channel` was given.
        files: The files and folders that its projections, flats and darks are read from.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        angles: str | Path | None = None,
        flats: str | Path | None = None,
        darks: str | Path | None = None,
        order: Order = "auto",
        transpose: bool | None = None,
        binning: int = 1,
        variable: str | None = None,
        channel: int | None = None,
        flat_drift: bool = True,
        raw: str | None = None,
        vectors: str | Path | Tensor | ArrayLike | None = None,
        **known: Any,
    ) -> None:
        path, stated = existing(path), {k: v for k, v in known.items() if v is not None}
        with laid_out(Layout.parse(raw) if raw else None), listing_data_files() as files:
            with reading(path):
                source = open_source(path, variable, angles is not None or vectors is not None)
                check_size(source.frames.shape)
            self.source = source = source if channel is None else one_channel(source, channel)
            turning = Turning(source, angles)
            if vectors is not None:
                take_vectors(source, vectors, [*stated, *["angles"] * (angles is not None)])
            stored, source.frames = source.frames, views_first(source, order, turning.span)
            is_turned = source.frames is not stored
            if flats is not None:
                source.flats, source.flat_times = open_fields(flats, source, is_turned, True), None
            if darks is not None:
                source.darks = open_fields(darks, source, is_turned, False)
        self.files = [*dict.fromkeys(files)]
        as_counts(source)
        drop_stray_fields(source)
        if "vectors" in source.known:
            describe_vectors(source, transpose, stated, angles is not None)
        else:
            is_placed = "laminography" in stated or abs(stated.get("tilt", 0)) > _STEEP
            orient(source, transpose, not is_placed)
        filed = {"angles": angles is None, "white_level": source.has_white_level and flats is None}
        self._from_file = frozenset({*source.known, *filter(filed.get, filed)} - stated.keys())
        state(source, stated)

        views, rows, bins = source.frames.shape
        if not isinstance(binning, int) or not 1 <= binning <= bins / 4 or views < 2:
            raise ValueError(
                f"{views} views of {bins} bins, binned by {binning}, are too few for a scan"
            )
        self.bin_factors, self._drift = (min(binning, rows), binning), None
        self.shape = (views, rows // self.bin_factors[0], bins // binning)
        self.channels = len(source.channels) or 1
        if flat_drift:
            self._drift = self._find_drift()
        turning.settle(source, path, self._spread)
        self.is_coupled = crosses_slices(self.read_rows(range(1), blank=True))
        if unread := [each.name for each in source.unread]:
            source.warnings.append(
                f"{', '.join(unread[:8])} may describe this scan, but could not be understood: "
                "check the angles, pixel size and distances against it"
            )
        for warning in source.warnings:
            warnings.warn(warning, stacklevel=2)

    def read(self, rows: slice = slice(None)) -> Scan:
        """Read those detector rows, which are counted after binning."""
        chosen = range(self.shape[1])[rows]
        if chosen.step != 1 or not chosen:
            raise ValueError(
                f"choose consecutive slices from 0:{self.shape[1]}, with {named('slices')}"
            )
        return self.read_rows(chosen)

    def only_channel(self, number: int) -> Self:
        """The same scan, with only that channel."""
        own = copy.copy(self)
        own.source, own.channels = one_channel(self.source, number), 1
        return own

    def only_views(self, views: range) -> Self:
        """The same scan, with only those views."""
        own, some, source = copy.copy(self), np.array(views), self.source
        of_views = source.known.keys() & {"shifts", "vectors"}
        own.source = dataclasses.replace(
            source,
            frames=source.frames.take(some),
            degrees=None if source.degrees is None else source.degrees[some],
            known=source.known | {name: source.known[name][some] for name in of_views},
        )
        own.shape = len(views), *self.shape[1:]
        if self._drift is not None:
            times = (self._drift.times - views.start - 0.5) / views.step + 0.5
            own._drift = Drift(times, self._drift.gain)
        return own

    def with_staged_rows(self, rows: range, disk: Disk) -> Self:
        """The same scan, with a plain copy of those rows if the file is slow to read by rows."""
        own, down = copy.copy(self), self.bin_factors[0]
        copies: dict[str, Any] = {
            name: staged(frames, range(rows.start * down, rows.stop * down), disk, name)
            for name in ("frames", "flats", "darks")
            if (frames := getattr(self.source, name)) is not None and not frames.by_rows
        }
        own.source = dataclasses.replace(self.source, **copies)
        return own

    def staging_bytes(self, rows: range) -> int:
        """The bytes of disk that such a copy takes."""
        kinds = self.source.frames, self.source.flats, self.source.darks
        slow = [frames for frames in kinds if frames is not None and not frames.by_rows]
        sizes = (f.shape[0] * f.some(1).read(slice(1)).nbytes for f in slow)
        return sum(sizes) * len(rows) * self.bin_factors[0]

    def read_rows(self, rows: range, blank: bool = False) -> Scan:
        """Read those rows. If `blank`, the projections are only a shape, and nothing is read."""
        source, (down, across) = self.source, self.bin_factors
        size = 12 * self.shape[0] * len(rows) * self.shape[2] * (not blank)
        memory.require(size, "cpu", "reading the scan", f"read fewer {named('slices')}")
        if blank:
            source = dataclasses.replace(source, flats=None, darks=None)
        shape = self.shape[0], len(rows), self.shape[2]
        values = torch.zeros(()).expand(shape) if blank else self._load(source.frames, rows)
        angles = None if source.degrees is None else torch.tensor(source.degrees).deg2rad()
        scan = read_from_file(Scan(values, angles, **source.known), self._from_file, across)
        scan.notes, scan.warnings = list(dict.fromkeys(source.notes)), list(source.warnings)
        flats, darks = (f and self._load(f, rows) for f in (source.flats, source.darks))
        scan.flat, scan.dark = (None if f is None else typical(f) for f in (flats, darks))
        if self._drift is not None and flats is not None:
            dark = 0 if scan.dark is None else scan.dark
            steady = self._drift.removed(values - dark, flats - dark) + dark
            # Marked and clipped values must stay as they are, to be known later.
            top = float(values.nan_to_num(0, 0, 0).max())
            scan.projections = steady.where(values < top, values) if is_full_scale(top) else steady
        middle = ((rows.start + rows.stop) * down - source.frames.shape[1]) / 2
        scan.row_offset += middle * (scan.row_size or scan.bin_size or 1)
        unused = source.frames.shape[2] % across  # Binning leaves out so many at the end.
        scan.vectors = moved_detector(scan.vectors, middle, -unused / 2)
        if across == 1:
            return scan
        if scan.vectors is not None:
            scan.vectors *= torch.tensor([1, 1, across, down]).repeat_interleave(3)
        if scan.matrix is not None:
            raise ValueError("a scan that brings its own matrix cannot be binned")
        scan.notes.append(f"binned by {across}; bins are counted after that from here on")
        return dataclasses.replace(
            scan,
            bin_size=(scan.bin_size or 1) * across,
            row_size=scan.row_size and scan.row_size * across,
            axis=None if scan.axis is None else (scan.axis + 0.5) / across - 0.5,
            shifts=None if scan.shifts is None else scan.shifts / across,
            image_shape=scan.image_shape and tuple(size // across for size in scan.image_shape),
        )

    def _load(self, frames: Frames, rows: range) -> Tensor:
        """Read and bin those rows. Rows that are not consecutive are binned only along the bins."""
        (down, across), bins = self.bin_factors, self.shape[2]
        window = slice(rows.start * down, rows.stop * down)
        if rows.step > 1:
            window, down = slice(window.start + down // 2, window.stop, rows.step * down), 1

        def floats(some: Frames) -> Tensor:
            values = some.read(window, slice(bins * across))
            return torch.from_numpy(np.array(values, np.float32, order="C"))

        if across == 1:
            return floats(frames)
        out = torch.empty(frames.shape[0], len(rows), bins)
        for some in cut(
            range(len(out)),
            max(len(out) / down / across, _AT_ONCE / out[0].numel() / down / across),
        ):
            values = floats(frames.take(np.array(some))).view(len(some), -1, down, bins, across)
            out[as_slice(some)] = _binned(values)
        return out

    def _find_drift(self) -> Drift | None:
        source, rows = self.source, self.shape[1]
        if source.flats is None or source.flat_times is None or not np.ptp(source.flat_times):
            return None
        some = range(rows)[max(0, rows // 2 - 8) : rows // 2 + 8]
        dark = 0 if source.darks is None else typical(self._load(source.darks, some))
        if drift := Drift.find(self._load(source.flats, some) - dark, source.flat_times):
            source.notes.append(
                f"the beam changes between the {len(set(drift.times))} groups of flats, so each "
                f"view is corrected by those around it; {named('flat_drift', False)} turns that off"
            )
        return drift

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
        ends = self.source.frames.take(np.unique(np.r_[:4, views - 4 : views] % views))
        some = self._load(ends, range(rows)[rows // 18 :: rows // 9 + 1])
        repeated = ends_where_it_began(some, abs(stop - start))
        self.source.notes.append(
            f"{views} views from {start:g}° to {stop:g}°, end {'in' if repeated else 'ex'}cluded"
        )
        return start + (stop - start) * np.arange(views) / (views - repeated)


def _binned(values: Tensor) -> Tensor:
    """The means over axes 2 and 4. A mark or a clipped value is kept, or the mean would hide it."""
    means, top = values.nanmean((2, 4)), float(values.nan_to_num(0, 0, 0).max())
    if top < _LEAST_MARK or not is_full_scale(top):
        return means
    return means.masked_fill((values == top).any(4).any(2), top)


def read_scan(path: str | Path, slices: slice = slice(None), **options: Any) -> Scan:
    """Read some or all detector rows of a scan. The options are those of `ScanFile`."""
    return ScanFile(path, **options).read(slices)


def checksum(scan: ScanFile, rows: range) -> str:
    """A hash of every value in those rows of the frames, the flats and the darks.

    Frames that cannot be read by rows are identified by their files' bytes, which spares
    unpacking them.
    """
    source, down = scan.source, scan.bin_factors[0]
    stacks = [f for f in (*(source.channels or [source.frames]), source.flats, source.darks) if f]
    if not all(frames.by_rows for frames in stacks):
        return digest_files(tracked("checking the scan", scan.files))
    lines, (views, _, bins) = range(rows.start * down, rows.stop * down), source.frames.shape
    bands = tracked("checking the scan", cut(lines, 2 * _AT_ONCE / (views * bins)))
    return digest([digest(frames.read(as_slice(band))) for band in bands for frames in stacks])
