"""How a projection changes with its views, by central differences in float64.

Each view has data of its own, so all are moved at once: 12 products in 2D and 24 in 3D, by the same
kernels on any device. The models are smooth between kinks, so tiny moves give 4 digits or more.
"""

import numpy as np
import torch
from torch import Tensor

from . import engine
from .rays import FOURIER, LINE, Rays

_MOVE, _FOURIER_MOVE = 1e-6, 1e-3  # In pixels. The Fourier model is smooth only to 1e-4.


def view_gradient(rays: Rays, images: Tensor, data: Tensor) -> Tensor:
    """The gradient of ⟨data, A images⟩ with respect to `rays.views`. Both have a batch axis."""
    images, out = images.detach().double(), np.zeros(rays.views.shape)
    data = data.detach().double().view(len(data), len(rays.views), -1)
    first = 1 if rays.divergent else max(rays.shape) / np.abs(rays.views[:, 0]).max()
    levers = first, 1, rays.n_bins, rays.n_rows

    def moved(vector: int, axis: int, step: float) -> Tensor:
        views = rays.views.copy()
        views[:, vector, axis] += step
        return engine.shared(rays._replace(views=views), False).apply(images, False, False)

    for axis in range(len(rays.shape)):
        # A line perpendicular to the axis changes only by jumps, at the pixels' edges.
        counted = data * _slanted(rays, axis, data.device) if rays.model == LINE else data
        for vector in range(rays.views.shape[1]):
            step = (_FOURIER_MOVE if rays.model == FOURIER else _MOVE) / levers[vector]
            change = moved(vector, axis, step).sub_(moved(vector, axis, -step)).reshape(data.shape)
            out[:, vector, axis] = (change * counted).sum((0, 2)).cpu().numpy() / (2 * step)
    return torch.from_numpy(out)


def _slanted(rays: Rays, axis: int, device: torch.device) -> Tensor:
    """A mask of `(views, rays)`, true for the rays that are not perpendicular to that axis."""
    rows = torch.as_tensor(rays.by_row(), device=device)
    source, first, step = rows[..., axis, None].unbind(1)
    bins = torch.arange(rays.n_bins, device=device)
    along = first + bins * step - source if rays.divergent else source.expand(-1, len(bins))
    length = (rows[:, 1] - rows[:, 0] if rays.divergent else rows[:, 0]).norm(dim=1, keepdim=True)
    return (along.abs() > _MOVE * length).reshape(len(rays.views), -1)
