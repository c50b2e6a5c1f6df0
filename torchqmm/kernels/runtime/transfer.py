"""Move slabs between the host and a device, without keeping a GPU waiting."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from . import buffers

Item = TypeVar("Item")
Allocate = Callable[[Sequence[int], torch.dtype], Tensor]


def reads_ahead(device: torch.device) -> bool:
    """Whether `uploaded` holds the slabs of two items at a time."""
    return device.type == "cuda"


def uploaded(
    read: Callable[[Item, Allocate], list[Tensor]], items: Sequence[Item], device: torch.device
) -> Iterator[list[Tensor]]:
    """For each item in turn, the slabs that `read` fills in buffers of the host, on the device.

    For a GPU the buffers are pinned, and another thread reads and copies the next item's slabs on
    a stream of its own, while the caller computes with these.
    """
    if not reads_ahead(device):
        for item in items:
            yield [slab.to(device) for slab in read(item, buffers.empty)]
        return
    computing, copying = torch.cuda.current_stream(device), torch.cuda.Stream(device)

    def fetch(item: Item) -> list[Tensor]:
        with torch.cuda.stream(copying):
            slabs = [slab.to(device, non_blocking=True) for slab in read(item, _pinned)]
        copying.synchronize()  # Only this thread waits.
        for slab in slabs:
            slab.record_stream(computing)  # Its memory is not reused while that stream reads it.
        return slabs

    with ThreadPoolExecutor(1) as reader:
        pending = [reader.submit(fetch, item) for item in items[:1]]
        for following in range(1, len(items) + 1):
            pending += [reader.submit(fetch, item) for item in items[following : following + 1]]
            yield pending.pop(0).result()


def downloaded(slab: Tensor) -> np.ndarray:
    """The slab's values in the host's memory. From a GPU they come through a pinned buffer."""
    if reads_ahead(slab.device):
        return _pinned(slab.shape, slab.dtype).copy_(slab).numpy()
    return slab.cpu().numpy()


def _pinned(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Torch keeps such buffers for reuse, so that their pages are locked only once."""
    return torch.empty(tuple(shape), dtype=dtype, device="cpu", pin_memory=True)
