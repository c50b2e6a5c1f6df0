"""A coarse copy of a whole scan, from which the shapes of its scatter follow.

Each ray scatters in proportion to its line integral and to the light that it passes, as in
Ohnesorge et al. (1999), "Efficient object scatter correction algorithm for third and fourth
generation CT scanners". That source is spread by three Gaussians. A fourth spreads the light
itself, as a detector's glare does. The amounts of these hazes are fitted.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import scipy.ndimage
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from ..physics.scatter import Sampling, at_ends, primary, taken_for_air
from ..small_slice import SmallSlice
from ..step import Block

_WIDTHS, _GLARE = (
    (1 / 16, 1 / 6, 1.0),
    1 / 8,
)  # Of the Gaussians, as shares of the detector's width.
_VIEWS, _ROWS, _BINS = 120, 12, 48  # The most that the coarse grid has.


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
        rows, step = spread_over(range(block.detector.height)), math.ceil(views / _VIEWS)
        lines = block.filled(rows)[0][::step].detach().cpu().float()
        light = adaptive_avg_pool1d(lines.neg().exp(), min(bins, _BINS))
        height = rows.step * geometry.row_size / (geometry.bin_size * bins / light.shape[-1])
        return cls(light, height, Sampling(step, rows.start, rows.step))

    def hazes(self, known: Tensor | None = None, air: Sequence[float] = ()) -> Tensor:
        """The haze of each Gaussian, along a new first axis.

        The source is of the primary light, so any haze that is `known` is first removed.
        """
        light = self.light
        if known is not None:
            light = primary(light, known, taken_for_air(at_ends(known), air))
        source = torch.special.entr(light.clamp(max=1))

        def spread(values: Tensor, width: float) -> Tensor:
            sigma = width * values.shape[-1]
            sigmas = 0, min(sigma / self.height, _ROWS), sigma
            return torch.from_numpy(scipy.ndimage.gaussian_filter(values.numpy(), sigmas))

        return torch.stack([*(spread(source, width) for width in _WIDTHS), spread(light, _GLARE)])

    def on_slice(self, haze: Tensor, small: SmallSlice) -> tuple[Tensor, Tensor]:
        """The haze on that slice's sinogram, and at the detector's ends in each of its views."""
        own = self.sampling.enlarged(haze, small.views, [small.row], small.sinogram.shape[-1])
        ends = self.sampling.enlarged(at_ends(haze), small.views, [0], 1)
        return own[..., 0, :], ends[..., 0, :]


def spread_over(rows: range) -> range:
    """A few of those rows, evenly spaced."""
    step = math.ceil(len(rows) / _ROWS)
    return rows[step // 2 :: step]
