"""Slide profiles onto each other. They are the rows of an array."""

import math

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg

from ..scan_geometry import ScanGeometry

_SLID = 0.1  # Views jitter if sliding them explains this share of their differences.
_RIDGE = (
    0.003  # Shifts whose second differences have under this share of their power are not found.
)


def moved(profiles: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each profile, read so many samples further on. Its end values continue beyond it."""
    k = np.arange(profiles.shape[1])
    return np.stack(
        [np.interp(k + shift, k, each) for each, shift in zip(profiles, shifts, strict=True)]
    )


def rectified(views: np.ndarray, geometry: ScanGeometry) -> np.ndarray:
    """The views as a detector would have seen them that is neither displaced nor slanted."""
    if np.ndim(geometry.shifts):
        views = moved(views, np.asarray(geometry.shifts))
    if not (geometry.slant and (focal := geometry.focal_length)):
        return views
    k = np.arange(views.shape[1])
    square = k - geometry.axis
    slanted = (
        square * focal / (focal * math.cos(geometry.slant) - square * math.sin(geometry.slant))
    )
    return np.stack([np.interp(geometry.axis + slanted, k, each) for each in views])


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


def jitter(views: np.ndarray) -> np.ndarray | None:
    """How far each view is displaced from those beside it; `None` unless they clearly are.

    A view differs from the mean of its neighbours by its slope times the second difference of the
    shifts. A turning object does not look like that, however wide it is.
    """
    shifts, count = np.zeros(len(views)), len(views)
    second = scipy.sparse.diags_array([0.5, -1, 0.5], offsets=[0, 1, 2], shape=(count - 2, count))
    normal = (second.T @ second + _RIDGE * scipy.sparse.eye_array(count)).tocsc()
    for done in range(4):
        aligned = moved(views, shifts)
        apart = second @ aligned
        slopes = np.gradient(aligned[1:-1] + apart / 2, axis=1)
        slopes -= slopes.mean(1, keepdims=True)
        steepness = (slopes**2).mean(1) + 1e-300
        moves = -(apart * slopes).mean(1) / steepness
        if not done and np.median(moves**2 * steepness / (apart.var(1) + 1e-300)) < _SLID:
            return None
        shifts = scipy.sparse.linalg.spsolve(normal, second.T @ (moves + second @ shifts))
    return shifts
