"""The slices of a volume that a report has room for, gathered slab by slab."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

VOXELS = 4_500_000  # The most in a report. With its FBP and in base 64, each takes four bytes.
_MIDDLE = 1024  # The most pixels across the middle slice of a volume.
_WANTED = 16  # The cuts in each direction are coarsened until so many fit.
_HEADER = 100  # What describes a picture in the page takes the room of so many pixels.


class Cut(NamedTuple):
    """The plane across `axis` at index `at`, binned by `factor`, of every `step`-th slice."""

    axis: int
    at: int
    factor: int
    step: int = 1


def choose_cuts(shape: Sequence[int], layers: int = 2) -> list[Cut]:
    """Choose the planes that a report shows of a volume of `(slices, rows, columns)`.

    Each cut has `layers` pictures: two for the result and its FBP, three with the noise, or one for
    each shown frame of a series, up to 24. More layers get fewer and coarser cuts.
    """
    slices, rows, columns = shape
    share = 2 / max(2, layers)
    voxels, header = int(VOXELS * share), _HEADER if layers > 2 else 0
    if slices == 1:
        return [Cut(0, 0, math.ceil(math.sqrt(rows * columns / voxels)))]
    middle = Cut(0, slices // 2, math.ceil(max(rows, columns) / (_MIDDLE * math.sqrt(share))))
    cuts, left = [middle], voxels - _size(middle, shape)
    for done, axis in enumerate((1, 2, 0)):
        room, factor = left // (3 - done), 1
        if axis and slices < _WANTED:  # Thin strips deserve little.
            room //= 4

        def at(index: int, factor: int, axis: int = axis) -> Cut:
            return Cut(axis, index, factor, max(1, slices * factor // max(shape)) if axis else 1)

        while _size(at(0, factor), shape) * min(_WANTED, shape[axis]) > room:
            factor += 1
        count = min(shape[axis], room // (_size(at(0, factor), shape) + header))
        indices = ((np.arange(count) + 0.5) * shape[axis] / count).astype(int).tolist()
        own = [at(index, factor) for index in indices if (axis, index) != middle[:2]]
        cuts, left = cuts + own, left - sum(_size(cut, shape) + header for cut in own)
    return sorted(cuts)


def pieces(cuts: Sequence[Cut], slab: Tensor, first: int = 0) -> list[Tensor]:
    """The part of each cut, perhaps empty, that lies in a slab which begins at slice `first`."""
    found = []
    for axis, at, factor, step in cuts:
        if axis == 0 and at - first not in range(len(slab)):
            found.append(torch.empty(0))
            continue
        plane = slab[-first % step :: step].select(axis, at) if axis else slab[at - first]
        window = (1 if axis else factor, factor)
        plane = plane.detach().cpu().float()
        found.append(
            avg_pool2d(plane[None], window, ceil_mode=True)[0] if len(plane) else torch.empty(0)
        )
    return found


def joined(slabs: Sequence[Sequence[Tensor]], like: Sequence[Tensor] = ()) -> list[Tensor]:
    """Join the pieces of consecutive slabs into cuts, padded with zeros to the sizes of `like`."""
    cuts = [torch.cat([p for p in parts if len(p)] or parts) for parts in zip(*slabs, strict=True)]
    for k, whole in enumerate(like):
        cuts[k], part = torch.zeros_like(whole), cuts[k]
        if len(part):
            cuts[k][: len(part)] = part
    return cuts


def _size(cut: Cut, shape: Sequence[int]) -> int:
    down, across = (size for axis, size in enumerate(shape) if axis != cut.axis)
    return math.ceil(down / (cut.step if cut.axis else cut.factor)) * math.ceil(across / cut.factor)
