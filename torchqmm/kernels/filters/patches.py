"""Copy patches out of flattened images, and add them back.

Pixel k of patch p is entry `offsets[k] + origins[p]`.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..algebra.csr import grouped, index_dtype
from ..runtime import buffers, gpu
from ..runtime.dispatch import array, compiled_for
from ..runtime.jit import jit
from ..runtime.threads import run_range


class Cover:
    """The patches of images with so many pixels, on the device of the two tables."""

    def __init__(self, offsets: Tensor, origins: Tensor, pixels: int) -> None:
        self._offsets, self._origins, self._pixels = offsets, origins, pixels

    def extract(self, x: Tensor) -> Tensor:
        """Copy `(batch, pixels)` into `(batch, offsets, origins)`."""
        shape = len(x), len(self._offsets), len(self._origins)
        if not compiled_for(x):
            return x.index_select(1, self._index).view(shape)
        out = buffers.empty(shape, x.dtype)
        arguments = array(x), self._offsets.numpy(), self._origins.numpy(), out.numpy()
        run_range(_extract, shape[0] * shape[1], out.numel(), *arguments)
        return out

    def add_back(self, patches: Tensor) -> Tensor:
        """The adjoint of `extract`."""
        if kernels := gpu.kernels(patches, "filters.triton_patches", _example):
            return kernels.add_back(patches, *self._copies)
        if not compiled_for(patches):
            out = patches.new_zeros(len(patches), self._pixels)
            return out.index_add_(1, self._index, patches.flatten(1))
        # Two halves of the offsets whatever the threads, so that the rounding is always the same.
        halves = buffers.empty((len(patches), 2, self._pixels), patches.dtype).zero_()
        arguments = array(patches), self._offsets.numpy(), self._origins.numpy(), halves.numpy()
        run_range(_add_back, 2 * len(patches), patches.numel(), *arguments)
        return torch.add(halves[:, 0], halves[:, 1], out=buffers.empty_like(halves[:, 0]))

    @cached_property
    def _index(self) -> Tensor:
        return (self._offsets[:, None] + self._origins).flatten().to(index_dtype(self._pixels))

    @cached_property
    def _copies(self) -> tuple[Tensor, Tensor]:
        return grouped(self._index, self._pixels)


def _example(like: Tensor) -> Iterator[Tensor]:
    tables = (torch.tensor(each, device=like.device) for each in ([0, 1, 8], [0, 1, 3, 11]))
    yield Cover(next(tables), next(tables), 20).add_back(gpu.random_like(like, 1, 3, 4))


@jit
def _extract(
    start: int, stop: int, x: np.ndarray, offsets: np.ndarray, origins: np.ndarray, out: np.ndarray
) -> None:
    for task in range(start, stop):
        item, k = divmod(task, len(offsets))
        source, target = x[item, offsets[k] :], out[item, k]
        for p in range(len(origins)):
            target[p] = source[np.uint64(origins[p])]


@jit
def _add_back(
    start: int,
    stop: int,
    patches: np.ndarray,
    offsets: np.ndarray,
    origins: np.ndarray,
    halves: np.ndarray,
) -> None:
    for task in range(start, stop):
        item, half = divmod(task, 2)
        for k in range(half, len(offsets), 2):
            source, target = patches[item, k], halves[item, half, offsets[k] :]
            for p in range(len(origins)):
                target[np.uint64(origins[p])] += source[p]
