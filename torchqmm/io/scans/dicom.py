"""A DICOM file of one or several projections."""

from pathlib import Path
from typing import Any

import numpy as np

from ..files import reading
from .source import Frames, Picture, check_size

SUFFIXES = ".dcm", ".dicom", ".ima"


def is_dicom(path: Path) -> bool:
    """Whether it is one, by its suffix. A file that has none, or a number, is looked into."""
    if path.suffix.strip(".0123456789") or not path.is_file():
        return path.suffix.lower() in SUFFIXES
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" and path.name.upper() != "DICOMDIR"


def open_dicom(path: Path) -> Picture:
    import pydicom

    header = pydicom.dcmread(path, stop_before_pixels=True)
    if header.get("Modality") == "CT" and "AXIAL" in header.get("ImageType", ()):
        raise ValueError("it is a reconstructed slice, and no projection")
    check_size(shape := (int(header.get("NumberOfFrames") or 1), header.Rows, header.Columns))
    if header.get("SamplesPerPixel", 1) != 1:
        raise ValueError("it is in colour, and a projection must be grey: export the raw values")
    slope, intercept = header.get("RescaleSlope") or 1, header.get("RescaleIntercept") or 0

    def load(frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        with reading(path):
            pictures = (pydicom.pixels.pixel_array(path, index=k) for k in frames.tolist())
            values = np.stack([picture[rows, columns].copy() for picture in pictures])
        is_plain = (slope, intercept) == (1, 0)
        return values if is_plain else values * np.float32(slope) + np.float32(intercept)

    return Picture(
        Frames(shape, load),
        _degrees(header, shape[0]),
        _known(header),
        header.get("InstanceNumber"),
    )


def _degrees(header: Any, count: int) -> np.ndarray | None:
    if (first := header.get("PositionerPrimaryAngle")) is None:
        return None
    steps = np.ravel(header.get("PositionerPrimaryAngleIncrement") or 0).astype(float)
    # Several increments each count from the first frame. A single one is the step between frames.
    return float(first) + (steps if len(steps) == count > 1 else steps[0] * np.arange(count))


def _known(header: Any) -> dict[str, Any]:
    near, far = header.get("DistanceSourceToPatient"), header.get("DistanceSourceToDetector")
    if not (pixel := header.get("ImagerPixelSpacing") or header.get("PixelSpacing")):
        return {}
    known = {"row_size": float(pixel[0]), "bin_size": float(pixel[1]), "unit": "mm"}
    if near and far:
        known |= {"source_origin": float(near), "source_detector": float(far)}
    return known
