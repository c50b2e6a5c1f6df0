"""Restore a picture, with the strength chosen from it.

The regularizers ask for sparse framelet or patch coefficients. Colour channels share the norm of
each coefficient, and so their edges.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import scipy.ndimage
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..objectives.potentials import Lorentzian, Potential, SmoothedIdentity
from ..objectives.terms import Objective, Term
from ..operators.base import LinearOperator, Shape
from ..operators.channels import Channels
from ..operators.convolution import Convolution
from ..operators.framelet import Framelet
from ..operators.identity import Identity
from ..operators.patch_dst import PatchDST
from ..solvers.result import Result
from ..solvers.selection import strongest_near_best
from ..solvers.solve import solve
from ..solvers.stopping import OuterRule
from ..tensors import as_floats
from .filling import FINE, biharmonic, holding, pyramid
from .strength import SAMPLE, STOP, busy_window, cross_validate, held_out, least_risk, noise_level
from .tiling import Window, solve_in_tiles

_MARGIN = 16  # Beyond this many pixels, a tile's edge leaves no trace.
_PATCH = 12  # For inpainting: better than 8 on textures, and as good elsewhere.


@dataclass(frozen=True, repr=False)
class Restored(Result):
    """A `Result` that also says what was chosen.

    A picture larger than 512² is solved in overlapping tiles. `objective` is then their sum, and
    `history` is that of the tile that took longest.

    Attributes:
        noise: The estimated standard deviation of the noise; zero for inpainting.
        weight: Of the regularizer, beside a plain sum of squared residuals.
        scale: Of the regularizer's potential.
    """

    noise: float
    weight: float
    scale: float


def denoise(
    image: Tensor | ArrayLike,
    *,
    strength: float = 1.0,
    transform: Tensor | None = None,
    **options: Any,
) -> Restored:
    """Remove white noise, as strongly as Stein's unbiased estimate of the error advises.

    >>> clean = tq.phantoms.shepp_logan((32, 32))
    >>> restored = tq.restoration.denoise(clean + 0.05 * torch.randn(32, 32))
    >>> tq.metrics.psnr(restored.x, clean) > 27
    True

    Args:
        image: `(rows, columns)` or `(channels, rows, columns)`, on any scale.
        strength: A multiplier for taste: above one is smoother.
        transform: S from `learn_transform`, to use in place of the framelet.
        **options: `method`, `stop`, `max_iter` and `progress`, as for `solve`.
    """
    y, level = _channels(image := as_floats(image, "the image"), strength)
    noise = noise_level(y)
    scale = 0.05 * noise

    def objective(data: Tensor, weight: float) -> Objective:
        fit = Term(Identity(data.shape[-3:]), data)
        return fit + _prior(fit.in_shape, transform, SmoothedIdentity(scale), weight)

    guess = 0.4 * noise * math.sqrt(len(y))
    weight = strength * least_risk(objective, y[busy_window(y)], noise, guess)

    def tile(window: Window) -> Result:
        return solve(objective(y[window], weight), y[window], **_for_tiles(options))

    result = solve_in_tiles(tile, y, _MARGIN, options.get("progress", False))
    return _restored(result, result.x.view(image.shape) + level, noise, weight, scale)


def deblur(
    image: Tensor | ArrayLike,
    kernel: Tensor | ArrayLike,
    *,
    strength: float = 1.0,
    transform: Tensor | None = None,
    **options: Any,
) -> Restored:
    """Undo the blur by a 2D `kernel`, at the strength that best predicts held-out pixels.

    Nothing is assumed of the scene beyond the border: it is solved for, and cropped away.
    The other arguments are those of `denoise`.
    """
    y, level = _channels(image := as_floats(image, "the image"), strength)
    kernel = as_floats(kernel, "the kernel").detach().double()
    if kernel.ndim != 2 or not (gain := float(kernel.sum())) > 0:
        raise ValueError(
            f"the kernel must be 2D, with a positive sum; its shape is {tuple(kernel.shape)}"
        )
    Convolution(y.shape[1:], kernel)  # Refuses one that is too large.
    noise, (down, across) = noise_level(y), kernel.shape
    margins = (across - 1) // 2, across // 2, (down - 1) // 2, down // 2
    scale = 0.2 * noise / gain

    def problem(
        data: Tensor, weight: float, weights: Tensor | float = 1.0
    ) -> tuple[Objective, Tensor]:
        start = torch.nn.functional.pad(data / gain, margins, "replicate")
        blur = Channels(Convolution(start.shape[1:], kernel.to(y.device), "valid"), len(y))
        prior = _prior(blur.in_shape, transform, SmoothedIdentity(scale), weight)
        return Term(blur, data, weight=weights) + prior, start

    sample = y[busy_window(y, max(SAMPLE, 4 * down, 4 * across))]
    guess = 0.05 * noise * gain * math.sqrt(len(y))
    weight = strength * cross_validate(
        lambda *given: problem(sample, *given)[0], problem(sample, guess)[1], sample, guess
    )

    def tile(window: Window) -> Result:
        result = solve(*problem(y[window], weight), **_for_tiles(options))
        return dataclasses.replace(
            result, x=torch.nn.functional.pad(result.x, [-m for m in margins])
        )

    margin = _MARGIN + 2 * max(down, across)
    result = solve_in_tiles(tile, y, margin, options.get("progress", False))
    return _restored(result, result.x.view(image.shape) + level / gain, noise, weight, scale)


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
    those of `denoise`.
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
    depth = int(scipy.ndimage.distance_transform_cdt(~known.cpu().numpy()).max())
    known = known.to(image.device)
    y, level = _channels(image.where(known, image[..., known].median()), strength)
    if transform is None:
        transform = torch.eye(min(_PATCH, *y.shape[1:]) ** 2)

    def solved(start: Tensor, kept: Tensor, scale: float, **options: Any) -> Result:
        f = _prior(start.shape, transform, Lorentzian(scale), 1.0)
        return solve(f, start, bounds=holding(start, kept), **options)

    rough = pyramid(y, known)
    sample = busy_window(rough)
    held = held_out(y[sample]).bool() & known[sample]
    rest = known[sample] & ~held
    thinned = biharmonic(pyramid(y[sample], rest), rest) if rest.any() else rough[sample]

    def error(scale: float) -> float:
        x = solved(thinned, rest, scale, stop=FINE, max_iter=40).x
        return float((held * (x - y[sample])).square().sum())

    scale = 0.05 * (float(rough.std()) or 1.0) * math.sqrt(len(y))
    with torch.no_grad():
        scale = strength * (strongest_near_best(error, scale) if held.sum() > 100 else scale)
        result = solve_in_tiles(
            lambda w: solved(
                biharmonic(rough[w], known[w]), known[w], scale, **_for_tiles(options, FINE)
            ),
            rough,
            _MARGIN + 2 * min(depth, 128),
            options.get("progress", False),
            ~known,
        )
    return _restored(
        result, image.detach().where(known, result.x.view(image.shape) + level), 0.0, 1.0, scale
    )


def _channels(image: Tensor, strength: float) -> tuple[Tensor, float]:
    """The image less its median, which would only cost precision, and that median."""
    if image.ndim not in (2, 3) or min(image.shape[-2:]) < 5:
        raise ValueError(
            "an image is (rows, columns) or (channels, rows, columns), of at least 5 × 5 pixels, "
            f"not {tuple(image.shape)}; if its channels come last, use permute(2, 0, 1)"
        )
    if not 0 < strength < math.inf:
        raise ValueError(f"strength must be a positive number, not {strength}")
    if not image.isfinite().all():
        raise ValueError("the image holds NaN or infinite values: mark them missing, and inpaint")
    y = image.detach().reshape(-1, *image.shape[-2:])
    return y - (level := float(y[:, ::4, ::4].median())), level


def _prior(shape: Shape, transform: Tensor | None, potential: Potential, weight: float) -> Term:
    bands: LinearOperator = Framelet(shape[1:], levels=1)
    if transform is not None:
        patch, contrasts = (
            math.isqrt(len(transform)),
            as_floats(transform, "transform").detach().clone(),
        )
        contrasts[:, 0] = 0  # A patch's mean costs nothing.
        bands = PatchDST(shape[1:], patch, max(1, patch // 4), contrasts)
        weight /= 8  # About the framelet's strength, since each pixel is in 16 patches.
    return Term(Channels(bands, shape[0]), None, potential, weight, group_dims=int(shape[0] > 1))


def _for_tiles(options: dict[str, Any], stop: OuterRule = STOP) -> dict[str, Any]:
    if refused := {"bounds", "checkpoint"} & {k for k, v in options.items() if v is not None}:
        raise ValueError(f"pictures are restored in tiles, which take no {refused.pop()}")
    return {"stop": stop, **{k: v for k, v in options.items() if v is not None}, "progress": False}


def _restored(result: Result, x: Tensor, *chosen: float) -> Restored:
    return Restored(x, result.objective, result.statuses, result.history, *chosen)
