"""What several steps ask of a sinogram, `(views, bins)` or `(views, detector rows, bins)`."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..kernels.runtime.dispatch import compiled_for

GAUSSIAN_WINDOW = 3.545  # 2√π: a Gaussian filter averages so many samples for each of its σ.
FILLING = 14  # Copies of the lines that `fill_gaps` may hold, with its indices.
_ENOUGH = 1 << 21  # So many values give a steady quantile.
_PIECE = 1 << 20  # The work on so many values needs little memory.
_WIDE_GAP = 0.125  # A view that lacks over this share of its bins is better told by other views.
_TRUNCATED = 0.08  # Edges this high, relative to the peak, are not air.
# Nor are edges whose texture is this share of a view's spread, and lasts from view to view by so
# many standard errors.
_TEXTURED, _LASTING = 0.15, 2
_SHADOW, _DENSE = 0.05, 3  # Shadows exceed this share of the peak; metal, so many usual shadows.


def quantile(values: Tensor, share: float) -> Tensor:
    """A quantile of the finite values. If there are very many, it is taken from a sample."""
    finite = sample_of(values)
    rank = int(share * (len(finite) - 1))
    if compiled_for(finite) and len(finite) and not finite.requires_grad:  # NumPy is far quicker.
        return finite.new_tensor(np.partition(finite.numpy(), rank)[rank])
    return finite.kthvalue(1 + rank).values


def sample_of(values: Tensor) -> Tensor:
    """The finite values in one line, or an even sample of them if there are very many."""
    stride = values.numel() // _ENOUGH + 1
    while math.gcd(stride, values.shape[-1]) > 1:  # Every bin must be met.
        stride += 1
    is_finite = (some := values.flatten()[::stride].contiguous()).isfinite()
    finite = some if is_finite.all() else some[is_finite]
    return finite if len(finite) else values[values.isfinite()]


def in_pieces(sinogram: Tensor, axis: int) -> list[tuple[slice, ...]]:
    """Indices that cut the sinogram along an axis into pieces that need little memory."""
    count = max(1, _PIECE * sinogram.shape[axis] // sinogram.numel())
    starts = range(0, sinogram.shape[axis], count)
    return [(*[slice(None)] * axis, slice(first, first + count)) for first in starts]


def is_truncated(sinogram: Tensor, ends: Sequence[int] = (0, 1)) -> bool:
    """Whether the object reaches past one of the detector's ends in a good part of the views."""
    levels, least = [_end(sinogram, end) for end in ends], _least_shadow(sinogram)
    levels = [end for end in levels if end.isfinite().any()]
    # Noise changes from one run of views to the next, and the object mostly does not.
    noises = (end.diff(dim=0).abs().nanmedian().nan_to_num(0) for end in levels)
    return any(
        quantile(end, 0.85) > least + noise for end, noise in zip(levels, noises, strict=True)
    )


def is_enclosed(sinogram: Tensor) -> bool:
    """Whether it reaches past both ends of nearly all `(views, bins)`, as in an interior scan.

    Where the level says nothing, as without a flat field, the object's texture there shows it.
    """
    lower = torch.minimum(_end(sinogram, 0), _end(sinogram, 1))
    if lower.isfinite().any() and quantile(lower, 0.05) > _least_shadow(sinogram):
        return True
    return has_textured_ends(sinogram)


