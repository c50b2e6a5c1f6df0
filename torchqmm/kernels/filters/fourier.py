"""Filter the last two axes in the Fourier domain."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ..fusion.fused import fused, taken, within
from ..runtime import buffers
from ..runtime.dispatch import array, compiled_for
from ..runtime.jit import jit
from ..runtime.threads import run_each, run_range

_CACHED = 1 << 18  # Values that a CPU transforms at a time.


def padded_shape(shape: Sequence[int]) -> tuple[int, int]:
    """The nearest sizes, no smaller than those of the last two axes, that transform fast."""
    rows, columns = (4 * int(scipy.fft.next_fast_len(-(-size // 4))) for size in shape[-2:])
    return rows, columns


def filtered(x: Tensor, response: Tensor) -> Tensor:
    """Pad with zeros, multiply the half spectrum of each item by its `response`, and crop."""
    if not compiled_for(x):
        return _transformed(_padded(x), response)[..., : x.shape[-2], : x.shape[-1]].contiguous()
    padded, out = padded_shape(x.shape), buffers.empty_like(x)
    rows, columns = x.shape[-2:]
    # Each piece stays in the cache, and an item's rounding does not depend on the batch.
    count = max(1, _CACHED // (rows * columns))
    pieces = [
        (source, factors.view(factors.shape[-2:]), target)
        for item, factors, result in zip(x, response, out, strict=True)
        for source, target in zip(
            *(t.reshape(-1, rows, columns).split(count) for t in (item, result)), strict=True
        )
    ]

    def transform(number: int) -> None:
        source, factors, target = pieces[number]
        spectrum = torch.fft.rfft2(source, padded).mul_(factors)
        target.copy_(torch.fft.irfft2(spectrum, padded)[..., :rows, :columns])

    run_each(transform, len(pieces), x)
    return out


def halved_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """The shape with half as many rows and columns, rounded up."""
    return (*shape[:-2], *(-(-size // 2) for size in shape[-2:]))


def filtered_coarsely(x: Tensor, response: Tensor, gain: Tensor) -> Tensor:
    """Each item times its `gain`, plus the `filtered` means of its blocks of 2 × 2 pixels."""
    columns = x.shape[-1]
    if not compiled_for(x):
        return _doubled(_transformed(_means(x), response), gain, x)
    means, out = buffers.empty(halved_shape(x.shape), x.dtype), buffers.empty_like(x)

    def planes(values: Tensor) -> np.ndarray:
        return array(values).reshape(-1, *values.shape[-2:])

    work = means.numel() // means.shape[-1], 2 * x.numel()
    run_range(_halve, *work, planes(x), planes(means))
    arguments = planes(x), planes(filtered(means, response)), array(gain).ravel(), planes(out)
    run_range(_add_doubled, x.numel() // columns, work[1], *arguments)
    return out


def _transformed(padded: Tensor, response: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(padded).mul_(response), padded.shape[-2:])


@fused
def _padded(x: Tensor) -> Tensor:
    return taken(x, *map(within, map(np.arange, padded_shape(x.shape)), x.shape[-2:]))


@fused
def _means(x: Tensor) -> Tensor:
    """The means of blocks of 2 × 2 pixels, padded for the transform."""
    down, across = (
        [within(2 * np.arange(count) + k, size) for k in (0, 1)]
        for count, size in zip(padded_shape(halved_shape(x.shape)), x.shape[-2:], strict=True)
    )
    first, *rest = (taken(x, rows, columns) for rows in down for columns in across)
    return sum(rest, first) / 4


@fused
def _doubled(coarse: Tensor, gain: Tensor, x: Tensor) -> Tensor:
    return torch.addcmul(taken(coarse, *(np.arange(n) // 2 for n in x.shape[-2:])), gain, x)


@jit
def _halve(start: int, stop: int, x: np.ndarray, means: np.ndarray) -> None:
    (_, rows, columns), quarter = x.shape, x.dtype.type(0.25)
    for line in range(start, stop):
        n, y = divmod(line, means.shape[1])
        means[n, y] = 0
        for row in range(2 * y, min(2 * y + 2, rows)):
            for k in range(columns // 2):
                means[n, y, k] += quarter * (x[n, row, 2 * k] + x[n, row, 2 * k + 1])
            if columns % 2:
                means[n, y, columns // 2] += quarter * x[n, row, columns - 1]


@jit
def _add_doubled(
    start: int, stop: int, x: np.ndarray, coarse: np.ndarray, gains: np.ndarray, out: np.ndarray
) -> None:
    planes, rows, columns = x.shape
    for line in range(start, stop):
        n, y = divmod(line, rows)
        gain = gains[n * len(gains) // planes]
        for k in range(columns // 2):
            low = coarse[n, y // 2, k]
            out[n, y, 2 * k] = gain * x[n, y, 2 * k] + low
            out[n, y, 2 * k + 1] = gain * x[n, y, 2 * k + 1] + low
        if columns % 2:
            out[n, y, columns - 1] = gain * x[n, y, columns - 1] + coarse[n, y // 2, columns // 2]
