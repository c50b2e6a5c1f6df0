"""From what a detector records to line integrals and their weights.

Projections are `(views, bins)` or `(views, detector rows, bins)`. A value that cannot be trusted
gets weight zero, and then has no effect on anything.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ...naming import named
from ...tensors import takes_arrays
from ..sinograms import is_truncated, quantile
from ..step import Block, Step

Kind = Literal["auto", "counts", "integrals"]


_ENOUGH_VIEWS = 400
_KINDS = {"counts": "the data are counts", "integrals": "the data are already logarithms"}


@dataclass(frozen=True)
class Normalization(Step):
    kind: Kind = "auto"
    air_bins: int | None = None
    needs_geometry = False

    def estimate(self, sample: Block) -> Kind:
        return _kind(sample.sinogram, sample.scan.flat) if self.kind == "auto" else self.kind

    def apply(self, block: Block, found: Kind) -> None:
        block.sinogram, block.weights, notes = line_integrals(
            block.sinogram, block.scan.flat, block.scan.dark, kind=found, air_bins=self.air_bins
        )
        block.notes += [_KINDS[found]] * (self.kind == "auto") + notes


class LineIntegrals(NamedTuple):
    sinogram: Tensor
    weights: Tensor
    notes: list[str]


def _kind(projections: Tensor, flat: Tensor | None) -> Kind:
    """An object casts a shadow in counts, and stands out in line integrals."""
    if flat is not None:
        return "counts"
    values = projections[:: len(projections) // _ENOUGH_VIEWS + 1].float()
    values = torch.where(values.isfinite(), values, torch.nan).nanmedian(0).values
    bins = values.shape[-1]
    middle = values[..., bins // 4 : bins - bins // 4].nanmean()
    return "counts" if _edges(values, max(1, bins // 16)).nanmedian() > middle else "integrals"


@takes_arrays("projections", "flat", "dark", masked=torch.nan)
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
    if not (values[0].isfinite().any() or values.isfinite().any()):
        raise ValueError("the projections hold no finite value")
    if kind == "auto":
        kind = _kind(values, flat)
        notes.append(_KINDS[kind])
    if kind == "integrals":
        sinogram, weights = values, torch.ones_like(values)
    else:
        level = 0 if dark is None else dark.to(values)
        weights = (values - level).clamp(min=0)
        sinogram = -(weights / (1 if flat is None else flat.to(values) - level)).log()
        notes.append("weights follow the counts" + (", less the dark field" * (dark is not None)))
    sinogram = sinogram.nan_to_num(torch.nan, torch.nan, torch.nan)
    invalid = sinogram.isnan()
    if (count := int(invalid.count_nonzero())) == invalid.numel():
        raise ValueError(
            f"no count is above the dark field: check the flats and darks, or {named('kind')}"
        )
    if count:
        notes.append(f"{count} values are NaN, or no brighter than the dark: weight zero")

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
    weights = weights.masked_fill(invalid, 0) if count else weights
    mean = weights.sum() / (weights.numel() - count)
    return LineIntegrals(
        sinogram.masked_fill(invalid, 0) if count else sinogram, weights / mean, notes
    )


def _edges(values: Tensor, count: int) -> Tensor:
    if 2 * count > values.shape[-1]:
        raise ValueError(
            f"{count} + {count} bins of air do not fit a detector of {values.shape[-1]}"
        )
    return torch.cat([values[..., :count], values[..., -count:]], -1)


def _air(logarithms: Tensor) -> Tensor:
    """For each view, its median over the pixels that are among the brightest in most views."""
    flat = logarithms.flatten(1)
    usual = flat[:: len(flat) // _ENOUGH_VIEWS + 1].nanmedian(0).values
    in_air = usual <= quantile(usual, 0.03) + 0.05
    return flat[:, in_air].nanmedian(1).values.nan_to_num(0).view(-1, *[1] * (logarithms.ndim - 1))
