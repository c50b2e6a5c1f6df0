"""Rays at the detector's largest value, which says only that they were at least so bright."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from ...naming import named
from ..scan import is_from_file
from ..sinograms import quantile
from ..step import Block, Step

_FEWEST = 8  # Fewer equal values are no pile, and fewer pixels no pattern.
_PILED = 3  # A ceiling holds so many times the rays of the next value below it.
_NEAR = 0.97  # If a detector saturates, other rays come within this share of its ceiling.
_WIDE = 0.15  # The gaps between modules cover less than this share of a detector.
_HARMLESS = 0.005  # A smaller share of clipped rays does not show in the image.
_ROUNDING = 1e-6  # The mean of equal values may differ from them by this share.


class Ceiling(NamedTuple):
    """The largest value of a scan, which many of its rays share.

    Attributes:
        top: That value.
        lowest: Values from this one up count as the ceiling.
        is_mark: Whether it marks pixels that measured nothing. If not, the light reached it.
    """

    top: float
    lowest: float
    is_mark: bool


@dataclass(frozen=True)
class Saturation(Step):
    """Take clipped rays for air, and warn of them. The method is our own.

    Those beside a shadow may have crossed the object's rim, so they get weight zero. If the flats
    are clipped too, the rest of the shadow is too faint by an amount that the views do not show.
    """

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        if not sample.facts.weights_are_counts:
            return None
        some = sample.spread()
        counts = _counts(some).masked_fill(some.weights <= 0, torch.nan)
        flat = (
            None if is_from_file(sample.scan, "white_level") else some.flat
        )  # It is no measurement.
        flat = None if flat is None else flat.masked_fill(~some.weights.any(0), torch.nan)
        if (ceiling := find_ceiling(counts, flat)) is None or ceiling.is_mark:
            return None
        clipped = counts >= ceiling.lowest
        of_flat = 0.0 if flat is None else float(is_at(flat, ceiling).float().mean())
        if max(share := float(clipped.float().mean()), of_flat) < _HARMLESS:
            return None
        # Views that had more light than the flats show air below zero. `Air` then lifts it.
        air = min(0.0, float(quantile(some.sinogram[clipped], 0.5))) if share else 0.0
        shares = {"share": share, "of_flat": of_flat}
        return {"ceiling": ceiling.lowest, "top": ceiling.top, "air": air, **shares}

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None:
            return
        clipped = (_counts(block) >= found["ceiling"]) & (block.weights > 0)
        reach = 1 + clipped.shape[2] // 128
        measured = (~clipped & (block.weights > 0)).to(block.weights)
        is_rim = clipped & (max_pool1d(measured, 2 * reach + 1, 1, reach) > 0)
        block.sinogram = block.sinogram.masked_fill(clipped, found["air"])
        block.weights = block.weights.masked_fill(is_rim, 0)
        block.facts.misfit_is_explained = True
        of_flat = f", and {found['of_flat']:.0%} of the flat field" * (found["of_flat"] > 0.005)
        block.warnings.append(
            f"the detector is saturated at {found['top']:.6g}, in {found['share']:.0%} of the "
            f"rays{of_flat}. Those rays are taken as air, so thin parts may be lost and values be "
            f"too low: scan again with a shorter exposure, or give {named('flats')} that are not "
            "clipped, scaled to the views' dose"
        )


def is_full_scale(value: float) -> bool:
    """Whether a converter or an integer type ends at that value, as at 4095, 65520 or 2³² − 1."""
    if not 255 <= value < math.inf:
        return False
    missing = 2 ** round(math.log2(value)) - value
    return value > 2**30 or (missing in (1, 2, 4, 16) and missing < value / 250)


def is_at(values: Tensor, ceiling: Ceiling) -> Tensor:
    """Which values are at the ceiling. A flat that was measured otherwise may lie above it."""
    return (values >= ceiling.lowest) & (values / (1 + _ROUNDING) <= ceiling.top)


def find_ceiling(views: Tensor, flat: Tensor | None) -> Ceiling | None:
    """The value at which the views pile up, or else the flat field; `None` if there is none.

    Noise spreads the brightest rays, so no object makes such a pile. Air in a simulation without
    noise does. So the value must be a converter's full scale, or the flat field be uneven.
    """
    for values in [views] if flat is None else [views, flat[None]]:
        top = float(values.nan_to_num(0, 0, 0).max())
        is_full = is_full_scale(round(top, 1))
        # Some detectors have two marks, which are −1 and −2 without their signs.
        lowest = top * (1 - _ROUNDING) - (is_full and top > 2**15)
        at = values >= lowest
        is_uneven = flat is not None and bool(((flat - flat.nanmedian()).abs() > top / 100).any())
        if not (is_full or (is_uneven and int(at.any(0).sum()) >= _FEWEST)):
            continue
        below = float(values.masked_fill(at, 0).nan_to_num(0, 0, 0).max())
        is_piled = int(at.sum()) >= _PILED * int((values == below).sum()) or below < _NEAR * top
        if not is_piled or (below >= _NEAR * top and int(at.sum()) < _FEWEST):
            continue
        is_reached = below >= _NEAR * top
        rows = (views < lowest).any(2).any(0)  # A gap may take whole rows, however few a block has.
        if flat is None:
            is_reached |= float(at[:, rows].float().mean()) > _WIDE
        else:
            is_reached |= float((flat[rows] >= _NEAR * top).float().mean()) > 2 * _WIDE
        if is_reached or is_full:
            return Ceiling(top, lowest, not is_reached or top > 2**30)
    return None


def _counts(block: Block) -> Tensor:
    """The block's values as they were measured, with its views in their present order."""
    measured = block.scan.projections.to(block.sinogram)
    return measured.reshape(len(measured), *block.sinogram.shape[1:])[block.order]
