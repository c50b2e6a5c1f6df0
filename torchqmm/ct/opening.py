"""Open: a scan, wherever it is, as detector rows that can be asked for."""

import dataclasses
from pathlib import Path
from typing import Any

import torch

from ..io.scans.file import ScanFile
from ..naming import named
from ..tomography.preparation import Prepared, run_steps
from ..tomography.scan import Scan
from .settings import Settings, digest

Input = str | Path | ScanFile | Scan | Prepared


class OpenScan:
    """The rows last asked for are kept, so a scan of one block is read and corrected once.

    Attributes:
        rows: The detector rows that are to be reconstructed.
        bins: How wide they are.
        separable: Whether they may be reconstructed in slabs.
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
        self._read: dict[range, Scan] = {}
        self._digests: dict[range, str] = {}
        self.unit: str | None = None
        self._corrected: dict[range, Prepared] = {}
        if isinstance(scan, Prepared):
            if any(getattr(settings, name) != value for name, value in _UNTOUCHED.items()):
                raise TypeError("this scan is already prepared: give those options to prepare")
            self.rows, self.bins, self.separable = range(1), scan.sinogram.shape[-1], False
            self._corrected[self.rows] = scan
        elif isinstance(scan, Scan):
            shape = scan.projections.shape
            self.rows, self.bins = range(shape[1] if len(shape) == 3 else 1), shape[-1]
            self.separable = scan.source_origin is None and settings.slab is not None
        else:
            self.rows, self.bins = range(scan.shape[1]), scan.shape[2]
            self.separable = not scan._divergent
        count, self.rows = len(self.rows), self.rows[settings.slices]
        if self.rows.step != 1 or not self.rows:
            raise ValueError(f"choose consecutive slices from 0:{count}, with {named('slices')}")

    def read(self, rows: range) -> Scan:
        if rows not in self._read:
            assert not isinstance(self._given, Prepared)
            self._read.clear()
            window, given = slice(rows.start, rows.stop), self._given
            scan = given.read(window) if isinstance(given, ScanFile) else _cropped(given, window)
            self._read[rows], self.unit = _selected(scan, self._settings), scan.unit
        return self._read[rows]

    def corrected(self, rows: range, findings: dict[str, Any]) -> Prepared:
        """Whatever `findings` lacks is estimated from these rows, and added to it."""
        if rows not in self._corrected:
            self._corrected.clear()
            self._corrected[rows] = run_steps(self.read(rows), findings, **self._settings.steps)
            self._read.clear()
        return self._corrected[rows]

    def identity(self, rows: range, *ignored: str) -> str:
        """Of these rows as they were measured, and of all the settings but the `ignored` ones."""
        if rows not in self._digests:
            given = self._given
            measured = (
                {"sinogram": given.sinogram}
                if isinstance(given, Prepared)
                else vars(self.read(rows))
            )
            self._digests[rows] = digest(
                [v for k, v in measured.items() if k not in ("notes", "matrix")]
            )
        return digest([self._settings.identity(*ignored), self._digests[rows]])

    @property
    def binning(self) -> int:
        return self._given._binning[1] if isinstance(self._given, ScanFile) else 1


_UNTOUCHED: dict[str, Any] = {"slices": slice(None), "views": slice(None), "scale": 1, "steps": {}}


def _cropped(scan: Scan, rows: slice) -> Scan:
    count = scan.projections.shape[1]
    if scan.projections.ndim == 2 or rows == slice(0, count):
        return scan
    flat, dark = (
        None if image is None else image.expand(scan.projections.shape[1:])[rows]
        for image in (scan.flat, scan.dark)
    )
    offset = scan.row_offset + (rows.start + rows.stop - count) / 2 * (scan.bin_size or 1)
    return dataclasses.replace(
        scan, projections=scan.projections[:, rows], flat=flat, dark=dark, row_offset=offset
    )


def _selected(scan: Scan, settings: Settings) -> Scan:
    """The views that were asked for, on the scale that was asked for."""
    projections, count = scan.projections[settings.views], len(scan.projections)
    if len(projections) < count and (len(projections) < 2 or scan.matrix is not None):
        raise ValueError(f"{named('views')} leaves too few of this scan's {count} views")
    if settings.scale != 1:
        if scan.flat is not None:
            raise ValueError(
                f"{named('scale')} is for line integrals, and this scan has a flat field"
            )
        projections = projections.to(settings.steps.get("dtype", torch.float32)) * settings.scale
    angles = None if scan.angles is None else scan.angles[settings.views]
    return dataclasses.replace(scan, projections=projections, angles=angles)
