"""Filter the last two axes in the Fourier domain."""

import scipy.fft
import torch
from torch import Tensor

from ..runtime import buffers

_CACHED = 1 << 19  # Values that a CPU transforms at a time.


def padded_shape(x: Tensor) -> tuple[int, int]:
    """The nearest sizes, no smaller than those of the last two axes, that transform fast."""
    rows, columns = (4 * int(scipy.fft.next_fast_len(-(-size // 4))) for size in x.shape[-2:])
    return rows, columns


def filtered(x: Tensor, response: Tensor) -> Tensor:
    """Pad with zeros, multiply the half spectrum of each item by its `response`, and crop."""
    padded, out = padded_shape(x), buffers.empty_like(x)
    rows, columns = x.shape[-2:]
    pieces = [(x, response, out)]
    if x.is_cpu:  # It stays in its cache, and an item's rounding does not depend on the batch.
        count = max(1, _CACHED // (rows * columns))
        pieces = [
            (source, factors.view(factors.shape[-2:]), target)
            for item, factors, result in zip(x, response, out, strict=True)
            for source, target in zip(
                *(t.reshape(-1, rows, columns).split(count) for t in (item, result)), strict=True
            )
        ]
    for source, factors, target in pieces:
        spectrum = torch.fft.rfft2(source, padded).mul_(factors)
        target.copy_(torch.fft.irfft2(spectrum, padded)[..., :rows, :columns])
    return out
