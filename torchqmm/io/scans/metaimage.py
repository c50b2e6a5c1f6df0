"""ITK's MetaImage: a stack in an `.mha`, or in the file that an `.mhd` names."""

import math
import re
import zlib
from functools import cached_property
from pathlib import Path

import numpy as np

from ...kernels.runtime import memory
from ..files import existing, note_data_file
from .keys import Keys
from .source import Frames, Source, check_size

_TYPES = {"CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4"}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


class MetaImage:
    """Its numbers are in the order x, y, z, where x runs along a row.

    Attributes:
        size: How many pixels it has each way.
        steps: A row for each index, which says where a step of that index leads.
        origin: Where the first pixel is.
    """

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            head = re.match(rb"(?is).*?ElementDataFile[^\n]*\n?", file.read(1 << 20))
        if head is None:
            raise ValueError(f"{path.name} is no MetaImage")
        self.path, self._start = path, head.end()
        self._keys = given = Keys.of_lines(path, head[0].decode(errors="replace"))
        axes = int(given.number("NDims"))

        def listed(default: np.ndarray, *keys: str) -> np.ndarray:
            key = next(filter(given.text, keys), None)
            return np.reshape(given.numbers(key, default.size) if key else default, default.shape)

        self.size = [*map(int, given.numbers("DimSize", axes)), 1, 1][:3]
        directions = listed(np.eye(axes), "TransformMatrix", "Orientation", "Rotation")
        self.steps = listed(np.ones(axes), "ElementSpacing")[:, None] * directions
        self.origin = listed(np.zeros(axes), "Offset", "Origin", "Position")

    @cached_property
    def frames(self) -> Frames:
        given, shape = self._keys, tuple(self.size[::-1])
        check_size(shape)
        if (kind := _TYPES.get(given.text("ElementType").upper().removeprefix("MET_"))) is None:
            raise ValueError(f"its type {given.text('ElementType')} is not read: save it as floats")
        is_big = given.is_true("BinaryDataByteOrderMSB") or given.is_true("ElementByteOrderMSB")
        dtype, name = np.dtype("<>"[is_big] + kind), given.text("ElementDataFile")
        size, is_local = math.prod(shape) * dtype.itemsize, name.upper() == "LOCAL"
        data = self.path if is_local else existing(self.path.parent / name)
        start = self._start if is_local else int(given.number("HeaderSize", 0))
        note_data_file(self.path)
        note_data_file(data)
        if not given.is_true("CompressedData"):
            return Frames.stored(
                data, data.stat().st_size - size if start < 0 else start, shape, dtype
            )
        memory.require(2 * size, "cpu", "unpacking the scan", "save it uncompressed")
        values = zlib.decompressobj().decompress(data.read_bytes()[start:], size)
        return Frames.of(np.frombuffer(values, dtype).reshape(shape))


def open_scan(path: Path, variable: str | None) -> Source:
    stack = MetaImage(path)
    width, height = np.linalg.norm(stack.steps[:2], axis=1)
    known = {} if width == height == 1 else {"bin_size": float(width), "row_size": float(height)}
    return Source(stack.frames, known=known)
