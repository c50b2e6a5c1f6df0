"""The formats that are a header and then the values as they lie in memory."""

import io
from pathlib import Path

import numpy as np
import torch

from ...atomic import replacing
from .volume import Volume


def write_npy(volume: Volume, path: Path) -> None:
    """Write a NumPy file, the only format that keeps the volume's own precision."""
    kind, header = torch.empty(0, dtype=volume.dtype).numpy().dtype.str, io.BytesIO()
    fields = {"descr": kind, "fortran_order": False, "shape": volume.shape}
    np.lib.format.write_array_header_1_0(header, fields)
    _write(volume, path, header.getvalue(), kind)


def write_nrrd(volume: Volume, path: Path) -> None:
    def vector(values: np.ndarray) -> str:
        return f"({','.join(_numbers(values).split())})"

    *steps, first = map(vector, volume.affine().T)
    fields = {
        "type": "float",
        "dimension": 3 + volume.channels,
        "space": "left-posterior-superior",
        "sizes": _numbers(volume.extent[::-1][: 3 + volume.channels]),
        "space directions": " ".join(steps) + " none" * volume.channels,
        "kinds": "domain domain domain" + " list" * volume.channels,
        "endian": "little",
        "encoding": "raw",
        "space origin": first,
        "content": volume.meaning,
    }
    fields |= {"space units": '"mm" "mm" "mm"'} if volume.millimetres else {}
    lines = "".join(f"{key}: {value}\n" for key, value in fields.items())
    _write(volume, path, f"NRRD0004\n{lines}\n".encode())


def write_nifti(volume: Volume, path: Path) -> None:
    import nibabel

    shape = volume.extent[::-1][: 3 + volume.channels]
    # The first version counts each axis in 16 bits.
    header = (nibabel.Nifti1Header if max(shape) < 2**15 else nibabel.Nifti2Header)(endianness="<")
    header.set_data_dtype(np.float32)
    header.set_data_shape(shape)
    # Its x and y point the other way than those of ITK and DICOM.
    affine = np.vstack([volume.affine() * [[-1], [-1], [1]], [0, 0, 0, 1]])
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm" if volume.millimetres else "unknown")
    header["descrip"], written = volume.meaning.encode()[:79], io.BytesIO()
    header.write_to(written)
    _write(volume, path, written.getvalue().ljust(header.get_data_offset(), b"\0"))


def write_raw(volume: Volume, path: Path) -> None:
    """Write the values alone, with y rising from row to row.

    A program that reads no orientation then shows the object itself, and not its mirror image.
    """
    upright = volume._replace(read=lambda *part: volume.read(*part).flip(1))
    _write(upright, path, b"")


def write_metaimage(volume: Volume, path: Path) -> None:
    """Write the header that ParaView and ITK read, for the raw file of the same name."""
    affine, axes = volume.affine(), 3 + volume.channels
    first, steps = affine @ [0, volume.extent[2] - 1, 0, 1], np.eye(axes)
    steps[:3, :3] = (affine[:, :3] * [1, -1, 1]).T
    sizes = np.linalg.norm(steps, axis=1)
    fields = {
        "Comment": volume.meaning + "; lengths in mm" * bool(volume.millimetres),
        "ObjectType": "Image",
        "NDims": axes,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "TransformMatrix": _numbers(steps / sizes[:, None]),
        "Offset": _numbers([*first, 0][:axes]),
        "ElementSpacing": _numbers(sizes),
        "DimSize": _numbers(volume.extent[::-1][:axes]),
        "ElementType": "MET_FLOAT",
        "ElementDataFile": path.with_suffix(".raw").name,
    }
    _write_text(path, [f"{key} = {value}" for key, value in fields.items()])


def write_vgi(volume: Volume, path: Path) -> None:
    """Write the header that VGStudio reads, for the raw file of the same name."""
    assert volume.window is not None
    size, lines = _numbers(volume.extent[:0:-1]), []
    for channel in range(volume.extent[0]):
        kind = "datatype = float", f"datarange = {_numbers(volume.window)}", "bitsperelement = 32"
        lines += [
            *(f"{{volume{channel + 1}}}", "[representation]", f"size = {size}", *kind),
            *("[file1]", f"SkipHeader = {4 * channel * np.prod(volume.extent[1:])}"),
            *(
                "FileFormat = raw",
                f"Size = {size}",
                f"Name = {path.with_suffix('.raw').name}",
                *kind,
            ),
            *(f"{{volumeprimitive{channel + 1}}}", "[geometry]"),
            f"resolution = {_numbers(np.linalg.norm(volume.affine()[:, :3], axis=0))}",
            *["unit = mm"] * bool(volume.millimetres),
            *("[volume]", f"volume = volume{channel + 1}"),
            *("[description]", f"text = {volume.meaning}"),
        ]
    _write_text(path, lines)


def _write(volume: Volume, path: Path, header: bytes, kind: str = "<f4") -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write(header)
        for channel in range(volume.extent[0]):
            for _, slab in volume.slabs(channel):
                file.write(np.ascontiguousarray(slab.numpy(), kind).data)


def _write_text(path: Path, lines: list[str]) -> None:
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8", errors="replace")


def _numbers(values: object) -> str:
    return " ".join(f"{value + 0:.12g}" for value in np.ravel(np.asarray(values, float)))
