"""How noisy an image is, and the data term that suits its noise."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..objectives.data_terms.emission import Emission
from ..objectives.terms import Term
from ..operators.base import LinearOperator
from ..operators.patch_dst import dct_matrix
from ..solvers.selection import estimate_noise
from .strength import busy_window

UNEQUAL = 1.3  # Channels whose noise differs by more than this factor are restored one by one.
_BLOCK = 8  # The side of the blocks whose DCTs are compared.
_FEWEST_BLOCKS = 200  # With fewer, the calmest quarter is too small a sample.
_LEAST_SHARE = 0.85  # Calm blocks may lower the overall estimate to this share of it.
_WINDOW = 2048  # The side of the window that is looked at, which bounds the time.


def noise_level(y: Tensor) -> float:
    """Estimate the noise's standard deviation from second differences along both axes.

    A smooth or striped picture has hardly any of its own.
    """
    steps = (part := y[busy_window(y, _WINDOW)].flatten(0, -3)).diff(dim=1)
    # Even a noiseless picture needs some regularization, so the floor follows its contrast.
    some = steps[:: steps.numel() // 2**24 + 1]
    floor = 1e-2 * float(some[some != 0].abs().median()) if some.any() else 1.0
    overall = estimate_noise(steps.diff(dim=1)) / math.sqrt(6)
    # A texture adds to that. But calm parts may also be clipped or dark, and so have less noise.
    return max(min(overall, max(_where_calm(part), _LEAST_SHARE * overall)), floor)


def _where_calm(planes: Tensor) -> float:
    """Estimate the noise from the fine DCT coefficients of blocks whose coarse ones are least.

    The two sets are independent under white noise, so that the choice brings no bias.
    """
    rows, columns = (side // _BLOCK for side in planes.shape[1:])
    planes = planes[:: planes.numel() // 2**22 + 1, : rows * _BLOCK, : columns * _BLOCK]
    if len(planes) * rows * columns < _FEWEST_BLOCKS:
        return math.inf
    blocks = planes.unfold(1, _BLOCK, _BLOCK).unfold(2, _BLOCK, _BLOCK).reshape(-1, _BLOCK**2)
    spectra = blocks.cpu().double() @ dct_matrix((_BLOCK, _BLOCK)).T
    order = torch.cartesian_prod(*[torch.arange(_BLOCK, device="cpu")] * 2).sum(1)
    coarse = spectra[:, (order > 0) & (order < _BLOCK)].square().sum(1)
    calm = spectra[coarse <= coarse.quantile(0.25)]
    return float(calm[:, order >= _BLOCK].square().mean().sqrt())


@dataclass(frozen=True)
class Noise:
    """Gaussian noise of one level, or the noise of counted photons.

    Attributes:
        deviation: The standard deviation; for photons, at the mean brightness.
        brightness: For photons, that mean. The variance is in proportion to the brightness.
        background: For photons, what the data hold beside the image.
    """

    deviation: float
    brightness: float | None = None
    background: float = 0.0

    @classmethod
    def of(cls, y: Tensor, least: float, photons: bool, background: float) -> Self:
        """Estimate the noise of `y`. Its standard deviation is at least `least`."""
        if not photons or not (mean := float(y.mean())):
            return cls(max(noise_level(y), least))
        # The square root evens the noise out, but for a few photons. The mean sees edges too.
        some = y[busy_window(y, _WINDOW)]
        overall = some.diff(2, -1).diff(2, -2).square().mean() / 36 / some.mean()
        gain = min(noise_level(2 * y.sqrt()) ** 2, float(overall) or math.inf)
        return cls(max(math.sqrt(gain * mean), least), mean, background)

    def of_each(self, y: Tensor) -> Tensor | float:
        """The standard deviation at each pixel."""
        if self.brightness is None:
            return self.deviation
        return self.deviation * (y / self.brightness).sqrt()

    def fit(self, A: LinearOperator, data: Tensor, weights: Tensor | float = 1.0) -> Term:
        """The data term. For photons it is scaled to a sum of squares at the mean brightness."""
        if self.brightness is None:
            return Term(A, data, weight=weights)
        return Emission(A, data.clamp(min=0), self.background, weight=2 * self.brightness * weights)
