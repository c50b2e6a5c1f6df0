"""`patches.add_back` on a GPU: each pixel gathers its copies."""

import triton.language as tl
from torch import Tensor

from ..runtime.triton_launch import kernel, launch_tiles, tile


def add_back(patches: Tensor, copies: Tensor, starts: Tensor) -> Tensor:
    """Sum each pixel's copies. Those of pixel p lie at `copies[starts[p] : starts[p + 1]]`."""
    out = patches.new_empty(len(patches), len(starts) - 1)
    launch_tiles(_add_back, *out.shape, out, patches.contiguous(), copies, starts, len(copies))
    return out


@kernel
def _add_back(
    out: tl.tensor,
    patches: tl.tensor,
    copies: tl.tensor,
    starts: tl.tensor,
    size: tl.tensor,
    items: tl.tensor,
    pixels: tl.tensor,
    height: tl.constexpr,
) -> None:
    item, pixel, live = tile(items, pixels, height)
    first = tl.load(starts + pixel)
    count, patches = tl.load(starts + pixel + 1) - first, patches + item * size
    total = tl.zeros(live.shape, out.dtype.element_ty)
    for k in range(tl.max(count)):
        at = tl.load(copies + first + k, mask=k < count, other=0)
        total += tl.load(patches + at, mask=k < count, other=0)
    tl.store(out + item * pixels + pixel, total, mask=live)
