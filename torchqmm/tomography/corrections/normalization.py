"""Turn what a detector records into line integrals and their weights.

Projections are `(views, bins)` or `(views, detector rows, bins)`. A value that cannot be trusted
gets weight zero, and then has no effect on anything.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...naming import named
from ...tensors import takes_arrays
from ..options import option
from ..scan import Scan
from ..sinograms import is_truncated, outermost_edges, quantile, sample_of
from ..step import Block, Step
from .fading import find_fading, weights_of

Kind = Literal["auto", "counts", "integrals"]


_ENOUGH_VIEWS = 400  # So many views give a steady median.
_FEW_VIEWS = 16  # So many do for what is the same in all of them.
NO_LOGARITHM = 20  # No line integral is this large, unless it has been scaled.
_BRIGHTEST, _AS_BRIGHT = 0.03, 0.05  # Air is this share of the pixels, and any within 5 % of them.
_KINDS = {"counts": "the data are counts", "integrals": "the data are already logarithms"}


@dataclass(frozen=True)
class Normalization(Step):
    """Correct by the flat and dark fields, and take the logarithm.

    The weights are the counts, as in Sauer and Bouman (1993), "A local update strategy for
    iterative reconstruction from projections". Logarithms get the same, if their noise shows it.
    """

    kind: Kind = option("auto", "counts or integrals; default: as they look", "NAME", table="scan")
    air_bins: int | None = option(
        None, "how many bins at each end see only air; 0 leaves the level alone", "N", ge=0
    )
    needs_geometry = False

    def estimate(self, sample: Block) -> dict[str, Any]:
        kind, some = kind_of(self.kind, sample.scan, sample.sinogram), sample.spread()
        (lines, weights, _), scale = _normalized(
            some.sinogram, some.scan.flat, some.scan.dark, kind, self.air_bins
        )
        found: dict[str, Any] = {"kind": kind, "scale": scale if sample.detector.banded else None}
        if sample.detector.wanted not in (None, sample.detector.whole):
            found["mean"] = float(scale["mean"])  # So that a weight means the same in every slab.
        return found | {"fading": find_fading(lines, weights) if kind == "integrals" else None}

    def apply(self, block: Block, found: Any) -> None:
        # An older plan may hold only the kind.
        found = found if isinstance(found, dict) else {"kind": found, "scale": None}
        kind, scan, scale = found["kind"], block.scan, found["scale"]
        is_lit = block.sinogram > block.dark if kind == "counts" else block.sinogram.isfinite()
        if scale is None and not is_lit.any():  # It lies in a gap, or behind a slit.
            scale = {"air": None, "notes": [], "mean": 1.0}
        (block.sinogram, block.weights, notes), scale = _normalized(
            block.sinogram, scan.flat, scan.dark, kind, self.air_bins, scale
        )
        if "mean" in found:
            block.weights *= float(scale["mean"]) / found["mean"]
        if kind == "counts":
            block.facts.air_weight = _air_weight(block.sinogram, block.weights)
        block.notes += [_KINDS[kind]] * (self.kind == "auto") + notes
        block.facts.weights_are_counts = kind == "counts"
        if fading := found.get("fading"):
            block.weights = block.weights * weights_of(block.sinogram, **fading)
            block.facts.air_weight = 1 / fading["mean"]
            block.notes.append("the noise grows with the logarithms, so weights follow the light")


def _air_weight(sinogram: Tensor, counts: Tensor) -> float:
    """The usual weight that the rays would have without the object."""
    lines, weights = (v.detach()[:: len(v) // _FEW_VIEWS + 1] for v in (sinogram, counts))
    lit = sample_of(weights * lines.exp())
    return float(lit[lit > 0].median()) if (lit > 0).any() else 1.0


class LineIntegrals(NamedTuple):
    sinogram: Tensor
    weights: Tensor
    notes: list[str]


def kind_of(stated: Kind, scan: Scan, values: Tensor) -> Kind:
    """What the user says that the values are, or else the file, or else their looks."""
    said = [kind for kind in (stated, scan.kind) if kind is not None and kind != "auto"]
    return said[0] if said else find_kind(values, scan.flat)


def find_kind(projections: Tensor, flat: Tensor | None = None) -> Kind:
    """Tell counts, in which an object casts a shadow, from integrals, in which it stands out."""
    if flat is not None:
        return "counts"
    some = projections[:: len(projections) // _ENOUGH_VIEWS + 1].float()
    some = _without_dead_ends(some)
    values = torch.where(some.isfinite(), some, torch.nan).nanmedian(0).values
    bins = values.shape[-1]
    middle = values[..., bins // 4 : bins - bins // 4].nanmean()
    edges = _edges(values, max(1, bins // 16)).nanmedian()
    if edges > middle:
        return "counts"
    if not (middle > NO_LOGARITHM and edges > 0.02 * middle and bins >= 16):
        return "integrals"
    # A beam may be brightest in the middle. Values still fall where the object begins.
    lines = some.flatten(0, -2)
    lines = lines[:: len(lines) // _ENOUGH_VIEWS + 1].nan_to_num(float(middle), 0, 0)
    ways = outermost_edges(lines.cpu().numpy())[1]
    return "counts" if ways.sum() < -0.6 * np.count_nonzero(ways) else "integrals"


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
    values = projections if projections.dtype == torch.float64 else projections.float()
    return _normalized(values, flat, dark, kind, air_bins)[0]


def _normalized(
    values: Tensor,
    flat: Tensor | None,
    dark: Tensor | None,
    kind: Kind,
    air_bins: int | None,
    scale: dict[str, Any] | None = None,
) -> tuple[LineIntegrals, dict[str, Any]]:
    """The line integrals, and their `scale`: the air in each view, and the mean weight.

    The scale is found here, unless it is given so that all bands share one.
    """
    notes = []
    if scale is None and not (values[0].isfinite().any() or values.isfinite().any()):
        raise ValueError("the projections hold no finite value")
    if kind == "auto":
        kind = find_kind(values, flat)
        notes.append(_KINDS[kind])
    if kind == "integrals":
        sinogram, weights = values.clone(), torch.ones_like(values)
    else:
        level = 0 if dark is None else dark.to(values)
        weights = (values - level).clamp_(min=0)
        sinogram = (weights / (1 if flat is None else flat.to(values) - level)).log_().neg_()
        notes.append("weights follow the counts" + (", less the dark field" * (dark is not None)))
    invalid = sinogram.nan_to_num_(torch.nan, torch.nan, torch.nan).isnan()
    if (count := int(invalid.count_nonzero())) == invalid.numel() and scale is None:
        raise ValueError(
            f"no count is above the dark field: check the flats and darks, or {named('kind')}"
        )
    if count:
        notes.append(f"{count} values are NaN, or no brighter than the dark: weight zero")
        weights = weights.masked_fill(invalid, 0)
    if scale is None:
        air, said = _levels(sinogram, kind, flat is not None, air_bins)
        scale = {"air": air, "notes": said, "mean": weights.sum() / (weights.numel() - count)}
    if scale["air"] is not None:
        sinogram = sinogram - scale["air"].to(sinogram).view(-1, *[1] * (sinogram.ndim - 1))
    notes += scale["notes"]
    if kind == "counts" and flat is not None:
        notes.append("divided by the flat field")
    sinogram = sinogram.masked_fill_(invalid, 0) if count else sinogram
    return LineIntegrals(sinogram, weights / scale["mean"], notes), scale


def _levels(
    sinogram: Tensor, kind: Kind, flattened: bool, air_bins: int | None
) -> tuple[Tensor | None, list[str]]:
    """The level of air in each view, if that is to be subtracted, and a note on it."""
    if air_bins is None and kind == "counts" and not flattened:
        how = "no flat field: each view is normalized by its brightest pixels, taken as air"
        return _air(sinogram), [how]
    sinogram = _without_dead_ends(sinogram)
    if air_bins is None and kind == "integrals" and not is_truncated(sinogram):
        air_bins = max(1, sinogram.shape[-1] // 32)
    if not air_bins:
        return None, []
    how = f"the outer {air_bins} + {air_bins} bins of each view are taken as air"
    return _edges(sinogram, air_bins).flatten(1).nanmean(1).nan_to_num(0), [how]


def _without_dead_ends(values: Tensor) -> Tensor:
    """The values, less the bins at the detector's ends that have none."""
    some = values[:: len(values) // 16 + 1].isfinite().flatten(0, -2)
    live = some.any(0).nonzero()[:, 0]
    return values[..., int(live[0]) : int(live[-1]) + 1] if len(live) > 1 else values


def _edges(values: Tensor, count: int) -> Tensor:
    """So many bins from each end of the detector."""
    if 2 * count > values.shape[-1]:
        raise ValueError(
            f"{count} + {count} bins of air do not fit a detector of {values.shape[-1]}"
        )
    return torch.cat([values[..., :count], values[..., -count:]], -1)


def _air(logarithms: Tensor) -> Tensor:
    """For each view, its median over the pixels that are among the brightest in most views."""
    flat = logarithms.flatten(1)
    usual = flat[:: len(flat) // _ENOUGH_VIEWS + 1].nanmedian(0).values
    in_air = usual <= quantile(usual, _BRIGHTEST) + _AS_BRIGHT
    return flat[:, in_air].nanmedian(1).values.nan_to_num(0)
