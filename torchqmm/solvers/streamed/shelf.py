"""An array on disk, in pieces along its first or its second axis."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...raw import read_into
from ...spans import as_slice, common


@dataclass(frozen=True)
class Shelf:
    """Calling it reads a span along the axis of its pieces, whichever way they were cut.

    Attributes:
        pieces: The file of each span. It holds the values and nothing else.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    axis: int
    pieces: dict[range, Path]

    def __call__(self, span: range) -> Tensor:
        return torch.from_numpy(self.read(span, self.axis))

    def read(self, span: range, axis: int) -> np.ndarray:
        wanted = [span if k == axis else range(self.shape[k]) for k in range(2)]
        out = np.empty((*map(len, wanted), *self.shape[2:]), self.dtype)
        along = wanted[self.axis]
        for piece, path in self.pieces.items():
            if not (own := common(along, piece)):
                continue
            places = range(along.index(own[0]), along.index(own[-1]) + 1)
            within = [*wanted]
            within[self.axis] = range(own.start - piece.start, own.stop - piece.start, own.step)
            height = len(piece) if self.axis else self.shape[1]
            read_into(
                out[(slice(None),) * self.axis + (as_slice(places),)], path, 0, height, *within
            )
        if axis == self.axis:
            self._read_ahead(range(span.stop, span.stop + len(span)))
        return out

    def _read_ahead(self, span: range) -> None:
        """Have the system fetch the next span while this one is worked on."""
        for piece, path in self.pieces.items():
            if piece.start in span and hasattr(os, "posix_fadvise"):
                with contextlib.suppress(OSError), path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)
