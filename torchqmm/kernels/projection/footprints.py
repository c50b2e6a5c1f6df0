"""Where the separable projector puts a voxel on an upright detector.

A voxel's footprint is a box across the bins times a box along the rows, each of area one, over a
power of its depth. `entries` defines it in torch. For the CPU's loops, `aim` finds it once for each
whole column of voxels in a tile.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime import lanes
from ..runtime.jit import jit, leaf
from ..runtime.lanes import EIGHT

TILE = 16  # A tile has so many columns of voxels a side.
GROUP = 3  # Bins are taken in threes, and the detector has so many spare ones.


class Layout(NamedTuple):
    n_bins: int
    n_rows: int  # A planar geometry has none.
    power: int  # A footprint is divided by this power of its depth.
    squared: bool


def entries(
    matrix: Tensor, box: tuple[range, ...], layout: Layout, taps: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """One view's flat indices into `(bins, rows)` and its weights, both `(taps, *box)`."""
    axes = [torch.arange(span.start, span.stop).to(matrix) for span in box]
    z, y, x = torch.meshgrid(axes, indexing="ij")
    w, u, v = (row[0] * z + row[1] * y + row[2] * x + row[3] for row in matrix)
    u, v = u / w, v / w
    width = torch.maximum(*((matrix[1, k] - u * matrix[0, k]).abs() for k in (1, 2))) / w

    def overlapped(centre: Tensor, size: Tensor, count: int, most: int) -> tuple[Tensor, Tensor]:
        low, high = centre + 0.5 - size / 2, (centre + 0.5 + size / 2).clamp(max=count)
        cells = low.floor().clamp(0, count - 1) + torch.arange(most).to(low).view(-1, 1, 1, 1)
        shares = (high.minimum(cells + 1) - low.maximum(cells)).clamp(min=0) / size
        return cells.clamp(max=count - 1).nan_to_num(0).long(), shares

    index, weights = overlapped(u, width, layout.n_bins, taps[0])
    if layout.n_rows:
        rows, shares = overlapped(v, matrix[2, 0] / w, layout.n_rows, taps[1])
        index = (index[:, None] * layout.n_rows + rows).flatten(0, 1)
        weights = (weights[:, None] * shares).flatten(0, 1)
    weights = torch.where(w > 0, weights / w**layout.power, 0)
    return index, weights**2 if layout.squared else weights


class Aim(NamedTuple):
    """Where each column of a tile falls in one view.

    Attributes:
        first: The first bin that it meets.
        bins: How many it meets.
        shares: Its weights in those, `(taps, columns)`, which are zero beyond them.
        step: How many rows apart its voxels lie.
        size: The reciprocal of that: a row's size in voxels.
        foot: The row at which it begins.
    """

    first: np.ndarray
    bins: np.ndarray
    shares: np.ndarray
    step: np.ndarray
    size: np.ndarray
    foot: np.ndarray


@jit
def empty_aim(taps: int, like: np.ndarray) -> Aim:
    """Room for footprints that meet up to so many bins."""
    whole, real = np.empty((2, TILE * TILE), np.int32), np.empty((3, TILE * TILE))
    shares = np.empty((-(-taps // GROUP) * GROUP, TILE * TILE), like.dtype)
    return Aim(whole[0], whole[1], shares, real[0], real[1], real[2])


@leaf
def aim(m: np.ndarray, top: int, left: int, layout: Layout, out: Aim) -> None:
    """Fill `out` for the tile with that corner, in the view with that matrix."""
    taps = len(out.shares)
    for c in range(0, TILE * TILE, len(EIGHT)):
        y, x = float(top + c // TILE), float(left + c % TILE) + lanes.count(m, EIGHT)
        inverse = 1 / (m[0, 1] * y + m[0, 3] + m[0, 2] * x)
        u = (m[1, 1] * y + m[1, 3] + m[1, 2] * x) * inverse
        down, across = m[1, 1] - u * m[0, 1], m[1, 2] - u * m[0, 2]
        width = lanes.maximum(lanes.absolute(down), lanes.absolute(across)) * inverse
        # The clamps also turn a NaN into a footprint that meets no bin.
        low = lanes.minimum(lanes.maximum(u + 0.5 - width * 0.5, 0), layout.n_bins)
        high = lanes.minimum(lanes.maximum(u + 0.5 + width * 0.5, low), layout.n_bins)
        gain = (inverse * inverse if layout.power == 2 else inverse) / width
        first, edge = lanes.floor(low), low
        lanes.store(out.first, c, lanes.cast(out.first, first))
        for k in range(taps):
            end = lanes.minimum(high, first + (k + 1))
            share, edge = (end - edge) * gain, end
            share = share * share if layout.squared else share
            lanes.store(out.shares, k * TILE * TILE + c, lanes.cast(out.shares, share))
        if layout.n_rows:
            count = lanes.minimum(lanes.ceil(high) - first, taps)
            step, middle = m[2, 0] * inverse, (m[2, 1] * y + m[2, 3] + m[2, 2] * x) * inverse
            lanes.store(out.bins, c, lanes.cast(out.bins, count))
            lanes.store(out.step, c, step)
            lanes.store(out.size, c, 1 / step)
            lanes.store(out.foot, c, middle + 0.5 - step * 0.5)
