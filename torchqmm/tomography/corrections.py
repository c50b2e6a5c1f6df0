"""From what a detector records to line integrals and their weights.

Projections are `(views, bins)` or `(views, detector rows, bins)`. A value that cannot be trusted
gets weight zero, and then has no effect on anything.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..solvers.selection import estimate_noise

Kind = Literal["auto", "counts", "integrals"]
_TRUNCATED = 0.08  # Edges this high, relative to the peak, are not air.


class LineIntegrals(NamedTuple):
    sinogram: Tensor
    weights: Tensor
    notes: list[str]


def detect_kind(projections: Tensor) -> Kind:
    """An object casts a shadow in counts, and stands out in line integrals."""
    values = projections.float()
    values = torch.where(values.isfinite(), values, torch.nan).nanmedian(0).values
    bins = values.shape[-1]
    middle = values[..., bins // 4 : bins - bins // 4].nanmean()
    return "counts" if _edges(values, max(1, bins // 16)).nanmedian() > middle else "integrals"


def line_integrals(
    projections: Tensor,
    flat: Tensor | None = None,
    dark: Tensor | None = None,
    *,
    kind: Kind = "auto",
    air_bins: int | None = None,
) -> LineIntegrals:
    """−ln((counts − dark) / (flat − dark)), weighted by the counts, whose inverse is its variance.

    With no flat field, each view is compared with its own air. Weights average one.

    >>> counts = torch.tensor([[0, 5, 100]], dtype=torch.uint16)
    >>> tq.ct.line_integrals(counts, torch.tensor([910.0] * 3), torch.tensor(10.0))[:2]
    (tensor([[0.0000, 0.0000, 2.3026]]), tensor([[0., 0., 1.]]))

    Args:
        projections: Counts or line integrals, of any real dtype.
        flat: The counts with no object, shaped like a view.
        dark: The counts with no beam.
        kind: What `projections` holds; by default it is detected.
        air_bins: How many bins at each end of the detector see only air; zero leaves the level
            alone. By default air is looked for.
    """
    values, notes = projections if projections.dtype == torch.float64 else projections.float(), []
    if not values.isfinite().any():
        raise ValueError("the projections hold no finite value")
    if kind == "auto":
        kind = "counts" if flat is not None else detect_kind(values)
        notes.append(f"the data are {'counts' if kind == 'counts' else 'already logarithms'}")
    if kind == "integrals":
        sinogram, weights = values, torch.ones_like(values)
    else:
        weights = values - (0 if dark is None else dark.to(values))
        beam = 1 if flat is None else flat.to(values) - (0 if dark is None else dark.to(values))
        sinogram = -(weights / beam).log().where(weights > 0, torch.nan)
        notes.append("weights follow the counts" + (", less the dark field" * (dark is not None)))
    valid = sinogram.isfinite()
    if not valid.any():
        raise ValueError("no count is above the dark field: check the flats and darks, or --kind")
    if not valid.all():
        notes.append(
            f"{int((~valid).sum())} values are NaN, or no brighter than the dark: weight zero"
        )
    sinogram = torch.where(valid, sinogram, torch.nan)

    unknown_level = kind == "counts" and flat is None
    if air_bins is None and unknown_level:
        sinogram = sinogram - _air(sinogram)
        notes.append("no flat field: each view is normalized by its brightest pixels, taken as air")
    elif air_bins is None and kind == "integrals" and not is_truncated(sinogram):
        air_bins = max(1, sinogram.shape[-1] // 32)
    if air_bins:
        edges = _edges(sinogram, air_bins).flatten(1).nanmean(1).nan_to_num(0)
        sinogram = sinogram - edges.view(-1, *[1] * (sinogram.ndim - 1))
        notes.append(f"the outer {air_bins} + {air_bins} bins of each view are taken as air")
    if kind == "counts" and flat is not None:
        notes.append("divided by the flat field")
    weights = torch.where(valid, weights, 0)
    return LineIntegrals(torch.where(valid, sinogram, 0), weights / weights[valid].mean(), notes)


def _edges(values: Tensor, count: int) -> Tensor:
    if 2 * count > values.shape[-1]:
        raise ValueError(
            f"{count} + {count} bins of air do not fit a detector of {values.shape[-1]}"
        )
    return torch.cat([values[..., :count], values[..., -count:]], -1)


def _air(logarithms: Tensor) -> Tensor:
    """For each view, its median over the pixels that are among the brightest in most views."""
    flat = logarithms.flatten(1)
    usual = flat.nanmedian(0).values
    in_air = usual <= _quantile(usual, 0.03) + 0.05
    return flat[:, in_air].nanmedian(1).values.nan_to_num(0).view(-1, *[1] * (logarithms.ndim - 1))


def _quantile(values: Tensor, share: float) -> Tensor:
    finite = values[values.isfinite()]
    return finite.kthvalue(1 + int(share * (len(finite) - 1))).values


def is_truncated(sinogram: Tensor) -> bool:
    """Whether the object reaches past either end of the detector in a good part of the views."""
    count = max(1, sinogram.shape[-1] // 100)
    ends = (sinogram[..., :count].nanmean(-1), sinogram[..., -count:].nanmean(-1))
    peak = _quantile(sinogram, 0.99)
    return any(end.isfinite().any() and _quantile(end, 0.85) > _TRUNCATED * peak for end in ends)


def find_outliers(sinogram: Tensor, weights: Tensor) -> Tensor:
    """Zingers and faulty pixels, as a mask of the values to give weight zero.

    A zinger is one value far brighter than all its neighbours. A faulty pixel differs from both of
    its neighbours, far more than they do from each other, in nearly all views. A thin wire is
    neither, as it is dark and moves.
    """
    values = torch.where(weights > 0, sinogram, torch.nan)
    noise = estimate_noise(sinogram, weights) / weights.sqrt()
    least = torch.maximum(8 * noise, 0.03 * (_quantile(values, 0.99) - _quantile(values, 0.01)))
    beside = torch.stack([values.roll(shift, -1) for shift in (-2, -1, 1, 2)])
    low, high = beside.nan_to_num(torch.inf).amin(0), beside.nan_to_num(nan=-torch.inf).amax(0)
    margin = least + (high - low).abs()
    bright, dark = values < low - margin, values > high + margin
    before_and_after = torch.fmin(values.roll(1, 0), values.roll(-1, 0))
    zingers = bright & (values < before_and_after - least)
    faulty = (bright | dark).float().mean(0) > 0.6
    # A stuck pixel says the same in every view, though its neighbours do not.
    variation = values.diff(dim=0).abs().nanmedian(0).values
    around = torch.fmin(variation.roll(1, -1), variation.roll(-1, -1))
    return (zingers | faulty | (variation < 0.02 * around)) & (weights > 0)


def fill_gaps(sinogram: Tensor, weights: Tensor) -> Tensor:
    """Interpolate values of weight zero along the bins, for methods that take no weights."""
    if (valid := weights > 0).all():
        return sinogram
    bins = sinogram.shape[-1]
    index = torch.arange(bins, device=sinogram.device).expand_as(sinogram)
    left = torch.where(valid, index, -1).cummax(-1).values
    right = torch.where(valid, index, bins).flip(-1).cummin(-1).values.flip(-1)
    left, right = torch.where(left < 0, right, left), torch.where(right == bins, left, right)
    known = torch.where(valid, sinogram, 0)
    first, last = (known.gather(-1, side.clamp(0, bins - 1)) for side in (left, right))
    return first + (last - first) * (index - left) / (right - left).clamp(min=1)


def correct_beam_hardening(sinogram: Tensor, coefficients: Sequence[float]) -> Tensor:
    """c₁ p + c₂ p² + …, for line integrals p and `coefficients` (c₁, c₂, …).

    >>> tq.ct.correct_beam_hardening(torch.tensor([2.0]), [1, 0.25])
    tensor([3.])
    """
    corrected = torch.zeros_like(sinogram)
    for coefficient in reversed(coefficients):
        corrected = (corrected + coefficient) * sinogram
    return corrected
