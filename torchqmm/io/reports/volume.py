"""A volume that need not be in memory."""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.runtime import memory
from ...spans import as_slice, cut
from ...tensors import as_floats

_SLAB = 1 << 26  # Bytes that are passed on at a time.


class Volume(NamedTuple):
    """A volume that is read a slab at a time. An image counts as one slice.

    Attributes:
        shape: The shape that the user gets: that of an image or a volume, after any channels.
        read: `read(channel, slices)` gives a tensor of `(slices, rows, columns)`.
        voxel: The sizes along the slices, the rows and the columns.
        origin: Which voxel of the whole field is the first here.
    """

    shape: tuple[int, ...]
    dtype: torch.dtype
    read: Callable[[int, range], Tensor]
    channels: bool = False
    voxel: Sequence[float] = (1.0, 1.0, 1.0)
    unit: str | None = None
    origin: Sequence[int] = (0, 0, 0)

    @classmethod
    def of(cls, x: Tensor | np.ndarray, channels: bool = False) -> "Volume":
        stack = x.reshape(len(x) if channels else 1, -1, *(1, *x.shape)[-2:])

        def read(channel: int, span: range) -> Tensor:
            return as_floats(stack[channel, as_slice(span)], "image").detach().cpu()

        return cls(tuple(x.shape), read(0, range(1)).dtype, read, channels)

    @property
    def extent(self) -> tuple[int, int, int, int]:
        """The numbers of channels, slices, rows and columns."""
        slices, rows, columns = (1, 1, *self.shape[self.channels :])[-3:]
        return self.shape[0] if self.channels else 1, slices, rows, columns

    @property
    def axes(self) -> str:
        return "c" * self.channels + "zyx"[self.channels - len(self.shape) :]

    def place(self, channel: int, slices: slice) -> tuple[int | slice, ...]:
        """The index of that channel and those slices in an array of the volume's shape."""
        return (*[channel] * self.channels, *[slices] * ("z" in self.axes), slice(None))

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def slabs(self, channel: int) -> Iterator[tuple[range, Tensor]]:
        _, slices, rows, columns = self.extent
        for span in cut(range(slices), min(_SLAB, memory.room() / 8) / (8 * rows * columns)):
            yield span, self.read(channel, span)

    def mapped(self, folder: Path) -> Tensor:
        """A copy of its first channel, in a file in that folder which goes when the tensor does."""
        with tempfile.TemporaryFile(dir=folder) as file:
            for _, slab in self.slabs(0):
                file.write(slab.contiguous().numpy().data)
            file.flush()
            return torch.from_numpy(np.memmap(file, slab.numpy().dtype, "c", shape=self.shape))

    def whole(self) -> Tensor:
        out = torch.empty(self.extent, dtype=self.dtype)
        for channel, target in enumerate(out):
            for span, slab in self.slabs(channel):
                target[as_slice(span)] = slab
        return out.view(self.shape)
