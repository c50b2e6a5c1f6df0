"""Read part of an array that lies in a file as it would in memory.

A memory map would do the same, but every page that it touches counts as resident.
"""

import io
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np


def read_into(
    out: np.ndarray, path: Path, offset: int, height: int, planes: Sequence[int], rows: range
) -> None:
    """Fill `out` with those `rows` of those `planes`. Each plane in the file has `height` rows."""
    line = math.prod(out.shape[2:]) * out.itemsize

    def fill(target: np.ndarray, plane: int, row: int) -> None:
        file.seek(offset + (int(plane) * height + row) * line)
        left = target.reshape(-1).view(np.uint8).data
        while len(left):
            if not (count := file.readinto(left)):
                raise ValueError(f"{path} is truncated")
            left = left[count:]

    with io.FileIO(path) as file:
        in_one = isinstance(planes, range) and planes.step == 1 and rows == range(height)
        if in_one and out.flags.c_contiguous:
            fill(out, planes[0], 0)
            return
        for target, plane in zip(out, planes, strict=True):
            if rows.step == 1:
                fill(target, plane, rows.start)
                continue
            for each, row in zip(target, rows, strict=True):
                fill(each, plane, row)
