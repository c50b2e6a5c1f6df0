"""`banded` on a GPU: each output gathers its taps."""

import triton.language as tl
from torch import Tensor

from ..runtime.triton_launch import kernel, launch_tiles, tile


def apply(x: Tensor, taps: Tensor, terms: Tensor) -> Tensor:
    """Apply a bank to `(batch, channels, before, axis, after)`.

    `terms[target, k]` is a source, a row of `taps` and an offset; a source of −1 pads the list.
    """
    batch, _, before, size, after = x.shape
    out = x.new_empty(batch, len(terms), before, taps.shape[-1], after)
    sizes = terms.shape[1], before, size, taps.shape[-1], after, x[0].numel()
    launch_tiles(_apply, batch, out[0].numel(), out, x.contiguous(), taps, terms, *sizes)
    return out


@kernel
def _apply(
    out: tl.tensor,
    x: tl.tensor,
    taps: tl.tensor,
    terms: tl.tensor,
    count: tl.tensor,
    before: tl.tensor,
    size: tl.tensor,
    rows: tl.tensor,
    after: tl.tensor,
    inputs: tl.tensor,
    items: tl.tensor,
    entries: tl.tensor,
    height: tl.constexpr,
) -> None:
    item, entry, live = tile(items, entries, height)
    i, line = entry // after % rows, entry // after // rows
    terms, x = terms + 3 * count * (line // before), x + item * inputs + entry % after
    total = tl.zeros(live.shape, out.dtype.element_ty)
    for k in range(count):
        source, j = tl.load(terms + 3 * k), i + tl.load(terms + 3 * k + 2)
        tap = tl.load(taps + tl.load(terms + 3 * k + 1) * rows + i)
        at = ((source.to(inputs.dtype) * before + line % before) * size + j) * after
        total += tap * tl.load(x + at, mask=(source >= 0) & (tap != 0), other=0)
    tl.store(out + item * entries + entry, total, mask=live)
