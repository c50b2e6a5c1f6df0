"""An MRC tilt series, with its angles in a `.tlt`, `.rawtlt` or `.mdoc`, or in its header."""

import warnings
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile.mrcfile import MrcFile

from .angles import read_angles
from .keys import Keys
from .layout import without_wrapping
from .source import Frames, Source, check_size

# FEI's first header has so many floats for each frame: [0] is the tilt, [11] the pixel in metres.
_FEI_RECORD = 32
# IMOD puts this stamp at this byte of the header. The next bit says that bytes are signed.
_IMOD_STAMP, _IMOD_PLACE = 1146047817, 152
# At this byte SerialEM has a record's size, and flags for items of so many bytes each.
_SERIALEM_PLACE, _SERIALEM_ITEMS = 128, (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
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
    else:
        if (mdoc := path.with_name(f"{path.name}.mdoc")).is_file():
            given, degrees = Keys.of_lines(mdoc), None
            tilts = [given.number(f"ZValue = {k}/TiltAngle") for k in range(shape[0])]
            source.degrees = np.array(tilts)
            source.notes.append(f"angles from {mdoc.name}")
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


def _serialems_record(header: np.recarray) -> int:
    """The bytes that SerialEM's extended header has for a frame, if they begin with its tilt."""
    kind = np.dtype("i2").newbyteorder(header.mode.dtype.byteorder)
    size, flags = map(int, np.frombuffer(header.tobytes(), kind, 2, _SERIALEM_PLACE))
    # Other programs count integers and floats there, so the size must be the one that is flagged.
    flagged = sum(n for bit, n in enumerate(_SERIALEM_ITEMS) if flags >> bit & 1)
    is_ours = bytes(header.exttyp) == b"SERI" or size == flagged
    return size if is_ours and flags & 1 and 0 < size * int(header.nz) <= header.nsymbt else 0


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
    elif size := _serialems_record(file.header):
        kind = np.dtype("i2").newbyteorder(file.header.mode.dtype.byteorder)
        hundredths = np.frombuffer(file.extended_header.tobytes(), kind, count * size // 2)
        tilts, sizes = hundredths[:: size // 2] / 100, np.zeros(1)
    else:
        return None, 0
    degrees = tilts.astype(np.float64) if np.ptp(tilts) > 0 else None
    return degrees, float(sizes[0]) if 0 < sizes[0] < 1e-3 else 0
