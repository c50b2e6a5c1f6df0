"""A binned copy of a scan's middle slice, for steps that judge by its filtered backprojection."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..spans import middle_of
from .fbp import fbp
from .projector import Model, Projector
from .step import MIDDLE_ROWS, Block

_HALF_TURN = 2.9  # Over fewer radians, the streaks of FBP would swamp what is looked for.
_FEWEST = 16  # Fewer views or bins make no image to judge by.
_INSIDE = 0.45  # FBP can be relied on within this share of the image's width from its centre.


class SmallSlice(NamedTuple):
    """Its projector, and its `(views, bins)` sinogram on the CPU. A cone counts as fans.

    Attributes:
        known: Which of its values were measured.
        views: Which of the block's it has.
        row: Where it lies on the detector.
    """

    projector: Projector
    sinogram: Tensor
    known: Tensor
    views: range
    row: float

    @classmethod
    def of(
        cls, block: Block, size: int, rows: int = MIDDLE_ROWS, around: int | None = None
    ) -> Self | None:
        """The mean of so many middle rows, with at most `size` bins; `None` if it has no sound FBP.

        With a row to be `around`, it is the mean of as many rows there as a pixel is wide.
        """
        geometry, (views, _, bins) = block.geometry, block.sinogram.shape
        is_short = np.ptp(geometry.angles) < _HALF_TURN
        if not geometry.has_plane or is_short or min(views, bins) < _FEWEST:
            return None
        factor, some = math.ceil(bins / size), slice(None, None, math.ceil(views / (2 * size)))
        beam = geometry.beam()[some].binned_by([factor])
        pixel = factor * geometry.bin_size / geometry.magnification
        # The image's corners stay clear of a source that is very near.
        side = int(min(beam.n_bins, 1.4 * (geometry.source_origin or math.inf) / pixel))
        model: Model = "linear" if beam.divergent else "fourier"
        projector = Projector(beam, (side, side), pixel, model, storage="matrix-free")
        own = block.middle_rows(rows)
        if around is not None:
            own = range(block.detector.height)[max(0, around - factor // 2) :][:factor]
        sinogram, weights = block.data_of(own)
        lines, share = (
            avg_pool1d(each.mean(1)[some].detach().cpu().float(), factor)
            for each in (sinogram, (weights > 0).float())
        )
        return cls(projector, lines, share > 0.5, range(views)[some], middle_of(own))

    @property
    def inside(self) -> Tensor:
        """The mask of the pixels that are well within the field of view."""
        return self.circle(_INSIDE)

    def circle(self, radius: float) -> Tensor:
        """The mask of the pixels within that share of the image's width from its centre."""
        side = self.projector.in_shape[-1]
        places = torch.arange(side, device="cpu") - (side - 1) / 2
        return places[:, None].hypot(places) < radius * side

    def image(self, sinogram: Tensor) -> Tensor:
        """The smooth FBP of a sinogram like this one, or of a batch of them."""
        return fbp(self.projector, sinogram, "hann", pad=True)

    def image_and_noise(self, sinogram: Tensor) -> tuple[Tensor, float]:
        """The image, and the size of its noise and streaks, in which odd and even views differ."""
        signs = 1 - 2 * (torch.arange(len(sinogram), device="cpu") % 2)
        image, noise = self.image(torch.stack([sinogram, signs[:, None] * sinogram]))
        return image, float(noise[self.inside].std())
