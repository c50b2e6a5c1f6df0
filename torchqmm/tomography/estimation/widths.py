"""Measure a scan's blur: the scintillator's from the noise, and all of it from the edges."""

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.special
from torch import Tensor

from ..fbp import fbp
from ..physics.blurring import gaussian_response
from ..small_slice import SmallSlice

_SEGMENT = 32  # Spectra are taken of so many bins at a time.
_ORDER = 4  # So high a difference between views leaves little of the object.
_QUIET = 0.25  # The share of the segments that are used.
_MOST_LINES = 1024
# Whitening raises no frequency by more than this floor allows, since other errors rise with it.
_LEAST_FLOOR = 0.01
_WIDEST = 4.0  # No wider blur is looked for.
_SCALE, _REACH = 2.0, 7  # Edges are found at this scale, and followed so many pixels to each side.
_STRONG, _FEWEST = 0.8, 30  # They have this share of the strongest one's slope; so many are needed.
_OWN_VARIANCE = 0.25  # The bins' width and FBP's interpolation give every edge this much.


def blur_of_noise(sinogram: Tensor, weights: Tensor) -> tuple[float, float] | None:
    """The width and the floor of `Blurs` that fit the noise's spectrum along the bins.

    The noise is what differs from view to view, in the parts of the detector where least does.
    """
    if len(sinogram) < 4 * _ORDER or sinogram.shape[2] < _SEGMENT:
        return None
    rows = slice(None, None, sinogram[..., 0].numel() // _MOST_LINES + 1)
    values, known = (each[:, rows].detach().cpu().double().numpy() for each in (sinogram, weights))
    near = np.lib.stride_tricks.sliding_window_view(known, _ORDER + 1, 0)
    roots = scipy.ndimage.uniform_filter1d(near.mean(-1), 5) ** 0.5
    noise = np.where(near.min(-1) > 0, np.diff(values, _ORDER, 0) * roots, np.nan)
    segments = np.lib.stride_tricks.sliding_window_view(noise, _SEGMENT, 2)[:, :, :: _SEGMENT // 4]
    powers = np.abs(np.fft.rfft(segments * np.hanning(_SEGMENT + 2)[1:-1])[..., 2:]) ** 2
    is_whole = powers[..., :1] > 0  # Not so at a gap, nor where the air was clipped.
    counts = is_whole.sum((0, 1))
    spectra = (np.where(is_whole, powers, 0).sum((0, 1)) / counts.clip(1))[
        counts[:, 0] > 2 * _ORDER
    ]
    if not len(spectra):
        return None
    totals = spectra.sum(1)
    logarithms = np.log(spectra[totals <= np.quantile(totals, _QUIET)].mean(0) + 1e-300)
    frequencies = np.fft.rfftfreq(_SEGMENT)[2:]

    def misfit(pair: tuple[float, float]) -> float:
        return float(
            np.var(logarithms - np.log(gaussian_response(pair[0], frequencies) ** 2 + pair[1]))
        )

    sigmas, floors = [0, *np.arange(0.3, _WIDEST, 0.02)], np.geomspace(1e-4, 0.3, 12)
    # A blur that is under its floor at all these frequencies would pass for white noise.
    lowest = {s: gaussian_response(s, frequencies[:1])[0] ** 2 for s in sigmas}
    pairs = ((s, f) for s in sigmas for f in floors if lowest[s] > f)
    sigma, floor = min(pairs, key=misfit)
    return float(sigma), max(float(floor), _LEAST_FLOOR)


def blur_of_edges(small: SmallSlice) -> float | None:
    """The Gaussian width, in the slice's pixels, of the median profile of its strongest edges."""
    image = fbp(small.projector, small.sinogram, pad=True).numpy()
    down, across = (
        scipy.ndimage.gaussian_filter(image, _SCALE, order) for order in ((1, 0), (0, 1))
    )
    slopes = np.hypot(down, across) * small.inside.numpy()
    strongest = np.partition(slopes.ravel(), -_FEWEST)[-_FEWEST]
    places = np.array(np.nonzero(slopes > _STRONG * strongest))
    if not places.size:
        return None
    normals = np.stack([down[*places], across[*places]]) / slopes[*places]

    def along(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        points = places[..., None] + normals[..., None] * steps
        return scipy.ndimage.map_coordinates(values, points, mode="nearest")

    before, at, after = along(slopes, np.arange(-1.0, 2)).T
    crests = (before - after) / (2 * (before - 2 * at + after)).clip(max=-1e-30)
    steps = np.arange(-_REACH, _REACH + 0.1, 0.25)
    profiles = along(image, crests.clip(-1, 1)[:, None] + steps)[np.abs(crests) <= 0.5]
    if len(profiles) < _FEWEST / 2:
        return None
    profile = np.median(profiles, 0)

    def misfit(guess: np.ndarray) -> np.ndarray:
        """Each side may slope, as it does where the beam hardens."""
        rise = scipy.special.ndtr((steps - guess[1]) / guess[0])
        terms = np.stack([rise, 1 - rise, rise * steps, (1 - rise) * steps], 1)
        return (terms @ np.linalg.lstsq(terms, profile, rcond=None)[0] - profile) / np.ptp(profile)

    fit = scipy.optimize.least_squares(misfit, [1, 0], bounds=([0.2, -1], [_WIDEST, 1]))
    if fit.fun.std() > 0.03 or fit.x[0] > 0.95 * _WIDEST:  # It is no step: perhaps a thin wall.
        return None
    return max(0.0, float(fit.x[0]) ** 2 - _OWN_VARIANCE) ** 0.5
