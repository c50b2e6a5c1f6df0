"""Weights for data that are given as logarithms, from how their noise grows with the shadow.

A line integral p of counted photons has a variance proportional to exp(p). A file may hold p in any
unit, or hold a signal that is no logarithm at all, as an electron microscope's dark field is. So
the rate is measured, and weights are given only if the noise follows that law. The test is our own.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..sinograms import quantile

_LEVELS, _FEWEST = 12, 40  # The noise is measured at so many levels, each with so many rays.
_UNEQUAL = math.log(20)  # Variances that differ by less do as well with equal weights.
_NATURAL = 0.55, 2.0  # A rate between these is taken to be one, as for natural logarithms.
_BEYOND_TEXTURE = math.log(300)  # At another rate they must differ so much. A foam fakes less.
_STILL_GROWING = 0.4  # And the levels above the lowest must show this share of the rate.
_DEEPEST = 14  # No ray is weighted less than one of exp(−14) of the light.


def find_fading(sinogram: Tensor, weights: Tensor) -> dict[str, float] | None:
    """The arguments of `weights_of`, or `None` if the noise does not grow enough to need them."""
    if min(len(sinogram), sinogram.shape[2]) < 8:
        return None
    values = sinogram.masked_fill(weights <= 0, torch.nan)
    # Differences both ways take out stripes and most of the object.
    noise = values.diff(dim=0).diff(n=2).abs()
    levels = avg_pool1d(values[1:] + values[:-1], 3, 1) / 2
    known = noise > 0
    if int(known.sum()) < _LEVELS * _FEWEST:
        return None
    noise, levels = noise[known], levels[known]
    air, peak = (float(quantile(levels, share)) for share in (0.01, 0.999))
    places = ((levels - air) / (peak - air + 1e-30) * _LEVELS).floor()
    groups = [own for k in range(_LEVELS) if int((own := places == k).sum()) >= _FEWEST]
    if len(groups) < 4:
        return None
    level, size = np.array([[float(v[own].median()) for own in groups] for v in (levels, noise)])
    # Edges add to the noise of some levels, so the rate is among the lowest that they show.
    rates = 2 * np.log(size[1:] / size[0]) / (level[1:] - level[0])
    rate = np.percentile(rates, 20)
    if not rate * np.ptp(level) > _UNEQUAL:
        return None
    if peak - air > _UNEQUAL and _NATURAL[0] < rate < _NATURAL[1]:
        rate = 1.0
    else:
        # The noise of a signal that is itself a count rises steeply from nothing, and levels off.
        upper = 2 * np.polyfit(level[1:], np.log(size[1:]), 1)[0]
        if rate * np.ptp(level) < _BEYOND_TEXTURE or upper < _STILL_GROWING * rate:
            return None
    mean = weights_of(values, rate, air, 1).nanmean()
    return {"rate": float(rate), "air": air, "mean": float(mean)}


def weights_of(sinogram: Tensor, rate: float, air: float, mean: float) -> Tensor:
    """The share of the light that each ray kept, over the `mean` of those shares."""
    return (sinogram - air).mul_(-rate).clamp_(-_DEEPEST, 0).exp_().div_(mean)
