"""Open: a scan, wherever it is, as detector rows that can be asked for."""

import copy
import dataclasses
import warnings
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..archive import digest
from ..io.scans.file import ScanFile
from ..naming import named
from ..operators.base import LinearOperator
from ..operators.shapes import Shape
from ..spans import as_slice
from ..storage.disk import Disk
from ..tomography.corrections.exterior import Exterior
from ..tomography.preparation import Detector, Prepared, outline, run_steps
from ..tomography.scan import Scan, crosses_slices, detector_bins, detector_rows, without_views
from .region import Region, within
from .settings import Settings

Input = str | Path | ScanFile | Scan | Prepared


class OpenScan:
    """The rows last asked for are kept, so a scan of one block is read and corrected once.

    Attributes:
        rows: The detector rows that are to be reconstructed.
        bins: How wide they are.
        stacked: Whether each gives a slice of its own.
        first_slice: Where a stack's region begins.
        banded: Whether they are one problem, of which only a band is corrected at a time.
        channels: How many the scan has. If several, its rows are their mean.
    """

    def __init__(self, scan: Input, settings: Settings) -> None:
        if isinstance(scan, str | Path):
            scan = ScanFile(scan, **settings.reading)
        elif settings.reading:
            raise TypeError(
                f"{', '.join(settings.reading)} can be given only with a path: "
                f"this {type(scan).__name__} is already open"
            )
        self._given, self._settings = scan, settings
        self.channels = scan.channels if isinstance(scan, ScanFile) else 1
        self._warned = set((scan.source if isinstance(scan, ScanFile) else scan).warnings)
        self._read: dict[range, Scan] = {}
        self._adopted: dict[str, Any] | None = None
        self._digests: dict[range, str] = {}
        self.unit: str | None = None
        self.banded, self.prepared = False, isinstance(scan, Prepared)
        self._ahead: dict[range, Future[Scan]] = {}
        self._corrected: dict[range, Prepared] = {}
        if isinstance(scan, Prepared):
            if any(getattr(settings, name) != value for name, value in _UNTOUCHED.items()):
                raise TypeError("this scan is already prepared: give those options to prepare")
            self.rows, self.bins, coupled = range(1), scan.sinogram.shape[-1], True
            self._corrected[self.rows] = scan
        elif isinstance(scan, Scan):
            shape, coupled = scan.projections.shape, crosses_slices(scan)
            self.rows, self.bins = range(shape[1] if len(shape) == 3 else 1), shape[-1]
        else:
            self.rows, self.bins, coupled = range(scan.shape[1]), scan.shape[2], scan.is_coupled
        self.stacked, self.on_disk = not coupled and len(self.rows) > 1, isinstance(scan, ScanFile)
        self._height, self.rows, self.first_slice = len(self.rows), self.rows[settings.slices], 0
        if self.stacked and settings.region is not None and len(settings.region) == 3:
            wanted = within(settings.region[0], len(self.rows))
            self.rows, self.first_slice = self.rows[as_slice(wanted)], wanted.start
        if self.rows.step != 1 or not self.rows:
            raise ValueError(
                f"choose consecutive slices from 0:{self._height}, with {named('slices')}"
            )

    def channel(self, number: int, settings: Settings) -> Self:
        """One of its channels, to be corrected with those settings."""
        own = copy.copy(self)
        own._settings = settings
        if self.channels == 1:
            return own
        assert isinstance(self._given, ScanFile)
        own._given, own.channels = self._given.only_channel(number), 1
        own._read, own._digests, own._corrected, own._ahead = {}, {}, {}, {}
        return own

    @property
    def views(self) -> range:
        """The numbers of the views that are to be used."""
        return range(self._view_count)[self._settings.views]

    @property
    def _view_count(self) -> int:
        given = self._given
        assert not isinstance(given, Prepared)
        return given.shape[0] if isinstance(given, ScanFile) else len(given.projections)

    def skipped(self) -> np.ndarray:
        """A mask of those of its `views` that are to be left out."""
        mask = _listed(self._settings.skip_views or [], self._view_count)
        return mask[self._settings.views].cpu().numpy()

    def angles(self) -> np.ndarray:
        """Those of its `views` in radians, as the scan states them. It must have an `outline`."""
        angles = self._blank_row().angles
        assert angles is not None
        return angles[self._settings.views].cpu().numpy()

    def some_views(
        self, views: range, settings: Settings, adopted: dict[str, Any] | None = None
    ) -> Self:
        """Those of the scan's views. Its steps take what is `adopted`, in place of estimates."""
        own, left_out = copy.copy(self), settings.skip_views
        own._read, own._digests, own._corrected, own._ahead = {}, {}, {}, {}
        own._settings, own._adopted = dataclasses.replace(settings, views=as_slice(views)), adopted
        if isinstance(self._given, ScanFile):  # No other views are read.
            own._given = self._given.only_views(views)
            if left_out is not None:
                mask = _listed(left_out, self._given.shape[0])[as_slice(views)]
                left_out = mask.nonzero()[:, 0].tolist() or None
            own._settings = dataclasses.replace(settings, views=slice(None), skip_views=left_out)
        return own

    def _blank_row(self) -> Scan:
        """The first row, of which nothing is read from a file."""
        given, row = self._given, self.rows[:1]
        assert not isinstance(given, Prepared)
        if isinstance(given, ScanFile):
            return given.read_rows(row, blank=True)
        return detector_rows(given, row)

    def outline(self) -> LinearOperator | None:
        """The operator as the file describes it, with nothing read; `None` if it is a matrix."""
        if isinstance(self._given, Prepared):
            return self._given.operator
        if (scan := self._blank_row()).matrix is not None:
            return None
        detector = Detector(self.rows[:1], self._height, self._fetch, self.rows)
        self.unit = scan.unit
        return outline(_selected(scan, self._settings), detector, **self._settings.steps)

    def region(self, shape: Shape) -> Region | None:
        """The region in a block of that shape. A stack's slices have been chosen with its rows."""
        if (wanted := self._settings.region) is None:
            return None
        return Region.of(wanted[-2:] if self.stacked else wanted, shape)

    def stage(self, disk: Disk) -> None:
        """Read it once, if it cannot be read a few rows at a time."""
        if isinstance(self._given, ScanFile):
            self._given = self._given.with_staged_rows(self.rows, disk)

    def staged_bytes(self) -> int:
        return self._given.staging_bytes(self.rows) if isinstance(self._given, ScanFile) else 0

    def read_ahead(self, rows: range) -> None:
        """Read those rows on another thread, for the next `read`."""
        if isinstance(self._given, ScanFile):
            pool = ThreadPoolExecutor(1)
            self._ahead = {rows: pool.submit(self._fetch, rows)}
            pool.shutdown(wait=False)

    def forget(self) -> None:
        """Free the rows that are kept."""
        self._read.clear()
        if not isinstance(self._given, Prepared):
            self._corrected.clear()

    def warn(self, doubts: list[str]) -> None:
        """Warn of the doubts that are new. Those of the scan itself came when it was opened."""
        for doubt in doubts:
            if doubt not in self._warned:
                self._warned.add(doubt)
                warnings.warn(doubt, stacklevel=2)

    def read(self, rows: range) -> Scan:
        if rows not in self._read:
            self._read.clear()
            ahead = self._ahead.pop(rows, None)
            self._read[rows] = self._fetch(rows) if ahead is None else ahead.result()
            self.unit = self._read[rows].unit
        return self._read[rows]

    def _fetch(self, rows: range) -> Scan:
        given = self._given
        assert not isinstance(given, Prepared)
        return _selected(
            given.read_rows(rows) if isinstance(given, ScanFile) else detector_rows(given, rows),
            self._settings,
        )

    def corrected(self, rows: range, findings: dict[str, Any]) -> Prepared:
        """Those rows, corrected. What `findings` lacks is estimated from them, and added."""
        if rows not in self._corrected:
            self._corrected.clear()
            like, steps = self._settings.like, self._settings.steps
            earlier = self._adopted or (like.channels[0].findings if like else None)
            self._corrected[rows] = run_steps(
                self.read(rows), findings, self._detector(rows), earlier=earlier, **steps
            )
            self._read.clear()
        return self._corrected[rows]

    def uncorrected(
        self, rows: range, findings: dict[str, Any], measured: Scan | None = None
    ) -> Prepared:
        """Those rows, only normalized and calibrated. They are read unless they are given."""
        measured, steps = measured or self._fetch(rows), self._settings.steps
        return run_steps(measured, findings, self._detector(rows), uncorrected=True, **steps)

    def probe(self, rows: range, findings: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """The sinogram and the weights of those rows, with all but the costly `Exterior` done."""
        findings = findings | {Exterior.key(): False}
        block = run_steps(self._fetch(rows), findings, self._detector(rows), **self._settings.steps)
        return block.sinogram, block.weights

    def _detector(self, rows: range) -> Detector:
        band_of = self.rows if self.banded else None
        return Detector(rows, self._height, self._fetch, band_of, self.rows)

    def band(self, lines: range, findings: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """The corrected sinogram and weights of those among the problem's rows."""
        some = as_slice(lines)
        if isinstance(self._given, Prepared):
            return self._given.sinogram[:, some].detach(), self._given.weights[:, some].detach()
        block = self.corrected(self.rows[some], findings)
        self.forget()
        return block.sinogram, block.weights

    def identity(self, rows: range, *ignored: str) -> str:
        """A digest of these rows as they were measured, and of the settings but the `ignored`."""
        if rows not in self._digests:
            given = self._given
            measured = (
                {"sinogram": given.sinogram}
                if isinstance(given, Prepared)
                else vars(self.read(rows))
            )
            self._digests[rows] = digest(
                [
                    v
                    for k, v in measured.items()
                    if k not in _ASIDE and (v is not None or k not in _RARE)
                ]
            )
        return digest([self._settings.identity(*ignored), self._digests[rows]])

    @property
    def world(self) -> np.ndarray | None:
        """The rotation to the file's own coordinates, if it has any."""
        return self._given.source.world if isinstance(self._given, ScanFile) else None

    @property
    def binning(self) -> int:
        return self._given.bin_factors[1] if isinstance(self._given, ScanFile) else 1


# What does not tell one scan from another; and what does only if it is known, as plans of
# format 1 had no place for it.
_ASIDE = {"notes", "matrix", "warnings", "_from_file", "_binning", "_cropped", "_skipped"}
_ASIDE |= {"sense"}  # The plan holds the angles that came of it.
_RARE = {each.name for each in dataclasses.fields(Scan) if each.kw_only}
_UNTOUCHED: dict[str, Any] = {"slices": slice(None), "views": slice(None), "scale": 1, "steps": {}}
_UNTOUCHED |= {"bins": slice(None), "skip_views": None}


def _selected(scan: Scan, settings: Settings) -> Scan:
    """The views and the bins that were asked for, on the scale that was asked for."""
    scan = detector_bins(scan, settings.bins)
    projections, count = scan.projections[settings.views], len(scan.projections)
    if len(projections) < count and (len(projections) < 2 or scan.matrix is not None):
        raise ValueError(f"{named('views')} leaves too few of this scan's {count} views")
    if settings.scale != 1:
        if scan.flat is not None:
            raise ValueError(
                f"{named('scale')} is for line integrals, and this scan has a flat field"
            )
        projections = projections.to(settings.dtype) * settings.scale
    of_views = {name: getattr(scan, name) for name in ("angles", "shifts", "vectors")}
    chosen = {name: each[settings.views] for name, each in of_views.items() if each is not None}
    scan = dataclasses.replace(scan, projections=projections, **chosen)
    if settings.skip_views is None:
        return scan
    left_out = _listed(settings.skip_views, count)[settings.views]
    if (~left_out).sum() < 2:
        raise ValueError(f"{named('skip_views')} leaves too few of this scan's {count} views")
    return without_views(scan, left_out)


def _listed(views: Sequence[int | slice], count: int) -> Tensor:
    """The mask of those views, among so many."""
    mask = torch.zeros(count, dtype=torch.bool)
    for each in [views] if isinstance(views, int | slice) else views:
        try:
            numbers = np.arange(count)[each].ravel()
        except IndexError:
            numbers = np.arange(0)
        if not len(numbers):
            raise ValueError(
                f"{named('skip_views')} lists numbers and ranges of views, from 0 to {count - 1}"
            )
        mask[numbers.tolist()] = True
    return mask
