"""Find the axis of half a turn, where the mirror image of the first views must continue the last.

Broad detail changes slowly, so many views tell of it, and fine detail may be lost from one view to
the next. The scan itself shows how long each frequency persists. Weighted by that, the correlation
across the seam is the likelihood of the axis, as in Knapp and Carter (1976), "The generalized
correlation method for estimation of time delay".
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from ..corrections.stripes import stripes_of
from .opposites import mirrored_bins

FEWEST_VIEWS = 32  # Fewer do not show how long detail persists.
MOST_MISSING = 8  # Little detail lasts across a gap of more views.
_PER_MISSING = 0.7  # What moves one way during the gap may shift the axis by so many bins a view.
_VIEWS = 4  # So many views on each side of the seam are compared.
_NEAR = 4  # One part in so many of the scan, at each end, shows how long detail persists.
_TAPER, _SMOOTHED = 0.2, 0.04  # Shares of the detector that fade out, and of the spectrum averaged.
_RIDGE = 0.002  # No view is taken to predict the next to under this share of its power.
_FINER = 32  # The likelihood is found at so many places in a bin.
_USUAL, _FARTHEST = 0.05, 0.3  # An axis is usually this share from the middle, and at most that.
_SHOWN = 9  # Noise alone gives a log-likelihood of up to about this.
_PEAKS = 0.7  # A periodic object gives several peaks. Those over this share are all looked at.


class Estimate(NamedTuple):
    """The bin that the axis falls on, and its standard error."""

    bin: float
    error: float = 0.0


def axis_at_seam(lines: np.ndarray, missing: int = 0) -> Estimate | None:
    """The axis of `(views, bins)` in even steps, or `None` if they do not show it.

    With so many more views as are `missing`, they would cover 180°.
    """
    bins, count = lines.shape[1], max(2 * _VIEWS + missing + 2, len(lines) // _NEAR)
    ends = np.stack([lines[-count:], lines[:count]]) - stripes_of(lines)
    if not (slopes := np.diff([ends[0], ends[1, :, ::-1]])).any():
        return None
    likelihood, offsets = _log_likelihood(slopes, missing), np.fft.fftfreq(_FINER * bins, 1 / bins)
    likelihood -= 2 * np.log1p((offsets / (_USUAL * bins)) ** 2)
    likelihood[np.abs(offsets) > _FARTHEST * bins] = -np.inf
    axes, top = (bins - 1) / 2 + offsets, likelihood.max()
    if top < _SHOWN:
        return None
    is_peak = (likelihood >= np.roll(likelihood, 1)) & (likelihood >= np.roll(likelihood, -1))
    last, first = scipy.ndimage.gaussian_filter1d(
        [ends[0, -2:].mean(0), ends[1, :2].mean(0)], 1, mode="nearest"
    )

    def mismatch(axis: float) -> float:
        some = mirrored_bins(bins, axis)
        return float(np.var(first[some] - np.interp(2 * axis - some, np.arange(bins), last)))

    axis = min(axes[is_peak & (likelihood >= _PEAKS * top)], key=mismatch)
    chances = np.exp(likelihood - top)
    spread = np.average((axes - axes[likelihood.argmax()]) ** 2, weights=chances)
    return Estimate(float(axis), float(np.sqrt(spread + (_PER_MISSING * missing) ** 2)))


def _log_likelihood(slopes: np.ndarray, missing: int) -> np.ndarray:
    """That of each offset of the axis from the middle, in the order of an FFT's frequencies.

    `slopes` are `(the last views | the mirrored first, views, bins − 1)`.
    """
    bins = slopes.shape[2] + 1
    taper = scipy.signal.windows.tukey(bins - 1, _TAPER)
    spectra = np.fft.rfft((slopes - (slopes @ taper / taper.sum())[..., None]) * taper, 2 * bins)
    # For each frequency and view, the real and the imaginary parts at both ends.
    parts = np.ascontiguousarray(spectra.T).view(spectra.real.dtype)
    count = parts.shape[1] + 1 - (2 * _VIEWS + missing)
    firsts = np.r_[:_VIEWS, _VIEWS + missing : 2 * _VIEWS + missing]
    runs = [parts[:, k : k + count].reshape(bins + 1, -1) for k in firsts]
    products = [[np.einsum("fk,fk->f", a, b) for a in runs] for b in runs]
    covariance = np.transpose(products) / (2 * count)
    covariance = scipy.ndimage.gaussian_filter1d(covariance, _SMOOTHED * bins, axis=0)
    covariance += np.eye(2 * _VIEWS) * (_RIDGE * covariance[:, :1, :1] + 1e-6 * covariance.max())
    across = np.linalg.inv(covariance)[:, :_VIEWS, _VIEWS:]
    cross = np.einsum("af,fab,bf->f", spectra[0, -_VIEWS:], across, spectra[1, :_VIEWS].conj())
    return -np.fft.irfft(cross, _FINER * bins) * (_FINER * bins / 2)
