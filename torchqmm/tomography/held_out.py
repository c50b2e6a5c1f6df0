"""Judge a reconstruction by how well it predicts views that it was not given."""

import math

import torch
from torch import Tensor

from ..operators.base import LinearOperator
from ..solvers.bounds import Bounds
from .fbp import fbp
from .projector import Projector, has_fbp
from .sinograms import fill_gaps
from .smoothing import smoothed

_ONE_IN = 7  # One view in so many is held out. Odd, so that opposite views seldom both are.
_ENOUGH_RAYS = 6000  # So many held-out rays tell reconstructions apart.


class HeldOut:
    """Some of the views that have data. With few of them, one fold says too little, so further
    ones are solved beside it, as a batch.

    Attributes:
        views: The mask of those that are held out, `(folds, views)`.
        training: The weights without them, for each fold.
        kept: The share of the views that each fold keeps.
    """

    def __init__(self, weights: Tensor, most_folds: int = _ONE_IN) -> None:
        live = weights.flatten(1).any(1).nonzero()[:, 0]
        period = min(_ONE_IN, len(live))
        wanted = math.ceil(_ENOUGH_RAYS * period / weights.count_nonzero().item())
        folds = min(period, most_folds, wanted)
        self.views = torch.zeros(folds, len(weights), dtype=torch.bool, device=weights.device)
        for fold in range(folds):
            self.views[fold, live[(3 + fold * period // folds) % period :: period]] = True
        self.training = weights * ~self.views.view(folds, -1, *[1] * (weights.ndim - 1))
        self.kept = 1 - 1 / period
        self._rays = (weights - self.training)[self.views].flatten(1).count_nonzero(1)
        # The finest detail is rolled off: there the projector's model errs more than the image.
        frequency = torch.linspace(0, 1, weights.shape[-1] + 1, device=weights.device)
        self._ramp = frequency * (frequency * math.pi / 2).cos() ** 2

    def start(
        self, A: LinearOperator, sinogram: Tensor, contrast: float, bounds: Bounds | None
    ) -> Tensor | None:
        """Each fold's `smoothed` FBP, if there is one. The views that it lacks are interpolated."""
        if not (has_fbp(A) and isinstance(A, Projector)):
            return None
        images = (fbp(A, fill_gaps(sinogram, each, 0), pad=True) for each in self.training)
        return torch.stack([smoothed(image, contrast, bounds) for image in images])

    def errors(self, residual: Tensor, noise: float = 0.0) -> Tensor:
        """Each held-out view's share of the image's squared error, up to a factor.

        That is the ramp-filtered power of the weighted residual, less what the noise explains.
        """
        spectrum = torch.fft.rfft(residual[self.views].double(), 2 * residual.shape[-1]).abs() ** 2
        return (spectrum * self._ramp).flatten(1).sum(1) - noise**2 * self._rays * self._ramp.sum()
