"""Zingers and faulty pixels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...solvers.selection import estimate_noise
from ...tensors import takes_arrays
from ..sinograms import fill_gaps, quantile
from ..step import Block, Step


@dataclass(frozen=True)
class Outliers(Step):
    """Values of weight zero are then interpolated, for the steps that take no weights."""

    outliers: bool = True
    needs_geometry = False

    def apply(self, block: Block, found: None) -> None:
        if self.outliers and (bad := find_outliers(block.sinogram, block.weights)).any():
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
    values = torch.where(weights > 0, sinogram, torch.nan)
    noise = estimate_noise(sinogram, weights) / weights.sqrt()
    least = torch.maximum(8 * noise, 0.03 * (quantile(values, 0.99) - quantile(values, 0.01)))
    beside = torch.stack([values.roll(shift, -1) for shift in (-2, -1, 1, 2)])
    low, high = beside.nan_to_num(torch.inf).amin(0), beside.nan_to_num(nan=-torch.inf).amax(0)
    margin = least + (high - low).abs()
    bright, dark = values < low - margin, values > high + margin
    before_and_after = torch.fmin(values.roll(1, 0), values.roll(-1, 0))
    zingers = bright & (values < before_and_after - least)
    faulty = (bright | dark).float().mean(0) > 0.6
    # A stuck pixel says the same in every view, though its neighbours do not.
    variation = values.diff(dim=0).abs().nanmedian(0).values
    around = torch.fmin(variation.roll(1, -1), variation.roll(-1, -1))
    return (zingers | faulty | (variation < 0.02 * around)) & (weights > 0)
