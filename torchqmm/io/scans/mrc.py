"""An MRC tilt series, with its angles in a `.tlt` or `.rawtlt` beside it, or in its header."""

import warnings
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile.mrcfile import MrcFile

from .angles import read_angles
from .layout import without_wrapping
from .source import Frames, Source, check_size

# FEI's first header has so many floats for each frame: [0] is the tilt, [11] the pixel in metres.
_FEI_RECORD = 32
# IMOD puts this stamp at this byte of the header. The next bit says that bytes are signed.
_IMOD_STAMP, _IMOD_PLACE = 1146047817, 152
_OFFSET_BYTES = -16  # Noise about zero does not reach so low, so such bytes have an offset.


def open_scan(path: Path, variable: str | None) -> Source:
    with (
        warnings.catch_warnings(action="ignore"),  # Microscopes omit marks that MRC2014 asks for.
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header, (degrees, metres) = file.header, _from_extended_header(file)
        angstroms = float(file.voxel_size.x)
        dtype = mrcfile.utils.data_dtype_from_header(header)
    check_size(shape := (int(header.nz), int(header.ny), int(header.nx)))
    frames = Frames.stored(path, header.nbytes + int(header.nsymbt), shape, dtype)
    source = Source(frames, degrees=degrees, notes=["read an MRC tilt series"])
    if (
        dtype.kind == "i"
        and dtype.itemsize == 2
        and _is_fei(header)
        and frames.some(1).read().min() < -(2**14)
    ):
        source.frames = source.frames.mapped(lambda values: values + np.float32(2**15))
        source.notes.append("added the 32,768 that FEI's software takes off its counts")
    if dtype == np.int8:
        _read_bytes_as_counts(source, header)
    for beside in (path.with_suffix(suffix) for suffix in (".tlt", ".rawtlt")):
        if beside.is_file():
            source.degrees, degrees = read_angles(beside), None
            source.notes.append(f"angles from {beside.name}")
            break
    source.notes += ["angles from its header"] * (degrees is not None)
    # A size of exactly 1 Å is what a writer puts when it has none.
    if size := (angstroms / 10 if 0 < angstroms < np.inf and angstroms != 1 else metres * 1e9):
        source.known = {"bin_size": size, "unit": "nm"}
    return source


def _read_bytes_as_counts(source: Source, header: np.recarray) -> None:
    """Bytes are unsigned in older files. Signed ones hold the same values less 128."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_PLACE)
    frames = source.frames
    if stamp == _IMOD_STAMP and not flags & 1:
        source.frames = frames.mapped(lambda values: values.view(np.uint8))
        source.notes.append("its bytes are unsigned, as IMOD's header says")
    elif stamp == _IMOD_STAMP or (
        without_wrapping(frames, []) is frames and frames.some(4).read().min() < _OFFSET_BYTES
    ):
        source.frames = frames.mapped(lambda values: values.view(np.uint8) ^ 128)
        source.notes.append("added the 128 that is taken off signed bytes")


def _is_fei(header: np.recarray) -> bool:
    return bytes(header.exttyp).startswith(b"FEI") or b"fei company" in header.label[0].lower()


def _from_extended_header(file: MrcFile) -> tuple[np.ndarray | None, float]:
    """The tilts, and the pixel size in metres."""
    count = int(file.header.nz)
    if (
        bytes(file.header.exttyp).startswith(b"FEI")
        and (records := file.indexed_extended_header) is not None
    ):
        tilts, sizes = records["Alpha tilt"], records["Pixel size X"]
    elif _is_fei(file.header) and int(file.header.nsymbt) >= 4 * _FEI_RECORD * count:
        table = np.frombuffer(file.extended_header.tobytes(), "<f4", _FEI_RECORD * count)
        tilts, sizes = table[::_FEI_RECORD], table[11::_FEI_RECORD]
    else:
        return None, 0
    degrees = tilts.astype(np.float64) if np.ptp(tilts) > 0 else None
    return degrees, float(sizes[0]) if 0 < sizes[0] < 1e-3 else 0
