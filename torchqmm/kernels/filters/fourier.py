"""Filter the last two axes in the Fourier domain."""

import scipy.fft
import torch
from torch import Tensor


def padded_shape(x: Tensor) -> tuple[int, int]:
    """The nearest sizes, no smaller than those of the last two axes, that transform fast."""
    rows, columns = (4 * int(scipy.fft.next_fast_len(-(-size // 4))) for size in x.shape[-2:])
    return rows, columns


def filtered(x: Tensor, response: Tensor) -> Tensor:
    """Pad with zeros, multiply the half spectrum of each item by its `response`, and crop."""
    padded, out = padded_shape(x), torch.empty_like(x)
    # Item by item, a CPU stays in its cache, and an item's rounding does not depend on the batch.
    step = 1 if x.is_cpu else len(x)
    for source, factors, target in zip(*(t.split(step) for t in (x, response, out)), strict=True):
        spectrum = torch.fft.rfft2(source, padded).mul_(factors)
        target.copy_(torch.fft.irfft2(spectrum, padded)[..., : x.shape[-2], : x.shape[-1]])
    return out
