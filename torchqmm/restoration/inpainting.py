"""Fill in missing pixels."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import scipy.ndimage
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, interpolate

from ..objectives.learnt import Prior
from ..objectives.potentials.catalogue import Lorentzian, SmoothedIdentity
from ..objectives.terms import Term
from ..operators.channels import Channels
from ..operators.gradient import Gradient, SymmetricGradient
from ..solvers.bounds import holding
from ..solvers.result import Result
from ..solvers.selection import least_error
from ..solvers.solve import solve
from ..solvers.stopping import Stationarity
from ..tensors import as_floats
from .common import (
    MARGIN,
    Restored,
    Spacing,
    by_channel,
    median_of,
    restored,
    spacing_of,
    stopping,
)
from .priors import Choice, best_of, candidates, learnt, plain
from .strength import held_out, sample_of
from .tiling import Window, solve_in_tiles

FINE = Stationarity(1e-3)  # A hole has no data, so it settles later than a noisy pixel does.
_PATCH = 12  # Better than 8 on textures, and as good elsewhere.
_FEWEST_HELD = 100  # With fewer held-out pixels, their error is too noisy to choose by.


def inpaint(
    image: Tensor | ArrayLike,
    known: Tensor | ArrayLike,
    *,
    strength: float = 1.0,
    prior: Choice = "auto",
    transform: Tensor | None = None,
    spacing: Sequence[float] | None = None,
    nonnegative: bool = False,
    **options: Any,
) -> Restored:
    """Fill in the pixels at which `known` is false. The others are kept.

    `known` has the image's shape without its channels. It starts from a biharmonic fill. The plain
    prior is a Lorentzian on the DCTs of overlapping patches; for a volume, a smoothed norm of the
    second differences. The prior and its scale are those that best predict held-out known pixels.
    The other arguments are as for `denoise`, but for a volume, `"auto"` is the plain prior.
    """
    image, known = as_floats(image, "the image"), as_floats(known, "the mask") != 0
    voxel = spacing_of(image, spacing, known.ndim == 3 or image.ndim == 4)
    shape = image.shape[-3 if voxel else -2 :]
    if known.shape not in (shape, shape[-2:]):
        raise ValueError(
            f"the mask is {tuple(known.shape)}, but the image is {tuple(shape)}: "
            f"they must have the same {'slices, ' * bool(voxel)}rows and columns"
        )
    known = known.expand(shape).contiguous()
    if known.all() or not known.any():
        marked = "no" if known.any() else "every"
        raise ValueError(
            f"the mask marks {marked} pixel as missing: check that it is the right one"
        )
    depths = scipy.ndimage.distance_transform_cdt(~known.cpu().numpy())
    depth, block = int(depths.max()), min(8, round(4 * depths.sum() / (depths > 0).sum()) - 3)
    known = known.to(image.device)
    y = by_channel(image.where(known, image[..., known].median()), voxel, strength)
    y = y - (level := median_of(y))
    priors = candidates(prior, transform, voxel)
    if not voxel and transform is None:
        transform = torch.eye(min(_PATCH, *y.shape[1:]) ** 2)

    def sparsest(
        chosen: Prior | None, start: Tensor, kept: Tensor, scale: float, **running: Any
    ) -> Result:
        if chosen is not None:
            f = learnt(start.shape, chosen, scale, 1.0, voxel)
        elif voxel:
            second = SymmetricGradient(start.shape[1:], voxel) @ Gradient(start.shape[1:], voxel)
            f = Term(Channels(second, len(start)), None, SmoothedIdentity(scale))
        else:
            f = plain(start.shape, transform, Lorentzian(scale), 1.0)
        lower, upper = holding(start, kept)
        assert isinstance(lower, Tensor)
        lower = lower.where(kept, -level) if nonnegative else lower
        return solve(f, start, bounds=(lower, upper), **running)

    rough = _pyramid(y, known)
    sample = sample_of(rough)
    chosen, scale = _choose(sparsest, priors, rough[sample], known[sample], voxel, block)
    scale *= strength

    def tile(window: Window, running: dict[str, Any]) -> Result:
        start = _biharmonic(rough[window], known[window], voxel)
        return sparsest(chosen, start, known[window], scale, **running)

    margin = max(MARGIN, 0 if transform is None else math.isqrt(len(transform))) + min(depth, 256)
    given = y, strength, known, transform, voxel, nonnegative, chosen
    result = solve_in_tiles(tile, rough, margin, stopping(options, FINE), given, ~known)
    filled = (result.x.view(image.shape) + level).clamp(min=0 if nonnegative else -math.inf)
    return restored(
        result, image.detach().where(known, filled), 0.0, 1.0, scale, learnt=chosen is not None
    )


def _choose(
    sparsest: Callable[..., Result],
    priors: list[Prior | None],
    y: Tensor,
    known: Tensor,
    voxel: Spacing,
    block: int,
) -> tuple[Prior | None, float]:
    """Choose a prior and its scale by holding out squares of side `block`, the holes' width."""
    guess = 0.05 * (float(y.std()) or 1.0) * math.sqrt(len(y))
    held = held_out(y, block).bool() & known
    if held.sum() < _FEWEST_HELD or not (rest := known & ~held).any():
        return priors[0], guess
    start = _biharmonic(_pyramid(y, rest), rest, voxel)

    def error(prior: Prior | None, scale: float) -> float:
        x = sparsest(prior, start, rest, scale, stop=FINE, max_iter=40).x
        return float((held * (x - y)).square().sum())

    return best_of(priors, lambda prior: least_error(partial(error, prior), guess))


def _pyramid(y: Tensor, known: Tensor) -> Tensor:
    """Fill the channels from ever coarser means. Some pixel must be known."""
    if known.all():
        return y
    pool, mode = (avg_pool2d, "bilinear") if known.ndim == 2 else (avg_pool3d, "trilinear")
    sizes = [min(2, n) for n in known.shape]
    share = pool(known[None].to(y), sizes, ceil_mode=True)[0]
    means = pool(y * known, sizes, ceil_mode=True) / share.clamp(min=0.5**known.ndim)
    coarse = interpolate(_pyramid(means, share > 0)[None], y.shape[1:], mode=mode)[0]
    return torch.where(known, y, coarse)


def _biharmonic(start: Tensor, known: Tensor, voxel: Spacing) -> Tensor:
    """Move the missing pixels towards the least squared Laplacian."""
    G = Gradient(start.shape[1:], voxel or 1.0)
    f = Term(Channels(G.T @ G, len(start)))
    return solve(f, start, bounds=holding(start, known), stop=FINE, max_iter=100).x
