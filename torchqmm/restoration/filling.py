"""Smooth fills of missing pixels, from which inpainting starts."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ..objectives.terms import Term
from ..operators.channels import Channels
from ..operators.gradient import Gradient
from ..solvers.bounds import Bounds
from ..solvers.solve import solve
from ..solvers.stopping import Stationarity

FINE = Stationarity(1e-3)


def pyramid(y: Tensor, known: Tensor) -> Tensor:
    """Fill `(channels, rows, columns)` from ever coarser means. Some pixel must be known."""
    if known.all():
        return y
    share = avg_pool2d(known[None].to(y), 2, ceil_mode=True)[0]
    means = avg_pool2d(y * known, 2, ceil_mode=True) / share.clamp(min=0.25)
    coarse = interpolate(pyramid(means, share > 0)[None], y.shape[1:], mode="bilinear")[0]
    return torch.where(known, y, coarse)


def biharmonic(start: Tensor, known: Tensor) -> Tensor:
    """Move the missing pixels towards the least squared Laplacian."""
    G = Gradient(start.shape[1:])
    f = Term(Channels(G.T @ G, len(start)))
    return solve(f, start, bounds=holding(start, known), stop=FINE, max_iter=100).x


def holding(y: Tensor, known: Tensor) -> Bounds:
    """Bounds that keep the known pixels as they are."""
    return torch.where(known, y, -math.inf), torch.where(known, y, math.inf)
