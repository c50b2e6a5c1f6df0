"""Denoise or deblur a picture or a volume, with the strength chosen from it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from ..objectives.learnt import Prior
from ..objectives.potentials.catalogue import SmoothedIdentity
from ..objectives.terms import Objective, Term
from ..operators.base import LinearOperator
from ..operators.channels import Channels
from ..operators.convolution import Convolution
from ..operators.identity import Identity
from ..operators.shapes import Shape
from ..solvers.bounds import Bounds
from ..solvers.result import Result, Status, combined
from ..solvers.selection import least_error
from ..solvers.solve import solve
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
from .noise import UNEQUAL, Noise
from .priors import Choice, best_of, candidates, learnt, plain
from .psf import mended
from .strength import LEARNT_STOP, STOP, cross_validate, least_weight, risk_of, sample_of
from .tiling import Window, solve_in_tiles
from .wide_blur import WideBlur

_BEYOND = 3  # The fewest pixels solved for beyond a border, or an edge would curve to meet it.


class _Asked(NamedTuple):
    """The arguments that `denoise` and `deblur` share."""

    strength: float
    min_noise: float
    transform: Tensor | None
    spacing: Spacing
    nonnegative: bool
    photons: bool
    background: float
    prior: Choice

    @property
    def bounds(self) -> Bounds | None:
        return (0, None) if self.nonnegative or self.photons else None

    def noise(self, y: Tensor) -> Noise:
        return Noise.of(y, self.min_noise, self.photons, self.background)

    def data(self, y: Tensor) -> tuple[Tensor, float]:
        """The data that the solver fits, and the level that must be added to its image."""
        if self.photons:
            return y, 0.0
        level = 0.0 if self.nonnegative else median_of(y) - self.background
        return y - (level + self.background), level

    def regularizer(self, shape: Shape, prior: Prior | None, scale: float, weight: float) -> Term:
        if prior is not None:
            return learnt(shape, prior, scale, weight, self.spacing)
        return plain(shape, self.transform, SmoothedIdentity(scale), weight, self.spacing)


def denoise(
    image: Tensor | ArrayLike,
    *,
    strength: float = 1.0,
    min_noise: float = 0.0,
    prior: Choice = "auto",
    transform: Tensor | None = None,
    spacing: Sequence[float] | None = None,
    nonnegative: bool = False,
    photons: bool = False,
    background: float = 0.0,
    **options: Any,
) -> Restored:
    """Remove noise, with the prior and the strength that Stein's risk estimate advises.

    >>> clean = tq.phantoms.shepp_logan((32, 32))
    >>> restored = tq.restoration.denoise(clean + 0.05 * torch.randn(32, 32))
    >>> tq.metrics.psnr(restored.x, clean) > 27
    True

    Args:
        image: `(rows, columns)` or `(slices, rows, columns)`, after any channels, on any scale.
            Of three axes, the first is slices if there are over four and neighbours are alike.
        strength: A multiplier for taste: above one is smoother.
        min_noise: A standard deviation that the noise is known to reach. The estimate sees only
            its finest part, which compression removes.
        prior: `"learnt"`, a `Prior` of your own, or `"plain"`: a framelet, or for a volume total
            variation. `"auto"` tries both, and takes the better.
        transform: S from `learn_transform`, to use in place of the framelet.
        spacing: The size of a voxel along the three axes of a volume. `(1, 1)` means a picture.
        nonnegative: Whether to keep x ≥ 0.
        photons: Whether the noise is that of counted photons, at any gain. Then x ≥ 0 too.
        background: A level that the data hold beside the image, such as a camera's offset.
        **options: `method`, `stop`, `max_iter` and `progress`, as for `solve`; and
            `checkpoint`, a folder in which the run is saved, and from which it goes on.
    """
    image = as_floats(image, "the image")
    voxel = spacing_of(image, spacing, None if transform is None else False)
    asked = _Asked(strength, min_noise, transform, voxel, nonnegative, photons, background, prior)
    return _restore(_denoise, image, asked, options)


def _denoise(measured: Tensor, asked: _Asked, options: dict[str, Any]) -> Restored:
    y, level = asked.data(measured)
    sigma, sample = (noise := asked.noise(y)).deviation, y[sample_of(y)]

    def scale(prior: Prior | None, weight: float) -> float:
        return 0.05 * sigma if prior is None else math.sqrt(weight)

    def objective(prior: Prior | None, data: Tensor, weight: float) -> Objective:
        fit = noise.fit(Identity(data.shape[-y.ndim :]), data)
        return fit + asked.regularizer(fit.in_shape, prior, scale(prior, weight), weight)

    def search(prior: Prior | None) -> tuple[float, float]:
        given = partial(objective, prior), sample, noise.of_each(sample), asked.bounds
        if prior is None:
            return least_error(risk_of(*given, STOP), 0.4 * sigma * math.sqrt(len(y)))
        risk, usual = risk_of(*given, LEARNT_STOP), 0.9 * sigma**2
        if asked.spacing or asked.photons:
            return least_error(risk, usual, factor=1.3)
        # It was trained for this very task, and the estimate errs by more than a search would gain.
        return usual, risk(usual)

    prior, weight = best_of(
        candidates(asked.prior, asked.transform, asked.spacing, volumes=True), search
    )
    weight *= asked.strength

    def tile(window: Window, running: dict[str, Any]) -> Result:
        f = objective(prior, y[window], weight)
        return solve(f, y[window], bounds=asked.bounds, **running)

    options = stopping(options, STOP if prior is None else LEARNT_STOP)
    result = solve_in_tiles(tile, y, MARGIN, options, (y, *asked))
    chosen = sigma, weight, scale(prior, weight)
    return restored(result, result.x + level, *chosen, learnt=prior is not None)


def deblur(
    image: Tensor | ArrayLike,
    kernel: Tensor | ArrayLike,
    *,
    strength: float = 1.0,
    min_noise: float = 0.0,
    prior: Choice = "auto",
    transform: Tensor | None = None,
    spacing: Sequence[float] | None = None,
    nonnegative: bool | None = None,
    photons: bool = False,
    background: float = 0.0,
    check_kernel: bool = True,
    **options: Any,
) -> Restored:
    """Undo the blur by a `kernel`, at the strength that best predicts held-out pixels.

    A 3D kernel, such as a microscope's point spread function, is on the volume's own voxels.
    Nothing is assumed of the scene beyond the border: it is solved for, and cropped away.
    The other arguments are those of `denoise`, but a volume with no negative value is kept
    `nonnegative` unless that is `False`; and for a volume, `"auto"` is the plain prior.

    A kernel that lies on a camera's offset, on its corner as for an FFT, or off its array's middle
    is mended, with a warning. `check_kernel=False` takes it as it is.
    """
    image, taps = as_floats(image, "the image"), as_floats(kernel, "the kernel").detach().double()
    voxel = spacing_of(image, spacing, taps.ndim == 3 or image.ndim == 4)
    taps = taps[None] if voxel and taps.ndim == 2 else taps
    if taps.ndim != (3 if voxel else 2) or not 0 < taps.sum() < math.inf:
        raise ValueError(
            "the kernel must be 2D, or 3D for a volume, with a positive sum; "
            f"its shape is {tuple(taps.shape)}"
        )
    taps = mended(taps) if check_kernel else taps
    if photons and taps.min() < 0:
        raise ValueError("photons cannot be blurred by a kernel with negative values: clip them")
    if nonnegative is None:  # Nothing else fills the cone of frequencies that a microscope misses.
        nonnegative = voxel is not None and bool((image >= 0).all())
    asked = _Asked(strength, min_noise, transform, voxel, nonnegative, photons, background, prior)
    return _restore(lambda *given: _deblur(taps, *given), image, asked, options)


def _deblur(kernel: Tensor, measured: Tensor, asked: _Asked, options: dict[str, Any]) -> Restored:
    if asked.spacing is None:
        Convolution(measured.shape[1:], kernel)  # Refuses one that is too large.
    (y, level), gain = asked.data(measured), float(kernel.sum())
    sigma, sample = (noise := asked.noise(y)).deviation, y[sample_of(y, kernel.shape)]
    sharpness, margin = float(kernel.norm()) / gain, MARGIN + 2 * max(kernel.shape[-2:])
    if asked.spacing is None:
        lacking = [max(0, _BEYOND - (size - 1) // 2) for size in kernel.shape[::-1]]
        kernel = pad(kernel, [each for each in lacking for _ in range(2)])

    def scale(prior: Prior | None, weight: float) -> float:
        return (0.2 * sigma if prior is None else math.sqrt(weight / sharpness**3)) / gain

    def problem(
        prior: Prior | None, data: Tensor, weight: float, weights: Tensor | float = 1.0
    ) -> tuple[Objective, Tensor]:
        signal = (data - noise.background).clamp(min=0) if asked.photons else data
        one, margins = _blur(data.shape[1:], kernel.to(y.device))
        start, blur = pad(signal / gain, margins, "replicate"), Channels(one, len(y))
        smoothness = asked.regularizer(blur.in_shape, prior, scale(prior, weight), weight)
        return noise.fit(blur, data, weights) + smoothness, start

    def search(prior: Prior | None) -> tuple[float, float]:
        guess = 0.05 * sigma * gain * math.sqrt(len(y))
        guess *= min(1, 5 * sharpness) if asked.spacing else 1
        guess = guess if prior is None else 0.7 * sigma**2
        start = problem(prior, sample, guess)[1]
        return cross_validate(
            lambda *given: problem(prior, sample, *given)[0], start, sample, guess, asked.bounds
        )

    prior, found = best_of(candidates(asked.prior, asked.transform, asked.spacing), search)
    least = gain * least_weight(sample, asked.min_noise) if prior is None else asked.min_noise**2
    weight = asked.strength * max(found, least)

    def tile(window: Window, running: dict[str, Any]) -> Result:
        result = solve(*problem(prior, y[window], weight), bounds=asked.bounds, **running)
        margins = _blur(y[window].shape[1:], kernel)[1]
        return dataclasses.replace(result, x=pad(result.x, [-m for m in margins]))

    result = solve_in_tiles(tile, y, margin, stopping(options), (y, *asked, kernel))
    chosen = sigma, weight, scale(prior, weight)
    return restored(result, result.x + level / gain, *chosen, learnt=prior is not None)


def _blur(shape: Sequence[int], kernel: Tensor) -> tuple[LinearOperator, list[int]]:
    """The blur that gives data of that shape, and the unknown's margins in the order of `pad`."""
    if kernel.ndim == 3:
        wide = WideBlur(tuple(shape), kernel)
        return wide, [margin for margin in wide.margins[::-1] for _ in range(2)]
    wider = [n + k - 1 for n, k in zip(shape, kernel.shape, strict=True)]
    margins = [each for size in kernel.shape[::-1] for each in ((size - 1) // 2, size // 2)]
    return Convolution(wider, kernel, "valid"), margins


def _restore(
    task: Callable[[Tensor, _Asked, dict[str, Any]], Restored],
    image: Tensor,
    asked: _Asked,
    options: dict[str, Any],
) -> Restored:
    """Run the task on all channels together, or on each alone if their noise is unequal."""
    y = by_channel(image, asked.spacing, asked.strength)
    if not math.isfinite(asked.background) or (asked.photons and asked.background < 0):
        raise ValueError(
            f"the background must be finite, and for photons not negative: {asked.background}"
        )
    if asked.photons and (y < 0).float().mean() > 0.01:
        raise ValueError(
            "counts of photons cannot be negative: subtract nothing from the image, and give what "
            "it holds beside the signal as the background"
        )
    y = y.clamp(min=0) if asked.photons else y
    varied = [each for each in y.split(1) if each.max() > each.min()] * (len(y) > 1)
    levels = [asked.noise(each).deviation for each in varied]
    if max(levels, default=0) <= UNEQUAL * min(levels, default=0):
        result = task(y, asked, options)
        return dataclasses.replace(result, x=result.x.view(image.shape))

    x, parts, folder = y.clone(), [], options.get("checkpoint")
    for k, channel in enumerate(y.split(1)):
        own = options | {"checkpoint": folder and Path(folder, f"channel-{k}")}
        x[k] = (part := task(channel, asked, own)).x[0]
        parts.append(dataclasses.replace(part, x=x[k]))
        if part.status == Status.INTERRUPTED:
            break
    means = (
        sum(getattr(v, name) for v in parts) / len(parts) for name in ("noise", "weight", "scale")
    )
    whole = restored(
        combined(x, parts), x.view(image.shape), *means, learnt=any(v.learnt for v in parts)
    )
    return dataclasses.replace(whole, channels=(*parts,))