def has_textured_ends(sinogram: Tensor) -> bool:
    """Whether detail passes over both ends of most of these `(views, bins)`.

    Each end is held against their difference in the next view. Noise does not last so long, and a
    change of the beam is the same at both.
    """
    lines, count = sinogram.detach().cpu().double().numpy(), max(2, sinogram.shape[1] // 40)
    if min(lines.shape) < 32 or not np.isfinite(lines).all():
        return False
    ends = np.stack([lines[:, :count].mean(1), lines[:, -count:].mean(1)])
    ends -= scipy.ndimage.median_filter(ends, (1, len(lines) // 8 * 2 + 1), mode="reflect")
    apart = ends - ends[::-1]
    products = ends[:, 1:] * apart[:, :-1] + ends[:, :-1] * apart[:, 1:]
    lasts = np.sign(products).mean(1).min() > _LASTING / math.sqrt(len(lines))
    return bool(lasts and np.median(np.abs(apart)) > _TEXTURED * lines.std(1).mean())


def is_measured(weights: Tensor) -> np.ndarray:
    """Which of these `(views, bins)` were measured, and not mostly filled in from the others."""
    counts = (weights > 0).sum(1)
    return (counts > counts.max() / 2).cpu().numpy()


def _end(sinogram: Tensor, end: int) -> Tensor:
    """The level at the first or the last end, in runs of views, which average out the noise."""
    count, run = max(1, sinogram.shape[-1] // 100), len(sinogram) // 32 + 1
    level = (sinogram[..., -count:] if end else sinogram[..., :count]).nanmean(-1)
    return level[: len(level) // run * run].unflatten(0, (-1, run)).nanmean(1)


def has_dense_parts(sinogram: Tensor) -> bool:
    """Whether some shadows are far deeper than the usual one, as those of metal are."""
    peak, usual = _peak_and_usual(sinogram)
    return peak > _DENSE * usual


def _least_shadow(sinogram: Tensor) -> float:
    """Values under this count as air. Metal, or a plate seen edge-on, does not raise it."""
    peak, usual = _peak_and_usual(sinogram)
    return _TRUNCATED * min(peak, _DENSE * usual)


def _peak_and_usual(sinogram: Tensor) -> tuple[float, float]:
    """The depth of the deepest shadows, and that of the median one."""
    values = sample_of(sinogram if sinogram.is_contiguous() else sinogram.mT)
    peak = float(quantile(values, 0.99))
    shadows = values[values > _SHADOW * peak]
    return peak, float(shadows.median()) if len(shadows) else abs(peak)


def outermost_edges(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many bins from each end of each line its first sharp edge lies, and that edge's sign.

    Both are `(2, lines)`. The sign is +1 where values begin to rise, −1 to fall, and 0 for no edge.
    """
    width = max(1.0, lines.shape[1] / 200)
    slope = scipy.ndimage.gaussian_filter1d(np.diff(lines), width, mode="reflect")
    curvature = np.diff(slope)
    curvature -= np.median(curvature)  # That much is the beam's own.
    limit = np.maximum(
        7 * np.median(np.abs(curvature)), 0.1 * np.abs(curvature).max(1, keepdims=True)
    )
    both = np.stack([curvature, curvature[:, ::-1]])
    first = (np.abs(both) > limit).argmax(2)
    found = np.take_along_axis(both, first[..., None], 2)[..., 0]
    return first, np.sign(found) * (np.abs(found) > limit[:, 0])


def resampled(views: Tensor, rows: Tensor, bins: Tensor, mode: str = "bicubic") -> Tensor:
    """Interpolate each view at those places, `(views or 1, rows, bins)`. Its edges continue."""
    rows, bins = torch.broadcast_tensors(rows, bins)
    out = views.new_empty(len(views), *rows.shape[1:])
    for (some,) in in_pieces(out, 0):
        places = [v[some] if len(v) > 1 else v for v in (bins, rows)]
        grid = torch.stack(
            [(2 * v + 1) / n - 1 for v, n in zip(places, views.shape[:0:-1], strict=True)], -1
        )
        grid = grid.to(views).expand(len(out[some]), -1, -1, -1)
        out[some] = grid_sample(views[some, None], grid, mode, "border", align_corners=False)[:, 0]
    return out


def fill_gaps(sinogram: Tensor, weights: Tensor, views: int | None = None) -> Tensor:
    """Interpolate values of weight zero along the bins, for methods that take no weights.

    If the axis of the `views` is given, lines that lack much are interpolated along that instead,
    and a detector row that lacks nearly all from the rows beside it.
    """
    if not (gapped := (weights <= 0).any(-1)).any():
        return sinogram
    filled, valid = sinogram.clone(), (weights > 0).expand_as(sinogram)
    others = (
        [] if views is None else sorted(range(sinogram.ndim - 1), key=(views % valid.ndim).__ne__)
    )
    for axis in others:
        lacking = ~valid & valid.any(axis, keepdim=True)
        share = _WIDE_GAP if axis == others[0] else 1 - _WIDE_GAP
        lacking &= lacking.sum(-1, keepdim=True) > share * sinogram.shape[-1]
        if (some := lacking.any(axis)).any():
            paths, known, wanted = (each.movedim(axis, -1) for each in (filled, valid, lacking))
            between = _interpolated(paths[some], known[some])
            paths[some], valid = torch.where(wanted[some], between, paths[some]), valid | lacking
    filled[gapped] = _interpolated(filled[gapped], valid[gapped])
    return filled


def nearest_valid(valid: Tensor) -> tuple[Tensor, Tensor]:
    """For each bin, the nearest valid one at or before it, and at or after it.

    Where there is none, that is −1, or the number of bins.
    """
    bins = valid.shape[-1]
    index = torch.arange(bins, device=valid.device).expand_as(valid)
    left = torch.where(valid, index, -1).cummax(-1).values
    return left, torch.where(valid, index, bins).flip(-1).cummin(-1).values.flip(-1)


def _interpolated(sinogram: Tensor, valid: Tensor) -> Tensor:
    bins = sinogram.shape[-1]
    index, (left, right) = torch.arange(bins, device=sinogram.device), nearest_valid(valid)
    left, right = torch.where(left < 0, right, left), torch.where(right == bins, left, right)
    known = torch.where(valid, sinogram, 0)
    first, last = (known.gather(-1, side.clamp(0, bins - 1)) for side in (left, right))
    return first + (last - first) * (index - left) / (right - left).clamp(min=1)
