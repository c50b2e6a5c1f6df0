"""A plain copy of frames that can only be read whole, so that slabs need not unpack them again."""

import numpy as np

from ...raw import read_into
from ...storage.base import Outputs, each_block, layers_in
from ...storage.disk import Disk, DiskArray
from .source import ALL, Frames

_PIECE = 1 << 28  # The most bytes that are copied at a time.


def staged(frames: Frames, rows: range, disk: Disk, name: str) -> Frames:
    """The same frames. Those rows of them come from the copy, which is made now."""
    count, height, width = frames.shape
    window, size = slice(rows.start, rows.stop), 8 * len(rows) * width

    def copy(own: range) -> Outputs:
        return Outputs({"raw": frames.load(np.array(own), window, ALL)})

    most = layers_in(min(disk.room() / 2, _PIECE + size), size)
    raw = disk.sweep(name, count, 0, most, each_block(copy), "reading").arrays["raw"]
    assert isinstance(raw, DiskArray)

    def load(chosen: np.ndarray, some: slice, columns: slice) -> np.ndarray:
        wanted = range(height)[some]
        if wanted[0] not in rows or wanted[-1] not in rows:
            return frames.load(chosen, some, columns)
        out = np.empty((len(chosen), len(wanted), width), raw.dtype)
        within = range(wanted.start - rows.start, wanted.stop - rows.start, wanted.step)
        for piece, path in raw.files.items():
            here = np.flatnonzero((chosen >= piece.start) & (chosen < piece.stop))
            for run in np.split(here, np.flatnonzero(np.diff(here) > 1) + 1) if len(here) else ():
                planes = (chosen[run] - piece.start).tolist()
                read_into(out[run[0] : run[-1] + 1], path, 0, len(rows), planes, within)
        return out[..., columns]

    return Frames(frames.shape, load, True)
