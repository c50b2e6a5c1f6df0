"""Which materials an image holds, and what each of its pixels is made of.

A pixel's composition follows from its grey value, as in De Man et al. (2001), "An iterative
maximum-likelihood polychromatic algorithm for CT". Its amount of matter stays free.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
import torch
from torch import Tensor

MOST_MATERIALS = 3
_PURE = 1.15  # Within this factor of its level, a pixel holds one material alone.
_AIR = 0.25  # Under this share of the lightest material's level, it holds nothing.
_APART = 1.6  # Levels that are closer than this factor count as one material.
_FLAT = 0.3  # Inside a material, neighbouring pixels differ by under this share.
_FAINTEST = 0.005  # No material has under this share of the densest pixel's attenuation.
_STEP, _SMOOTHED = 0.02, 5  # The histogram's bins, in the logarithm; and its blur, in bins.
_MARGIN = 2  # A material's core lies so many pixels from its edge.


class Composition(NamedTuple):
    """An object's materials, from the lightest to the densest.

    Attributes:
        levels: Their attenuations in the open beam.
        absorptions: The photoelectric share of each.
        host: The index of the one that fills the most room.
    """

    levels: Sequence[float]
    absorptions: Sequence[float]
    host: int

    @property
    def contrast(self) -> float:
        """How many times denser than the host the densest material is."""
        return self.levels[-1] / self.levels[self.host]

    def matter(self, image: Tensor) -> Tensor:
        """The image without the noise of its air."""
        return _from(image, self.levels, 0)

    def photoelectric(self, image: Tensor) -> Tensor:
        """The part of the image's attenuation that is absorption."""
        total = torch.zeros_like(image)
        for k, rise in enumerate(np.diff(self.absorptions, prepend=0).tolist()):
            total.add_(_from(image, self.levels, k), alpha=rise)
        return total


def by_material(image: Tensor, levels: Sequence[float]) -> Tensor:
    """The attenuation that each material has in each pixel, along a new first axis."""
    denser = [_from(image, levels, k) for k in range(len(levels))]
    return -torch.stack([*denser, torch.zeros_like(image)]).diff(dim=0)


def _from(image: Tensor, levels: Sequence[float], k: int) -> Tensor:
    """The attenuation of material k and those denser. Between two levels, a pixel is a mixture."""
    pure = levels[k] / _PURE
    none = min(_PURE * levels[k - 1], pure / _PURE) if k else _AIR * levels[0]
    return (image - none).clamp_(min=0).mul_(pure / (pure - none)).clamp_(max=image.clamp(min=0))


def find_levels(image: np.ndarray, inside: np.ndarray, most: int) -> tuple[list[float], int]:
    """The grey values of at most so many materials, and the host's index. There may be none.

    They are the peaks in the histogram of the flat parts. Wires and grains have no flat part, and
    count if they are far denser than the rest.
    """
    calm, top = scipy.ndimage.median_filter(image, 5), image[inside].max()
    is_flat = scipy.ndimage.morphological_gradient(calm, 3) < _FLAT * calm
    if not top > 0 or not len(values := calm[inside & is_flat & (calm > _FAINTEST * top)]):
        return [], 0
    edges = np.arange(np.log(_FAINTEST * top) - 0.5, np.log(top) + 0.5, _STEP)
    counts = np.histogram(np.log(values), edges)[0].astype(float)
    density = scipy.ndimage.gaussian_filter1d(counts, _SMOOTHED)
    peaks = scipy.signal.find_peaks(density, distance=np.log(_APART) / _STEP)[0]
    found, areas = np.exp(edges[peaks] + _STEP / 2), density[peaks] * _SMOOTHED * (2 * np.pi) ** 0.5
    # Scatter can give the air a faint level over a wide area, but that has little mass.
    main = np.argmax(areas * (areas * found > 0.03 * (areas * found).max()))
    host = found[main]
    is_lighter = (areas > max(20, 0.01 * areas[main])) & (found > 0.08 * host)
    levels = found[(found == host) | is_lighter | ((found > host) & (areas > 3))].tolist()
    if len(dense := image[inside & (image > 1.1 * _APART * levels[-1])]) > 2:
        levels.append(float(np.quantile(dense, 0.9)))
    while len(levels) > most:  # Of the closest two, the host or the densest of all is kept.
        k = int(np.diff(np.log(levels)).argmin())
        keeps_upper = levels[k + 1] == host or (k + 2 == len(levels) and levels[k] != host)
        del levels[k if keeps_upper else k + 1]
    return levels, levels.index(host)


def cores(image: np.ndarray, levels: Sequence[float], host: int) -> np.ndarray:
    """Label the pixels that are clear of any edge: 0 for air, k + 1 for material k, or else −1."""
    values = np.array(levels)
    nearest = np.digitize(image, [0.4 * values[0], *np.sqrt(values[1:] * values[:-1])])
    labels = np.full(image.shape, -1)
    for label, level in enumerate([-np.inf, *levels]):
        own = (nearest == label) & (image > 0.6 * level)
        margin = _MARGIN - (label > host + 1)  # Dense parts are often small.
        labels[scipy.ndimage.binary_erosion(own, iterations=margin)] = label
    return labels
