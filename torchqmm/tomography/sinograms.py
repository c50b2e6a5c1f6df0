"""What several steps ask of a sinogram, `(views, bins)` or `(views, detector rows, bins)`."""

import math

import torch
from torch import Tensor

_ENOUGH = 1 << 21
_PIECE = 1 << 20
_TRUNCATED = 0.08  # Edges this high, relative to the peak, are not air.


def quantile(values: Tensor, share: float) -> Tensor:
    """Of the finite values; of very many, from a sample."""
    stride = values.numel() // _ENOUGH + 1
    while math.gcd(stride, values.shape[-1]) > 1:  # So that every bin is met.
        stride += 1
    finite = (some := values.flatten()[::stride])[some.isfinite()]
    finite = finite if len(finite) else values[values.isfinite()]
    return finite.kthvalue(1 + int(share * (len(finite) - 1))).values


def in_pieces(sinogram: Tensor, axis: int) -> list[tuple[slice, ...]]:
    """Runs along an axis, small enough that the work on one needs little memory."""
    count = max(1, _PIECE * sinogram.shape[axis] // sinogram.numel())
    starts = range(0, sinogram.shape[axis], count)
    return [(*[slice(None)] * axis, slice(first, first + count)) for first in starts]


def is_truncated(sinogram: Tensor) -> bool:
    """Whether the object reaches past either end of the detector in a good part of the views."""
    count = max(1, sinogram.shape[-1] // 100)
    ends = (sinogram[..., :count].nanmean(-1), sinogram[..., -count:].nanmean(-1))
    peak = quantile(sinogram if sinogram.is_contiguous() else sinogram.mT, 0.99)
    return any(end.isfinite().any() and quantile(end, 0.85) > _TRUNCATED * peak for end in ends)


def fill_gaps(sinogram: Tensor, weights: Tensor) -> Tensor:
    """Interpolate values of weight zero along the bins, for methods that take no weights."""
    if not (gapped := (weights <= 0).any(-1)).any():
        return sinogram
    filled = sinogram.clone()
    filled[gapped] = _interpolated(sinogram[gapped], weights[gapped] > 0)
    return filled


def _interpolated(sinogram: Tensor, valid: Tensor) -> Tensor:
    bins = sinogram.shape[-1]
    index = torch.arange(bins, device=sinogram.device).expand_as(sinogram)
    left = torch.where(valid, index, -1).cummax(-1).values
    right = torch.where(valid, index, bins).flip(-1).cummin(-1).values.flip(-1)
    left, right = torch.where(left < 0, right, left), torch.where(right == bins, left, right)
    known = torch.where(valid, sinogram, 0)
    first, last = (known.gather(-1, side.clamp(0, bins - 1)) for side in (left, right))
    return first + (last - first) * (index - left) / (right - left).clamp(min=1)
