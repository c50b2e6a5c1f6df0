"""Copy patches out of flattened images, and add them back.

Pixel k of patch p is entry `offsets[k] + origins[p]`.
"""

import numpy as np
import torch
from torch import Tensor

from ..runtime.dispatch import array, compiled_for
from ..runtime.jit import jit
from ..runtime.threads import run_range


def extract(x: Tensor, offsets: Tensor, origins: Tensor) -> Tensor:
    """`(batch, pixels)` to `(batch, offsets, origins)`."""
    if not compiled_for(x):
        return extract_twin(x, offsets, origins)
    out = x.new_empty(len(x), len(offsets), len(origins))
    arguments = array(x), offsets.numpy(), origins.numpy(), out.numpy()
    run_range(_extract, len(x) * len(offsets), out.numel(), *arguments)
    return out


def extract_twin(x: Tensor, offsets: Tensor, origins: Tensor) -> Tensor:
    return torch.stack([x[:, offset + origins] for offset in offsets], 1)


def add_back(patches: Tensor, offsets: Tensor, origins: Tensor, pixels: int) -> Tensor:
    """The adjoint of `extract`."""
    if not compiled_for(patches):
        return add_back_twin(patches, offsets, origins, pixels)
    # Two halves of the offsets whatever the threads, so that the rounding is always the same.
    halves = patches.new_zeros(len(patches), 2, pixels)
    arguments = array(patches), offsets.numpy(), origins.numpy(), halves.numpy()
    run_range(_add_back, 2 * len(patches), patches.numel(), *arguments)
    return halves[:, 0] + halves[:, 1]


def add_back_twin(patches: Tensor, offsets: Tensor, origins: Tensor, pixels: int) -> Tensor:
    out = patches.new_zeros(len(patches), pixels)
    for offset, values in zip(offsets, patches.unbind(1), strict=True):
        out.index_add_(1, offset + origins, values)
    return out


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
