"""The resolution of an image, from how far two halves of its scan agree.

This is Fourier ring correlation with the half-bit threshold of van Heel and Schatz (2005), "Fourier
shell correlation threshold criteria".
"""

import numpy as np
import scipy.ndimage
import scipy.signal

_TAPERED = 0.4  # This share of each side fades out, so that the borders have no spectrum.
_POOLED = 3  # So many rings are taken together, since a round object's spectrum has zeros.


def resolution(first: np.ndarray, second: np.ndarray) -> float:
    """The shortest period, in pixels, at which they agree. It is two if they agree at all periods.

    Both are images, or stacks of them along a first axis.
    """
    rows, columns = first.shape[-2:]
    taper = np.outer(*(scipy.signal.windows.tukey(n, _TAPERED) for n in (rows, columns)))
    one, other = (
        np.fft.fft2((each - each.mean()) * taper).reshape(-1, rows * columns)
        for each in (first, second)
    )
    side = min(rows, columns)
    frequencies = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.fftfreq(columns))
    rings = (side * frequencies).round().astype(int).ravel()

    def by_ring(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(rings, values.sum(0))[1 : side // 2 + 1]
        return _POOLED * scipy.ndimage.uniform_filter1d(sums, _POOLED, mode="constant")

    powers = by_ring(np.abs(one) ** 2) * by_ring(np.abs(other) ** 2)
    correlation = by_ring((one * other.conj()).real) / np.sqrt(powers + 1e-300)
    chance = by_ring(np.ones(one.shape)) ** -0.5
    excess = correlation - (0.2071 + 1.9102 * chance) / (1.2071 + 0.9102 * chance)
    if not len(below := np.flatnonzero(excess[1:] < 0)):
        return 2.0
    last = below[0]  # The last ring that is above the threshold, counted from zero.
    beyond = max(0.0, excess[last]) / (max(0.0, excess[last]) - excess[last + 1])
    return max(2.0, float(side / (last + 1 + beyond)))
