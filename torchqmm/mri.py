"""Coil sensitivities from the fully sampled middle of k-space."""

import functools
import itertools
import math
from collections.abc import Sequence
from types import EllipsisType

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .kernels.runtime import memory
from .kernels.runtime.precision import full_precision
from .operators.fourier import Fourier
from .operators.shapes import Shape, counts_per_axis
from .tensors import as_tensor

__all__ = ["coil_maps"]

_WIDEST, _WINDOW = 24, 6  # The samples along an axis of the calibration region, and of a window.
_SIGNAL = 0.02  # Singular values under this share of the largest are taken for noise.
_POWERS = 8  # The steps of the power method that finds each pixel's eigenvector.


@torch.no_grad()
def coil_maps(
    kspace: Tensor | ArrayLike, calibration: int | Sequence[int] | None = None, crop: float = 0.8
) -> Tensor:
    """ESPIRiT maps (Uecker et al., 2014), for `Fourier`. At each pixel their norm is one or zero.

    Their phase is that of the blurred image, which makes the unknown nearly real.

    >>> truth = torch.tensor([0.6, 0.8j])[:, None, None].expand(2, 16, 16)
    >>> kspace = tq.Fourier((16, 16), coils=truth)(tq.phantoms.shepp_logan((16, 16)))
    >>> tq.mri.coil_maps(kspace)[:, 8, 8].abs().round(decimals=2)
    tensor([0.6000, 0.8000])

    Args:
        kspace: `(coils, *shape)`, centred, and zero where it was not sampled.
        calibration: The size of the region to use, for all axes or for each. By default it is the
            largest one that is fully sampled, up to 24.
        crop: Pixels that fit the calibration worse than this, from 0 to 1, get no sensitivity.
    """
    y = as_tensor(kspace, "kspace", 0, real=False)
    if not y.is_complex() or not 2 <= y.ndim <= 4 or not y.isfinite().all():
        raise ValueError(
            f"kspace must be complex, finite and (coils, *shape), not {y.dtype} {tuple(y.shape)}"
        )
    shape, sampled = tuple(y.shape[1:]), (y != 0).any(0)
    sizes = (
        _region(sampled)
        if calibration is None
        else counts_per_axis(calibration, len(shape), "calibration")
    )
    fits = all(min(4, n) <= size <= n for size, n in zip(sizes, shape, strict=True))
    if not (fits and sampled[_middle(sizes, shape)].all()):
        raise ValueError(
            f"the middle of k-space is fully sampled over {_region(sampled)} only, and "
            f"{sizes if calibration else 'four'} are needed: check that the coils come first, and "
            "that it is centred"
        )
    memory.require(3 * len(y) * y.nbytes, y.device, "the coil maps", "take a slice at a time")
    middle = y[_middle(sizes, shape)]
    with full_precision(y):
        matrices = _projections(middle / middle.abs().max(), shape)
        maps = start = _blurred(middle, shape)
        for _ in range(_POWERS):  # The blurred images are already close to the eigenvector.
            maps = maps / _norm(maps).clamp(min=torch.finfo(y.dtype).tiny)
            maps = (matrices * maps).sum(1)
    eigenvalue, phase = _norm(maps), (maps.conj() * start).sum(0).sgn()
    return torch.where(eigenvalue > crop, maps * phase / eigenvalue, 0)


def _norm(maps: Tensor) -> Tensor:
    return (maps.real**2 + maps.imag**2).sum(0).sqrt()


def _middle(sizes: Sequence[int], shape: Sequence[int]) -> tuple[EllipsisType | slice, ...]:
    firsts = (n // 2 - size // 2 for size, n in zip(sizes, shape, strict=True))
    return ..., *(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _region(sampled: Tensor) -> Shape:
    """The size of the largest fully sampled box about the middle of k-space."""
    sizes = [1] * sampled.ndim
    for _, axis in itertools.product(range(_WIDEST - 1), range(sampled.ndim)):
        wider = [size + (k == axis) for k, size in enumerate(sizes)]
        if wider[axis] <= sampled.shape[axis] and sampled[_middle(wider, sampled.shape)].all():
            sizes = wider
    return tuple(sizes)


def _images(middle: Tensor, shape: Shape) -> Tensor:
    whole = middle.new_zeros(len(middle), *shape)
    whole[_middle(middle.shape[1:], shape)] = middle
    return Fourier(shape).adjoint(whole)


def _blurred(middle: Tensor, shape: Shape) -> Tensor:
    """Each coil's image from the calibration region alone, under a Hann window."""
    windows = (
        torch.hann_window(n + 2, False, device=middle.device)[1:-1] for n in middle.shape[1:]
    )
    taper = functools.reduce(lambda a, b: a[..., None] * b, windows)
    return _images(middle * taper / middle.abs().max(), shape)


def _projections(middle: Tensor, shape: Shape) -> Tensor:
    """For each pixel, `(coils, coils)`: the mean, over all windows of k-space, of the projection on
    the span of the calibration's windows."""
    coils, axes = len(middle), len(shape)
    window = [min(_WINDOW, size // 2 + 1) for size in middle.shape[1:]]
    for axis, side in enumerate(window, 1):
        middle = middle.unfold(axis, side, 1)
    rows = middle.movedim(0, axes).reshape(-1, coils * math.prod(window))
    powers, vectors = torch.linalg.eigh(rows.T @ rows.conj())
    basis = vectors[:, powers > _SIGNAL**2 * powers[-1]]
    projection = (basis @ basis.mH).view(coils, *window, coils, *window)
    # It is a convolution once the entries with the same lag are added up.
    lags = projection.new_zeros(coils, coils, *(2 * side - 1 for side in window))
    for place in itertools.product(*map(range, window)):
        spans = (slice(n - 1 - k, 2 * n - 1 - k) for k, n in zip(place, window, strict=True))
        lags[(..., *spans)] += projection[(..., *place)].movedim(-1, 1)
    for n in shape:
        lag = torch.arange(count := lags.shape[2], device=lags.device) - count // 2
        turns = lag[:, None] * (torch.arange(n, device=lags.device) - n // 2) / n
        lags = lags.movedim(2, -1) @ (2j * math.pi * turns).exp().to(lags)
    return lags / math.prod(window)
