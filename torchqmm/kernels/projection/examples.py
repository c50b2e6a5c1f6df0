"""Tiny scans, on which a GPU's kernels are first compared with plain torch."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from ..runtime.gpu import random_like
from .rays import Rays


def tiny_scan(axes: int, model: int) -> Rays:
    """Three views of 4 × 5 pixels or 3 × 4 × 5 voxels, on a slightly tilted detector."""
    cos, sin = (f(np.array([0.3, 1.9, 4.0]))[:, None] for f in (np.cos, np.sin))
    z, y, x = np.eye(3)
    along, across = cos * y + sin * x, sin * y - cos * x + 0.1 * z
    first = 1.5 + 5 * along - 3 * across - z
    source = 1.5 - 20 * along
    views = np.stack([source, first, across, z - 0.1 * across], 1)[:, : axes + 1, -axes:]
    shape, size = (3, 4, 5)[-axes:], (1.2, 1.0, 0.7)[-axes:]
    return Rays(np.ascontiguousarray(views), 3 if axes == 3 else 1, 7, shape, size, True, model)


def both_ways(engine: Any, like: Tensor) -> Iterator[Tensor]:
    for transposed, size in enumerate([math.prod(engine.rays.shape), engine.rays.n_rays]):
        yield engine.apply(random_like(like, 1, size), bool(transposed), False).flatten()
