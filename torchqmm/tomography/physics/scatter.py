"""Scatter, as a smooth haze on the detector.

Each ray scatters in proportion to its line integral and to the light that it passes, as in
Ohnesorge et al. (1999), "Efficient object scatter correction algorithm for third and fourth
generation CT scanners". That source is spread by three Gaussians, whose amounts are fitted. The
haze is smooth, so it is kept on a coarse grid that covers the whole detector.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import scipy.ndimage
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from ..small_slice import SmallSlice
from ..step import Block

WIDTHS = 1 / 16, 1 / 6, 1.0  # Of the Gaussians, as shares of the detector's width.
_VIEWS, _ROWS, _BINS = 120, 12, 48  # The most that the coarse grid has.
_LEAST_PRIMARY = 0.05  # Where noise leaves less of the light than this share, it is eased off.


class Sampling(NamedTuple):
    """Which of a scan's views and detector rows the coarse grid has."""

    view_step: int
    first_row: int
    row_step: int

    def enlarged(self, coarse: Tensor, views: range, rows: Sequence[float], bins: int) -> Tensor:
        """Interpolate `(..., views, rows, bins)` onto those views and rows, with so many bins."""
        places = (
            torch.tensor(views, device="cpu") / self.view_step,
            (torch.tensor(rows, device="cpu") - self.first_row) / self.row_step,
            (torch.arange(bins, device="cpu") + 0.5) * coarse.shape[-1] / bins - 0.5,
        )
        for axis in (-2, -3, -1):
            last = coarse.shape[axis] - 1
            at = places[axis].to(coarse)
            below = at.floor().clamp(0, max(0, last - 1))
            # The bins' grid ends half a cell short of the detector's, so its slope is continued.
            share = (at - below).clamp(-0.5, 1.5) if axis == -1 else (at - below).clamp(0, 1)
            ends = (coarse.index_select(axis, k.long().clamp(max=last)) for k in (below, below + 1))
            coarse = next(ends).lerp_(next(ends), share.view(-1, *[1] * (-1 - axis)))
        return coarse

    def on_slice(self, haze: Tensor, small: SmallSlice) -> tuple[Tensor, Tensor]:
        """The haze on that slice's sinogram, and at the detector's ends in each of its views."""
        own = self.enlarged(haze, small.views, [small.row], small.sinogram.shape[-1])
        return own[..., 0, :], self.enlarged(at_ends(haze), small.views, [0], 1)[..., 0, :]


class Shadows(NamedTuple):
    """A coarse copy of the whole scan.

    Attributes:
        light: The share of the open beam that was measured, `(views, rows, bins)`.
        height: The distance between its rows, in units of that between its bins.
    """

    light: Tensor
    height: float
    sampling: Sampling

    @classmethod
    def of(cls, block: Block) -> Self:
        (views, _, bins), geometry = block.sinogram.shape, block.geometry
        rows, step = rows_across(block), math.ceil(views / _VIEWS)
        lines = block.filled(rows)[0][::step].detach().cpu().float()
        light = adaptive_avg_pool1d(lines.neg().exp(), min(bins, _BINS))
        height = rows.step * geometry.row_size / (geometry.bin_size * bins / light.shape[-1])
        return cls(light, height, Sampling(step, rows.start, rows.step))

    def hazes(self, known: Tensor | None = None, air: Sequence[float] = ()) -> Tensor:
        """What each of the Gaussians makes of the source, along a new first axis.

        The source is of the primary light, so any haze that is `known` is first removed.
        """
        light = self.light
        if known is not None:
            light = primary(light, known, taken_for_air(at_ends(known), air))
        source = torch.special.entr(light.clamp(max=1)).numpy()
        sigmas = [width * light.shape[-1] for width in WIDTHS]
        spread = [
            scipy.ndimage.gaussian_filter(source, (0, min(sigma / self.height, _ROWS), sigma))
            for sigma in sigmas
        ]
        return torch.stack([*map(torch.from_numpy, spread)])


def rows_across(block: Block) -> range:
    """A few rows that are spread evenly over the detector's whole height."""
    step = math.ceil(block.detector.height / _ROWS)
    return range(block.detector.height)[step // 2 :: step]


def at_ends(haze: Tensor) -> Tensor:
    """The haze at the detector's ends, in each of `(..., views, rows, bins)`."""
    return haze[..., [0, -1]].mean((-2, -1), keepdim=True)


def taken_for_air(ends: Tensor, shares: Sequence[float]) -> Tensor:
    """How much of the haze at the ends became a part of the open beam, when air was set to zero.

    That may have been done view by view, or once for all. There is a share for each way.
    """
    return float(shares[0]) * ends + float(shares[1]) * ends.mean()


def with_scatter(light: Tensor, haze: Tensor, in_air: Tensor) -> Tensor:
    """What is measured of that primary light. `in_air` is what was `taken_for_air`."""
    return (light + haze) / (1 + in_air)


def primary(light: Tensor, haze: Tensor, in_air: Tensor) -> Tensor:
    """The inverse of `with_scatter`, but always positive."""
    light = light * (1 + in_air)
    rest = light - haze
    return (rest + rest.hypot(_LEAST_PRIMARY * light)) / (1 + math.hypot(1, _LEAST_PRIMARY))
