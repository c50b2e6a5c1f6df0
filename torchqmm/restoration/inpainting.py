"""Fill in missing pixels."""

import math
from typing import Any

import scipy.ndimage
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ..objectives.potentials.catalogue import Lorentzian
from ..objectives.terms import Term
from ..operators.channels import Channels
from ..operators.gradient import Gradient
from ..solvers.bounds import holding
from ..solvers.result import Result
from ..solvers.selection import strongest_near_best
from ..solvers.solve import solve
from ..solvers.stopping import Stationarity
from ..tensors import as_floats
from .common import MARGIN, Restored, centred, for_tiles, prior, restored
from .strength import busy_window, held_out
from .tiling import Window, solve_in_tiles

FINE = Stationarity(1e-3)
_PATCH = 12  # Better than 8 on textures, and as good elsewhere.
_FEWEST_HELD = 100


def inpaint(
    image: Tensor | ArrayLike,
    known: Tensor | ArrayLike,
    *,
    strength: float = 1.0,
    transform: Tensor | None = None,
    **options: Any,
) -> Restored:
    """Fill in the pixels at which `known`, `(rows, columns)`, is false. The others are kept.

    It starts from a biharmonic fill, and makes the DCTs of overlapping patches sparse under a
    Lorentzian, at the scale that best predicts held-out known pixels. The other arguments are
    as for `denoise`.
    """
    image, known = as_floats(image, "the image"), as_floats(known, "the mask") != 0
    if known.shape != image.shape[-2:]:
        raise ValueError(
            f"the mask is {tuple(known.shape)}, but the image is {tuple(image.shape[-2:])}: "
            "they must have the same rows and columns"
        )
    if known.all() or not known.any():
        marked = "no" if known.any() else "every"
        raise ValueError(
            f"the mask marks {marked} pixel as missing: check that it is the right one"
        )
    depths = scipy.ndimage.distance_transform_cdt(~known.cpu().numpy())
    depth, block = int(depths.max()), min(8, round(4 * depths.sum() / (depths > 0).sum()) - 3)
    known = known.to(image.device)
    y, level = centred(image.where(known, image[..., known].median()), strength)
    if transform is None:
        transform = torch.eye(min(_PATCH, *y.shape[1:]) ** 2)

    rough = _pyramid(y, known)
    sample = busy_window(rough)
    scale = strength * _choose_scale(rough[sample], known[sample], transform, block)

    def tile(window: Window) -> Result:
        start = _biharmonic(rough[window], known[window])
        return _sparsest(start, known[window], transform, scale, **for_tiles(options, FINE))

    margin = max(MARGIN, math.isqrt(len(transform))) + min(depth, 256)
    result = solve_in_tiles(tile, rough, margin, options.get("progress", False), ~known)
    filled = image.detach().where(known, result.x.view(image.shape) + level)
    return restored(result, filled, 0.0, 1.0, scale)


def _sparsest(
    start: Tensor, known: Tensor, transform: Tensor, scale: float, **options: Any
) -> Result:
    f = prior(start.shape, transform, Lorentzian(scale), 1.0)
    return solve(f, start, bounds=holding(start, known), **options)


def _choose_scale(y: Tensor, known: Tensor, transform: Tensor, block: int) -> float:
    """By holding out squares of side `block`, which should be about as wide as the holes."""
    guess = 0.05 * (float(y.std()) or 1.0) * math.sqrt(len(y))
    held = held_out(y, block).bool() & known
    if held.sum() < _FEWEST_HELD or not (rest := known & ~held).any():
        return guess
    start = _biharmonic(_pyramid(y, rest), rest)

    def error(scale: float) -> float:
        x = _sparsest(start, rest, transform, scale, stop=FINE, max_iter=40).x
        return float((held * (x - y)).square().sum())

    return strongest_near_best(error, guess)


def _pyramid(y: Tensor, known: Tensor) -> Tensor:
    """Fill `(channels, rows, columns)` from ever coarser means. Some pixel must be known."""
    if known.all():
        return y
    share = avg_pool2d(known[None].to(y), 2, ceil_mode=True)[0]
    means = avg_pool2d(y * known, 2, ceil_mode=True) / share.clamp(min=0.25)
    coarse = interpolate(_pyramid(means, share > 0)[None], y.shape[1:], mode="bilinear")[0]
    return torch.where(known, y, coarse)


def _biharmonic(start: Tensor, known: Tensor) -> Tensor:
    """Move the missing pixels towards the least squared Laplacian."""
    G = Gradient(start.shape[1:])
    f = Term(Channels(G.T @ G, len(start)))
    return solve(f, start, bounds=holding(start, known), stop=FINE, max_iter=100).x
