"""`panels` on a GPU. The pixels of either detector gather those of the other."""

import triton
import triton.language as tl
from torch import Tensor

from ..runtime.triton_launch import kernel, launch_tiles, tile


def transfer(
    source: Tensor, target: Tensor, tables: Tensor, taps: int, transposed: bool, squared: bool
) -> None:
    """Resample between `(batch, views, rows, bins)` tensors whose items are contiguous.

    `tables` holds each view's form and, unless `taps` is zero, its map and that map's inverse.
    """
    sizes = source.stride(0), *source.shape[2:], target.stride(0), *target.shape[2:], taps
    arguments = target, source, tables, *sizes, taps > 0, transposed, squared
    launch_tiles(_transfer, len(target), target[0].numel(), *arguments)


@triton.jit
def _times(row: tl.tensor, u: tl.tensor, v: tl.tensor) -> tl.tensor:
    return tl.fma(tl.load(row + 1), u, tl.fma(tl.load(row + 2), v, tl.load(row)))


@triton.jit
def _mapped(matrix: tl.tensor, u: tl.tensor, v: tl.tensor) -> tl.tensor:
    inverse = 1 / _times(matrix, u, v)
    return _times(matrix + 3, u, v) * inverse, _times(matrix + 6, u, v) * inverse


@triton.jit
def _gain(form: tl.tensor, u: tl.tensor, v: tl.tensor, squared: tl.constexpr) -> tl.tensor:
    square = _times(form, u, v) + u * _times(form + 3, u, v) + v * _times(form + 6, u, v)
    return square if squared else tl.sqrt(square)


@triton.jit
def _keys(distance: tl.tensor) -> tl.tensor:
    t = tl.minimum(tl.abs(distance), 2)
    return tl.where(t <= 1, (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)


@kernel
def _transfer(
    target: tl.tensor,
    source: tl.tensor,
    tables: tl.tensor,
    source_pitch: tl.tensor,
    source_rows: tl.tensor,
    source_bins: tl.tensor,
    pitch: tl.tensor,
    n_rows: tl.tensor,
    n_bins: tl.tensor,
    taps: tl.tensor,
    tilted: tl.constexpr,
    transposed: tl.constexpr,
    squared: tl.constexpr,
    items: tl.tensor,
    entries: tl.tensor,
    height: tl.constexpr,
) -> None:
    item, entry, live = tile(items, entries, height)
    view = entry // n_bins // n_rows
    real: tl.constexpr = target.dtype.element_ty
    k, r = (entry % n_bins).to(real), (entry // n_bins % n_rows).to(real)
    form, source = tables + (27 if tilted else 9) * view, source + item * source_pitch
    if tilted:
        count = taps if transposed else 4
        u, v = _mapped(form + (18 if transposed else 9), k, r)
        left, low = tl.floor(u + 1 - count / 2), tl.floor(v + 1 - count / 2)
        total = tl.zeros(live.shape, real)
        for tap in range(count * count):
            j, m = left + tap % count, low + tap // count
            if transposed:
                there_u, there_v = _mapped(form + 9, j, m)
                weight = _keys(there_u - k) * _keys(there_v - r)
                weight *= _gain(form, there_u, there_v, squared)
            else:
                weight = _keys(u - j) * _keys(v - m) * _gain(form, u, v, squared)
            inside = (j >= 0) & (j < source_bins) & (m >= 0) & (m < source_rows)
            at = (view * source_rows + m.to(tl.int32)) * source_bins + j.to(tl.int32)
            total += tl.where(inside, weight, 0) * tl.load(source + at, mask=inside, other=0)
    else:
        total = _gain(form, k, r, squared) * tl.load(source + entry)
    tl.store(target + item * pitch + entry, total, mask=live)
