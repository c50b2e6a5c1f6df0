"""A plain copy of frames that can only be read whole, so that slabs need not unpack them again."""

import numpy as np

from ...raw import read_into
from ...solvers.streamed.passes import Axis, Passes, Share, layers_in
from .source import ALL, Frames

_PIECE = 1 << 28  # Bytes, at most.


def staged(frames: Frames, rows: range, passes: Passes, name: str) -> Frames:
    """The same frames. Those rows of them come from the copy, which is made now."""
    count, height, width = frames.shape
    window, axis = slice(rows.start, rows.stop), Axis(count, 8 * len(rows) * width)

    def copy(own: range) -> Share:
        return Share({"raw": frames.load(np.array(own), window, ALL)})

    passes.run(
        name,
        axis,
        layers_in(min(passes.room() / 2, _PIECE + axis.size), axis.size),
        copy,
        "reading",
    )
    shelf = passes[f"{name}.raw"]

    def load(chosen: np.ndarray, some: slice, columns: slice) -> np.ndarray:
        wanted = range(height)[some]
        if wanted[0] not in rows or wanted[-1] not in rows:
            return frames.load(chosen, some, columns)
        out = np.empty((len(chosen), len(wanted), width), shelf.dtype)
        within = range(wanted.start - rows.start, wanted.stop - rows.start, wanted.step)
        for piece, path in shelf.pieces.items():
            here = np.flatnonzero((chosen >= piece.start) & (chosen < piece.stop))
            for run in np.split(here, np.flatnonzero(np.diff(here) > 1) + 1) if len(here) else ():
                planes = (chosen[run] - piece.start).tolist()
                read_into(out[run[0] : run[-1] + 1], path, 0, len(rows), planes, within)
        return out[..., columns]

    return Frames(frames.shape, load, True)
