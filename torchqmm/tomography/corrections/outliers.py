"""Set aside zingers, which are stray hits on the detector, and faulty pixels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...progress import tracked
from ...solvers.selection import estimate_noise
from ...tensors import takes_arrays
from ..options import option
from ..sinograms import fill_gaps, in_pieces, quantile, sample_of
from ..step import Block, Step

_ENOUGH_VIEWS = 100  # So many views show whether a pixel is stuck.
_SIGMAS, _VISIBLE = 8, 0.03  # An outlier exceeds both so much noise and this share of the contrast.
_GLARING = 8  # One that is so many times that share brighter than air needs no dark neighbours.
_FAULTY = 0.6  # A faulty pixel stands out in more than this share of the views.
_STUCK = 0.02  # A stuck pixel varies by under this share of what its neighbours do,
_ALWAYS = 0.85  # and does so in this share of the views.
_NEAR, _LIKE = 2, 0.2  # A mirror image lies within so many bins, and has this share of the height.


@dataclass(frozen=True)
class Outliers(Step):
    """Give weight zero to what `find_outliers` finds. Its tests are our own.

    A pixel is kept if it has a mirror image about the axis, as a thin wall or a wire there has.
    Values of weight zero are then interpolated, for the steps that take no weights.
    """

    outliers: bool = option(
        True, "whether to give zingers and faulty pixels weight zero", flag=False
    )
    needs_geometry = False

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        if not self.outliers:
            return None
        data = sample.data_of(sample.spread_rows())
        sizes = _sizes(*data) if sample.detector.banded else None
        return {"sizes": sizes, "axis": _axis(sample, *data)}

    def apply(self, block: Block, found: Any) -> None:
        # An older plan holds only the sizes.
        sizes, axis = (found["sizes"], found["axis"]) if isinstance(found, dict) else (found, None)
        data = block.sinogram, block.weights
        is_wanted = self.outliers and block.weights.any()
        if is_wanted and (bad := _outliers(*data, sizes or _sizes(*data), axis)).any():
            block.weights = block.weights.masked_fill(bad, 0)
            block.notes.append(
                f"{int(bad.sum())} values are zingers or come from faulty pixels: weight zero"
            )
        block.sinogram = fill_gaps(block.sinogram, block.weights, views=0)


@takes_arrays("sinogram", "weights")
def find_outliers(sinogram: Tensor, weights: Tensor) -> Tensor:
    """Zingers and faulty pixels, as a mask of the values to give weight zero.

    A zinger is one value far brighter than all its neighbours. A faulty pixel differs from both of
    its neighbours, far more than they do from each other, in nearly all views. A thin wire is
    neither, as it is dark and moves, unless it lies on the axis. `prepare` tells that case apart.
    """
    return _outliers(sinogram, weights, _sizes(sinogram, weights))


def _sizes(sinogram: Tensor, weights: Tensor) -> tuple[float, float]:
    """The size of the noise, and that of the smallest outlier that matters."""
    known = sample_of(torch.where(weights > 0, sinogram, torch.nan))
    contrast = float(quantile(known, 0.99) - quantile(known, 0.01))
    return estimate_noise(sinogram, weights), _VISIBLE * contrast


def _axis(sample: Block, sinogram: Tensor, weights: Tensor) -> float | None:
    """Roughly where the axis is: as stated, or else what the centre of mass circles about."""
    if sample.scan.matrix is not None:
        return None
    geometry, lines = sample.geometry, fill_gaps(sinogram, weights, views=0).mean(1).cpu().double()
    masses = (lines - quantile(lines, 0.05)).clamp(min=0)
    centres = masses @ torch.arange(geometry.bins).double() / masses.sum(1)
    if sample.scan.axis is not None or not centres.isfinite().all():
        return geometry.axis
    t = torch.from_numpy(geometry.angles)
    waves = torch.stack([torch.ones_like(t), t.cos(), t.sin()], 1)
    return float(torch.linalg.lstsq(waves, centres[:, None]).solution[0])


def _outliers(
    sinogram: Tensor, weights: Tensor, sizes: tuple[float, float], axis: float | None = None
) -> Tensor:
    noise, least = sizes
    found = torch.empty_like(sinogram, dtype=torch.bool)
    for rows in tracked("finding outliers", in_pieces(found, 1) if found.ndim == 3 else [()]):
        known = torch.where(is_valid := weights[rows] > 0, sinogram[rows], torch.nan)
        limit = (_SIGMAS * noise / weights[rows].sqrt()).clamp_(min=least)
        glaring = _glaring(known, limit + _GLARING * least)
        found[rows] = (_stand_out(known.contiguous(), limit, axis) | glaring) & is_valid
    return found


def _stand_out(values: Tensor, least: Tensor, axis: float | None) -> Tensor:
    """The mask of the values that differ from their neighbours by more than `least`."""
    wrapped, bins = torch.cat([values[..., -2:], values, values[..., :2]], -1), values.shape[-1]

    def beside(extreme: Callable[[Tensor, Tensor], Tensor], absent: float) -> Tensor:
        filled = wrapped.nan_to_num(absent)
        pairs = extreme(filled[..., :-1], filled[..., 1:])
        return extreme(pairs[..., :bins], pairs[..., -bins:])

    low, high = beside(torch.minimum, torch.inf), beside(torch.maximum, -torch.inf)
    margin = least + (high - low).abs_()
    bright, dark = values < low - margin, values > high + margin
    zingers = bright
    if bright.any():
        zingers = bright & (values < torch.fmin(values.roll(1, 0), values.roll(-1, 0)) - least)
    faulty = (bright | dark).sum(0) > _FAULTY * len(values)
    if axis is not None and faulty.any():
        faulty &= ~_is_mirrored(values, axis)
    # A stuck pixel says the same in every view, though its neighbours do not.
    stride = max(1, len(values) // _ENOUGH_VIEWS)
    changes = (values[1::stride] - values[:-1:stride]).abs_()
    variation = changes.nanmedian(0).values
    around = torch.fmin(variation.roll(1, -1), variation.roll(-1, -1))
    count = changes.isfinite().sum(0)
    # With few grey levels, a sound pixel often repeats its value too, but not nearly always.
    is_stuck = (changes < _STUCK * around).sum(0) > _ALWAYS * count.clamp(min=len(changes) // 2)
    return zingers | faulty | is_stuck


def _glaring(values: Tensor, least: Tensor) -> Tensor:
    """Zingers that lie side by side, and so hide each other, but are far brighter than the air."""
    found = values < torch.fmin(values.roll(2, 0), values.roll(-2, 0)) - least
    if (lines := found.any(-1)).any():
        air = values[lines].nanquantile(0.05, -1, keepdim=True)
        found[lines] &= values[lines] < air - least[lines]
    return found


def _is_mirrored(values: Tensor, axis: float) -> Tensor:
    """Which pixels stand out in the mean view much as one near their mirror image does.

    A thin wall about the axis does so, and a wire on it is its own image. A fault has no image.
    """
    mean, bins = values.nanmean(0), values.shape[-1]
    wide = torch.cat([mean[..., :1]] * 2 + [mean] + [mean[..., -1:]] * 2, -1)
    height = (mean - wide.unfold(-1, 5, 1).nanmedian(-1).values).nan_to_num(0)
    places = round(2 * axis) - torch.arange(bins, device=values.device)
    found = torch.zeros_like(mean, dtype=torch.bool)
    for off in range(-_NEAR, _NEAR + 1):
        there = places + off
        is_like = height[..., there.clamp(0, bins - 1)] / height > _LIKE
        found |= is_like & (there >= 0) & (there < bins)
    return found
