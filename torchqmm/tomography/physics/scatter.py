"""Scatter, as a haze on the detector. It is smooth, so it is kept on a coarse grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_LEAST_PRIMARY = 0.05  # Where noise leaves less of the light than this share, it is eased off.


class Sampling(NamedTuple):
    """Which of a scan's views and detector rows the coarse grid has."""

    view_step: int
    first_row: int
    row_step: int

    def enlarged(self, coarse: Tensor, views: range, rows: Sequence[float], bins: int) -> Tensor:
        """Interpolate `(..., views, rows, bins)` onto those views and rows, with so many bins."""
        places = (
            torch.tensor(views, device="cpu") / self.view_step,
            (torch.tensor(rows, device="cpu") - self.first_row) / self.row_step,
            (torch.arange(bins, device="cpu") + 0.5) * coarse.shape[-1] / bins - 0.5,
        )
        for axis in (-2, -3, -1):
            last = coarse.shape[axis] - 1
            at = places[axis].to(coarse)
            below = at.floor().clamp(0, max(0, last - 1))
            # The bins' grid ends half a cell short of the detector's, so its slope is continued.
            share = (at - below).clamp(-0.5, 1.5) if axis == -1 else (at - below).clamp(0, 1)
            ends = (coarse.index_select(axis, k.long().clamp(max=last)) for k in (below, below + 1))
            coarse = next(ends).lerp_(next(ends), share.view(-1, *[1] * (-1 - axis)))
        return coarse


def at_ends(haze: Tensor) -> Tensor:
    """The haze at the detector's ends, in each of `(..., views, rows, bins)`."""
    return haze[..., [0, -1]].mean((-2, -1), keepdim=True)


def taken_for_air(ends: Tensor, shares: Sequence[float]) -> Tensor:
    """How much of the haze at the ends became a part of the open beam, when air was set to zero.

    That may have been done view by view, or once for all. There is a share for each way.
    """
    return float(shares[0]) * ends + float(shares[1]) * ends.mean()


def with_scatter(light: Tensor, haze: Tensor, in_air: Tensor) -> Tensor:
    """What is measured of that primary light. `in_air` is what was `taken_for_air`."""
    return (light + haze) / (1 + in_air)


def primary(light: Tensor, haze: Tensor, in_air: Tensor) -> Tensor:
    """The inverse of `with_scatter`, but always positive."""
    light = light * (1 + in_air)
    # This is r + √(r² + ε²) for the share r that the haze leaves, in a form that does not cancel.
    share = ((1 - haze / light) / _LEAST_PRIMARY).clamp_(min=-1e3).asinh_().exp_()
    return share.mul_(light).mul_(_LEAST_PRIMARY / (1 + math.hypot(1, _LEAST_PRIMARY)))
