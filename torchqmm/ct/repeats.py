"""Repeat a block's scan without the scanner: new noise on the data that its image predicts."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..solvers.resampling import noise_like, noise_power
from ..storage.vectors import SlabVector, Vector, run
from ..tomography import counts
from ..tomography.strength import Strength
from .corrected import Corrected

_SCRATCH = 8  # Copies of a slab of rows that a draw may hold.


class Repeats:
    """Where the counts themselves are fitted, they are what is drawn anew.

    Attributes:
        gain: A factor on the noise, which makes up for what the fit has absorbed of it.
    """

    def __init__(self, block: Corrected, prediction: Vector, strength: Strength | None) -> None:
        self._block, self._prediction, self.gain, self._blank = block, prediction, 1.0, None
        if strength is not None and strength.counted:
            views = -len(block.operator.out_shape)
            self._blank = counts.blank_of(block.sinogram, block.weights, strength.noise, views)

    def draw(self, seed: int) -> Corrected:
        """The block as another scan would have given it."""
        block = self._block
        if self._blank is None:
            sinogram = self._by_rows(_new_lines, block, self._prediction, seed, self.gain)
            drawn = sinogram, block.weights
        else:
            drawn = self._by_rows(_new_counts, block, self._prediction, seed, self.gain)
        if isinstance(block.sinogram, SlabVector):
            drawn = tuple(each.along(block.sinogram.axis) for each in drawn)
        return dataclasses.replace(
            block, sinogram=drawn[0], weights=drawn[1], start=None, prediction=None
        )

    def shortfall(self, drawn: Corrected, prediction: Vector) -> float:
        """How many times more noise the real residual has than that of a draw which was solved."""
        real = float(self._by_rows(_power, self._block, self._prediction))
        return (
            math.sqrt(real / new) if (new := float(self._by_rows(_power, drawn, prediction))) else 1
        )

    def _by_rows(
        self, function: Callable[..., Vector], block: Corrected, prediction: Vector, *more: float
    ) -> Vector:
        """A slab of detector rows has every view of its pixels."""
        data = block.sinogram, block.weights, prediction, self._blank
        by_rows = (v.along(1) if isinstance(v, SlabVector) else v for v in data)
        return run(function, *by_rows, *more, scratch=_SCRATCH)


def _residual(
    sinogram: Tensor, weights: Tensor, prediction: Tensor, blank: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The residual and its inverse variances. That of counts is a share of those expected."""
    if blank is None:
        return torch.where(weights > 0, sinogram - prediction, 0), weights
    expected = blank * prediction.neg().exp()
    return (1 - weights / expected).nan_to_num_(0, 0, 0), expected


def _power(*data: Tensor) -> Tensor:
    return noise_power(*_residual(*data))


def _new_lines(
    sinogram: Tensor, weights: Tensor, prediction: Tensor, blank: None, seed: int, gain: float
) -> Tensor:
    noise = noise_like(*_residual(sinogram, weights, prediction, blank), seed)
    return noise.mul_(gain).add_(prediction)


def _new_counts(
    sinogram: Tensor, weights: Tensor, prediction: Tensor, blank: Tensor, seed: int, gain: float
) -> tuple[Tensor, Tensor]:
    residual, expected = _residual(sinogram, weights, prediction, blank)
    counted = (expected * (1 - gain * noise_like(residual, expected, seed))).clamp_(min=0)
    return (blank / counted).log_().nan_to_num_(0, 0, 0), counted
