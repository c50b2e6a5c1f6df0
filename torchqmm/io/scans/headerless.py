"""Raw frames, whose size and type the file does not hold."""

import contextlib
import re
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ...naming import named
from .source import Frames

SUFFIXES = ".raw", ".bin"
_MOST_PIXELS = 1 << 26  # A larger file is no single frame.
_ASPECT = 64  # No side of a frame is over so many times the other.
_CLEAR = 0.9  # Rows of the right width differ by under this share of what sheared ones do.
_TYPES = [np.dtype(code) for code in ("<u2", "<f4", ">u2", ">f4", "<u4")]
_SMOOTHER = 0.8  # A less usual type must get under this share of a more usual one's roughness.


class Layout(NamedTuple):
    """The frames of a raw file. Any bytes that are left over are a header."""

    rows: int
    columns: int
    dtype: np.dtype = np.dtype("<u2")

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `WIDTHxHEIGHT` or `WIDTHxHEIGHT:TYPE`.

        >>> Layout.parse("640x480:float32")
        Layout(rows=480, columns=640, dtype=dtype('float32'))
        """
        if found := re.fullmatch(r"([1-9]\d*)[x×]([1-9]\d*)(?::(.+))?", text.strip().lower()):
            with contextlib.suppress(TypeError, ValueError):
                if (dtype := np.dtype(found[3] or "<u2")).kind in "uif":
                    return cls(int(found[2]), int(found[1]), dtype)
        raise ValueError(
            f"{named('raw')} takes WIDTHxHEIGHT:TYPE, as in 2048x1536:uint16, or >u2 for the "
            f"big-endian type; not {text!r}"
        )

    def __str__(self) -> str:
        return f"{self.columns}x{self.rows}:{self.dtype}"


_layouts: ContextVar[list[Layout]] = ContextVar("layouts")


@contextlib.contextmanager
def laid_out(stated: Layout | None) -> Iterator[None]:
    """Within the block, raw files have that layout, unless an outer block has given one.

    With none, the first file that is opened shows it for all.
    """
    known = _layouts.get([])
    known += [stated] if stated and not known else []
    token = _layouts.set(known)
    try:
        yield
    finally:
        _layouts.reset(token)


def open_raw(path: Path) -> Frames:
    layouts = _layouts.get([])
    if not layouts:
        layouts.append(_shown_by(path))
    rows, columns, dtype = layouts[0]
    count, header = divmod(path.stat().st_size, rows * columns * dtype.itemsize)
    if not count or header > min(1 << 16, rows * columns * dtype.itemsize / 8):
        raise ValueError(
            f"its size does not fit frames of {layouts[0]}: it is truncated, or needs another "
            f"{named('raw')}"
        )
    return Frames.stored(path, header, (count, rows, columns), dtype)


def layout() -> Layout:
    """The layout that raw files have been opened with."""
    return _layouts.get()[0]


def is_assumed(path: Path) -> bool:
    """Whether opening the file would take its layout from its values."""
    return path.suffix.lower() in SUFFIXES and not _layouts.get([])


def _shown_by(path: Path) -> Layout:
    """The layout of one frame in which a pixel is most like the one beneath it."""
    size, costs = path.stat().st_size, {}
    start = np.fromfile(path, "u1", min(size // 4 * 4, 1 << 21))
    dtype = _type_of(start) if len(start) > 128 else np.dtype("<u2")
    values = _numbers(start, dtype)
    if 64 < (pixels := size // dtype.itemsize) <= _MOST_PIXELS:
        widths = range(max(8, int((pixels / _ASPECT) ** 0.5)), int((pixels * _ASPECT) ** 0.5) + 1)
        costs = {n: _apart(values, n) for n in widths if pixels % n == 0 and 2 * n <= len(values)}
    # Twice the width pairs each pixel with the next but one beneath it, so the least width counts.
    best = next((n for n in costs if costs[n] <= 1.05 * min(costs.values())), 0)
    if not best or not costs[best] < _CLEAR * min(_apart(values, best * k // 8) for k in (7, 9)):
        raise ValueError(
            f"it has no header, and its values do not show the size of a frame: give that as in "
            f"{named('raw', '2048x1536:uint16')}"
        )
    return Layout(pixels // best, best, dtype)


def _type_of(content: np.ndarray) -> np.dtype:
    """The type in which those bytes give numbers that are most like their neighbours."""

    def roughness(dtype: np.dtype) -> float:
        values = _numbers(content, dtype)
        sizes = np.abs(values[values != 0])
        if not len(sizes) or not 1e-9 < np.median(sizes) < 1e9:  # No detector gives those.
            return np.inf
        ranks = np.searchsorted(np.sort(values), values) / len(values)
        return _apart(ranks, 1) / (float(np.std(ranks)) or np.nan)

    # A wrong type may keep the order of the values, so each must beat the likelier ones clearly.
    best, least = _TYPES[0], np.inf
    for dtype in _TYPES:
        if (own := roughness(dtype)) < _SMOOTHER * least:
            best, least = dtype, own
    return best


def _numbers(content: np.ndarray, dtype: np.dtype) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(content.view(dtype).astype(float)).clip(-1e9, 1e9)


def _apart(values: np.ndarray, lag: int) -> float:
    return float(np.abs(values[lag:] - values[:-lag]).mean())
