"""A volume that need not be in memory."""

import math
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

from ...kernels.runtime import memory
from ...spans import as_slice, cut
from ...tensors import as_floats
from ...units import in_millimetres

_SLAB = 1 << 26  # Bytes that are passed on at a time.
_PLACE = "voxel", "origin", "corner", "world"
_MARKS = "is_series", "is_sized"  # A grid holds these only if they are true.


def centred_corner(shape: Sequence[int], voxel: Sequence[float]) -> list[float]:
    """The x, y and z of the first voxel of a volume that is centred on the origin."""
    z, y, x = ((count - 1) / 2 * size for count, size in zip(shape, voxel, strict=True))
    return [-x, y, -z]


class Volume(NamedTuple):
    """A volume that is read a slab at a time. An image counts as one slice.

    Attributes:
        shape: The shape that the user gets: that of an image or a volume, after any channels.
        read: `read(channel, slices)` gives a tensor of `(slices, rows, columns)`.
        voxel: The sizes along the slices, the rows and the columns.
        origin: Where the first voxel lies in the whole field, counted in voxels of this size.
        corner: The x, y and z of the field's first voxel. By default the volume is centred.
        world: The rotation from those coordinates to the ones that the scan's file has.
        window: The range of values that matters, for the formats that state one.
        is_series: Whether its channels are the frames of a time series.
        is_sized: Whether the voxel's size was stated, so that a size of one is not just a pixel.
    """

    shape: tuple[int, ...]
    dtype: torch.dtype
    read: Callable[[int, range], Tensor]
    channels: bool = False
    voxel: Sequence[float] = (1.0, 1.0, 1.0)
    unit: str | None = None
    origin: Sequence[float] = (0, 0, 0)
    corner: Sequence[float] | None = None
    world: Sequence[Sequence[float]] = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
    window: tuple[float, float] | None = None
    is_series: bool = False
    is_sized: bool = False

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
        return "ct"[self.is_series] * self.channels + "zyx"[self.channels - len(self.shape) :]

    def place(self, channel: int, slices: slice) -> tuple[int | slice, ...]:
        """The index of that channel and those slices in an array of the volume's shape."""
        return (*[channel] * self.channels, *[slices] * ("z" in self.axes), slice(None))

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def slabs(self, channel: int) -> Iterator[tuple[range, Tensor]]:
        for span in cut(range(self.extent[1]), self._thickness):
            yield span, self.read(channel, span)

    def planes(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield each channel's number, each slice's, and that slice in float32."""
        for channel in range(self.extent[0]):
            for span, slab in self.slabs(channel):
                for z, plane in zip(span, slab.float().contiguous().numpy(), strict=True):
                    yield channel, z, plane

    def slice_name(self, channel: int, z: int) -> str:
        """A name for one slice's file. The names sort in the order of the slices."""
        digits = max(4, len(str(self.extent[1] - 1)))
        first = f"frame{channel:05}_" if self.is_series else f"channel{channel:02}_"
        return first * self.channels + f"slice_{z:0{digits}}"

    @property
    def millimetres(self) -> float | None:
        """The length of its unit, if that is known."""
        return in_millimetres(self.unit or "")

    @property
    def unit_name(self) -> str:
        """A scan that states no size is measured in pixels. A size with no unit is not."""
        return self.unit or ("pixel" if self.voxel[2] == 1 and not self.is_sized else "unit")

    @property
    def meaning(self) -> str:
        """What the values are, in one line of ASCII."""
        unit = self.unit_name.replace("µ", "u").replace("μ", "u")
        return "attenuation per " + re.sub(r"[^ -~]|\\", "?", unit)

    def first_corner(self) -> Sequence[float]:
        """The `corner`, or its default."""
        return self.corner or centred_corner(self.extent[1:], self.voxel)

    def affine(self) -> np.ndarray:
        """The matrix from `(column, row, slice, 1)` to a right-handed position, in mm if it can."""
        steps = np.multiply(self.voxel[::-1], [1, -1, 1])
        first = np.add(self.first_corner(), steps * self.origin[::-1])
        return (self.millimetres or 1) * np.array(self.world) @ np.c_[np.diag(steps), first]

    def grid(self) -> dict[str, Any]:
        """Where its voxels lie, as a report holds that."""
        placed = self._replace(corner=self.first_corner())
        grid = {name: np.array(getattr(placed, name), float).tolist() for name in _PLACE}
        grid |= {name: True for name in _MARKS if getattr(self, name)}
        return {"shape": [*self.shape], "channels": self.channels, "unit": self.unit, **grid}

    def on_grid(self, grid: dict[str, Any]) -> "Volume":
        if [*self.shape] != grid["shape"]:
            raise ValueError(f"its shape is {self.shape}, but the report's is {grid['shape']}")
        names = "unit", *_PLACE, *(grid.keys() & _MARKS)
        return self._replace(**{name: grid[name] for name in names})

    def cropped(self, kept: Sequence[range]) -> "Volume":
        """Those of its slices, rows and columns."""

        def read(channel: int, span: range) -> Tensor:
            return self._gathered(channel, kept[0][as_slice(span)], 1, lambda slab: slab[window])

        window = slice(None), as_slice(kept[1]), as_slice(kept[2])
        origin = [first + span.start for first, span in zip(self.origin, kept, strict=True)]
        return self.resized([*map(len, kept)], read)._replace(origin=origin)

    def binned(self, factor: int) -> "Volume":
        """The means of so many voxels each way, or of as many slices as there are."""
        factors = np.minimum(factor, self.extent[1:])

        def read(channel: int, span: range) -> Tensor:
            own, depth = range(span.start * factors[0], span.stop * factors[0]), int(factors[0])
            return self._gathered(
                channel, own, depth, lambda v: avg_pool3d(v[None], [*map(int, factors)])[0]
            )

        if factor == 1:
            return self
        origin, voxel = (self.origin + (factors - 1) / 2) / factors, factors * self.voxel
        small = self.resized((self.extent[1:] // factors).tolist(), read)
        return small._replace(origin=origin.tolist(), voxel=voxel.tolist())

    def resized(self, extent: Sequence[int], read: Callable[[int, range], Tensor]) -> "Volume":
        """A volume of so many slices, rows and columns, in the same field."""
        shape = *self.shape[: self.channels], *extent[self.channels - len(self.shape) :]
        return self._replace(shape=shape, read=read, corner=self.first_corner())

    def _gathered(
        self, channel: int, span: range, depth: int, reduce: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Those slices, which are read a few multiples of `depth` at a time, and each reduced."""
        step = depth * max(1, int(self._thickness // depth))
        slabs = (span[first : first + step] for first in range(0, len(span), step))
        return torch.cat([reduce(self.read(channel, slab)).contiguous() for slab in slabs])

    @property
    def _thickness(self) -> float:
        return min(_SLAB, memory.room() / 8) / (8 * math.prod(self.extent[2:]))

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
