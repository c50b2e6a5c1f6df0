"""Slide profiles onto each other. They are the rows of an array."""

import numpy as np
import scipy.ndimage


def moved(profiles: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each profile, read so many samples further on. Its end values continue beyond it."""
    k = np.arange(profiles.shape[1])
    return np.stack(
        [np.interp(k + shift, k, each) for each, shift in zip(profiles, shifts, strict=True)]
    )


def spread(profiles: np.ndarray) -> float:
    """The rms difference of the profiles from their mean, apart from a constant for each."""
    centred = profiles - profiles.mean(1, keepdims=True)
    return float(centred.var(0).mean() ** 0.5)


def unexplained(profiles: np.ndarray) -> np.ndarray:
    """What is left of each profile after a fit of their mean, with a gain and an offset."""
    centred = profiles - profiles.mean(1, keepdims=True)
    mean = centred.mean(0)
    return centred - np.outer(centred @ mean / (mean @ mean + 1e-300), mean)


def displacements(profiles: np.ndarray) -> np.ndarray:
    """How far each profile is displaced from the others, with mean zero.

    Correlating their slopes gives whole samples, and a few Gauss-Newton steps give the rest.
    """
    length = profiles.shape[1]
    smooth = scipy.ndimage.gaussian_filter1d(profiles, 1, mode="nearest")
    spectra = np.fft.rfft(np.gradient(smooth, axis=1), 2 * length)
    lags = np.fft.fftfreq(2 * length, 1 / (2 * length))
    likeness = np.fft.irfft(spectra * spectra[len(spectra) // 2].conj())
    shifts = lags[np.where(np.abs(lags) <= length / 3, likeness, -np.inf).argmax(1)]
    for _ in range(6):
        aligned = moved(smooth, shifts := shifts - shifts.mean())
        slope = np.gradient(aligned.mean(0))
        slope -= slope.mean()
        shifts -= (unexplained(aligned) @ slope / (slope @ slope + 1e-300)).clip(-1, 1)
    return shifts - shifts.mean()
