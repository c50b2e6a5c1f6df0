"""The interpolation of `PlanarNufft` on a GPU. Points gather grid cells, and cells gather points.

The points are sorted by the cell of their first tap, so those near a cell are a few runs. The table
holds, in that order, each point's number, that cell, and the weights as `(2 * taps, points)`, first
down and then across; and last, each cell's first point.
"""

import torch
import triton.language as tl
from torch import Tensor

from ..runtime.triton_launch import kernel, launch_tiles, tile


def interpolate(grids: Tensor, table: tuple[Tensor, ...]) -> Tensor:
    """Map complex `(batch, height, width)` to `(batch, points)`."""
    order, cells, weights, _ = table
    out = grids.new_empty(len(grids), len(order))
    pairs = torch.view_as_real(out), torch.view_as_real(grids.contiguous())
    sizes = *grids.shape[1:], len(weights) // 2
    launch_tiles(_interpolate, *out.shape, *pairs, order, cells, weights, *sizes)
    return out


def spread(values: Tensor, table: tuple[Tensor, ...], shape: list[int]) -> Tensor:
    """The adjoint of `interpolate`, onto grids of that shape."""
    out = values.new_empty(len(values), *shape)
    pairs = torch.view_as_real(out), torch.view_as_real(values.contiguous())
    sizes = values.shape[1], *shape, len(table[2]) // 2
    launch_tiles(_spread, len(out), out[0].numel(), *pairs, *table, *sizes)
    return out


@kernel
def _interpolate(
    values: tl.tensor,
    grids: tl.tensor,
    order: tl.tensor,
    cells: tl.tensor,
    weights: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    taps: tl.constexpr,
    items: tl.tensor,
    points: tl.tensor,
    height: tl.constexpr,
) -> None:
    item, point, live = tile(items, points, height)
    cell, weights = tl.load(cells + point), weights + point
    top, left, grids = cell // columns, cell % columns, grids + 2 * item * rows * columns
    real = tl.zeros(live.shape, values.dtype.element_ty)
    imaginary = tl.zeros_like(real)
    for down in range(taps):
        row = tl.where(top + down < rows, top + down, top + down - rows)
        share = tl.load(weights + down * points)
        for on in tl.static_range(taps):
            column = tl.where(left + on < columns, left + on, left + on - columns)
            weight, at = share * tl.load(weights + (taps + on) * points), row * columns + column
            real += weight * tl.load(grids + 2 * at)
            imaginary += weight * tl.load(grids + 2 * at + 1)
    values += 2 * (item * points + tl.load(order + point))
    tl.store(values, real, mask=live)
    tl.store(values + 1, imaginary, mask=live)


@kernel
def _spread(
    grids: tl.tensor,
    values: tl.tensor,
    order: tl.tensor,
    cells: tl.tensor,
    weights: tl.tensor,
    starts: tl.tensor,
    points: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    taps: tl.constexpr,
    items: tl.tensor,
    entries: tl.tensor,
    height: tl.constexpr,
) -> None:
    item, cell, live = tile(items, entries, height)
    y, x, values = cell // columns, cell % columns, values + 2 * item * points
    real = tl.zeros(live.shape, values.dtype.element_ty)
    imaginary = tl.zeros_like(real)
    for down in range(taps):
        line = tl.where(y >= down, y - down, y - down + rows) * columns
        # The cells up to this one, and those at the line's end whose taps wrap around to it.
        first = tl.load(starts + line + tl.maximum(x + 1 - taps, 0))
        wrapped = tl.load(starts + line + columns + tl.minimum(x + 1 - taps, 0))
        plain = tl.load(starts + line + x + 1) - first
        count = plain + tl.load(starts + line + columns) - wrapped
        for n in range(tl.max(count)):
            point = tl.where(n < count, tl.where(n < plain, first + n, wrapped + n - plain), 0)
            on = line + x - tl.load(cells + point) + tl.where(n < plain, 0, columns)
            weight = tl.load(weights + (taps + on) * points + point, mask=n < count, other=0)
            weight *= tl.load(weights + down * points + point)
            at = values + 2 * tl.load(order + point)
            real += weight * tl.load(at, mask=n < count, other=0)
            imaginary += weight * tl.load(at + 1, mask=n < count, other=0)
    grids += 2 * (item * entries + cell)
    tl.store(grids, real, mask=live)
    tl.store(grids + 1, imaginary, mask=live)
