"""Set aside zingers, which are stray hits on the detector, and faulty pixels."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...progress import tracked
from ...solvers.selection import estimate_noise
from ...tensors import takes_arrays
from ..options import option
from ..sinograms import fill_gaps, in_pieces, quantile
from ..step import Block, Step

_ENOUGH_VIEWS = 100  # So many views show whether a pixel is stuck.
_SIGMAS, _VISIBLE = 8, 0.03  # An outlier exceeds both so much noise and this share of the contrast.
_FAULTY = 0.6  # A faulty pixel stands out in more than this share of the views.
_STUCK = 0.02  # A stuck pixel varies by under this share of what its neighbours do.


@dataclass(frozen=True)
class Outliers(Step):
    """Give weight zero to what `find_outliers` finds. Its tests are our own.

    Values of weight zero are then interpolated, for the steps that take no weights.
    """

    outliers: bool = option(
        True, "whether to give zingers and faulty pixels weight zero", flag=False
    )
    needs_geometry = False

    def estimate(self, sample: Block) -> tuple[float, float] | None:
        if not (self.outliers and sample.detector.banded):
            return None
        return _sizes(*sample.data_of(sample.spread_rows()))

    def apply(self, block: Block, found: tuple[float, float] | None) -> None:
        data = block.sinogram, block.weights
        if self.outliers and (bad := _outliers(*data, *(found or _sizes(*data)))).any():
            block.weights = block.weights.masked_fill(bad, 0)
            block.notes.append(
                f"{int(bad.sum())} values are zingers or come from faulty pixels: weight zero"
            )
        block.sinogram = fill_gaps(block.sinogram, block.weights)


@takes_arrays("sinogram", "weights")
def find_outliers(sinogram: Tensor, weights: Tensor) -> Tensor:
    """Zingers and faulty pixels, as a mask of the values to give weight zero.

    A zinger is one value far brighter than all its neighbours. A faulty pixel differs from both of
    its neighbours, far more than they do from each other, in nearly all views. A thin wire is
    neither, as it is dark and moves.
    """
    return _outliers(sinogram, weights, *_sizes(sinogram, weights))


def _sizes(sinogram: Tensor, weights: Tensor) -> tuple[float, float]:
    """The size of the noise, and that of the smallest outlier that matters."""
    known = torch.where(weights > 0, sinogram, torch.nan)
    contrast = float(quantile(known, 0.99) - quantile(known, 0.01))
    return estimate_noise(sinogram, weights), _VISIBLE * contrast


def _outliers(sinogram: Tensor, weights: Tensor, noise: float, least: float) -> Tensor:
    known = torch.where(weights > 0, sinogram, torch.nan)
    found = torch.empty_like(sinogram, dtype=torch.bool)
    for rows in tracked("finding outliers", in_pieces(known, 1) if known.ndim == 3 else [()]):
        found[rows] = _stand_out(
            known[rows].contiguous(), (_SIGMAS * noise / weights[rows].sqrt()).clamp_(min=least)
        )
    return found & (weights > 0)


def _stand_out(values: Tensor, least: Tensor) -> Tensor:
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
    # A stuck pixel says the same in every view, though its neighbours do not.
    stride = max(1, len(values) // _ENOUGH_VIEWS)
    variation = (values[1::stride] - values[:-1:stride]).abs_().nanmedian(0).values
    around = torch.fmin(variation.roll(1, -1), variation.roll(-1, -1))
    return zingers | faulty | (variation < _STUCK * around)
