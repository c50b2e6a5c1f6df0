"""Cut an image into cells of one material each, in which its evenness is judged."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
from scipy.ndimage import gaussian_filter

from ..physics.composition import Composition, cores, find_levels

_CELL, _FEWEST_CELLS = 8, 6  # The side of a cell, in pixels; and how many the host must have.
_AIR_WEIGHT = 0.3  # A cell of air counts so much, beside one of a material.


class Cells(NamedTuple):
    """An image's materials, and the cells in which they are judged.

    Attributes:
        pixels: The labels of `cores`.
        means: The matrix that takes an image to its mean in each cell.
        labels: The label of each cell.
        weights: How much each cell counts.
    """

    levels: list[float]
    host: int
    pixels: np.ndarray
    means: scipy.sparse.csr_array
    labels: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls, image: np.ndarray, inside: np.ndarray, most: int, known: Composition | None
    ) -> Self | None:
        """The cells of at most so many materials; `None` if the host has too few."""
        smooth, side = gaussian_filter(image, 0.7), len(image)
        levels, host = find_levels(smooth, inside, most)
        if known and not (levels and levels[host] < 3 * known.levels[known.host]):
            levels, host = sorted(known.levels), known.host  # Streaks now hide the host.
        if not levels:
            return None
        pixels = cores(smooth, levels, host)
        y, x = np.nonzero(inside & (pixels >= 0))
        keys = (y // _CELL * side + x // _CELL) * (kinds := len(levels) + 1) + pixels[y, x]
        keys, cell, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        if np.count_nonzero((labels := keys % kinds) == host + 1) < _FEWEST_CELLS:
            return None
        means = scipy.sparse.csr_array(
            (1 / sizes[cell], (cell, y * side + x)), shape=(len(keys), side**2)
        )
        weights = sizes / _CELL**2 * np.where(labels, 1, _AIR_WEIGHT)
        return cls(levels, host, pixels, means, labels, weights)

    @property
    def in_host(self) -> np.ndarray:
        return self.labels == self.host + 1

    def unevenness(self, image: np.ndarray) -> float:
        """The standard deviation of the host's cells in that image, over their mean."""
        means, weights = (self.means @ image.ravel())[self.in_host], self.weights[self.in_host]
        level = np.average(means, weights=weights)
        return float(np.average((means - level) ** 2, weights=weights) ** 0.5 / abs(level))

    def quadratics(self) -> np.ndarray:
        """Five functions of the place in the host, of mean zero and about unit range."""
        places = (self.means @ np.indices(self.pixels.shape).reshape(2, -1).T).T
        own = places[:, self.in_host]
        y, x = (places - own.mean(1, keepdims=True)) / (2 * own.std(1, keepdims=True) + 1)
        terms = np.stack([x, y, x * x, y * y, x * y], 1)
        return (terms - terms[self.in_host].mean(0)) * self.in_host[:, None]

    def denoised(self, image: np.ndarray) -> np.ndarray:
        """The image with each core smoothed by itself."""
        smooth = gaussian_filter(image, 0.5) * (self.pixels != 0)
        for label in range(1, len(self.levels) + 1):
            own = self.pixels == label
            smooth[own] = gaussian_filter(image * own, 3)[own] / gaussian_filter(1.0 * own, 3)[own]
        return smooth
