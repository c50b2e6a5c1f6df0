"""Find the direction of the rotation axis in parallel views, whatever angles they were taken at.

As the object turns, each of its points moves across the axis and never along it. So all views have
the same profile along the axis, which is their common line, and in other directions they differ.
The idea is that of Liu et al., "A marker-free alignment method for electron tomography". The
measures and their limits are our own.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.optimize

VIEWS = 16  # Every pair of so many views is compared.
FEWEST_VIEWS, FEWEST_PIXELS = 6, 16  # Fewer views, or a shorter side, show no direction.
_BAND = 0.9, 2.2  # Detail between these widths of a Gaussian is compared, in pixels.
_HIGHEST = 0.3  # That leaves little beyond so many cycles per pixel.
_TAPER = 0.5  # This share of a frame's side fades out, so that things enter and leave it gently.
# A taper also bends the answer, so it is slight if the borders have under this share of the detail.
_BARE, _SLIGHT = 0.05, 0.1
_DIRECTIONS = 90  # So many are tried, before the best is refined.
_FINER = 8  # A profile gets so many samples for each frequency, so that it can be slid finely.
_ALIKE = 0.55  # The profiles of unrelated views seldom correlate better.
# By chance, profiles of n pixels may agree up to exp(_CHANCE / (n − _EDGE)) times better. One edge
# takes up about _EDGE pixels, and shows only its own direction.
_CHANCE, _EDGE = 24, 12
_LAYERED = 6  # Profiles with so many times the power of most directions' are those of layers.
_SLOPE = 0.45  # Layers that slope by up to so many radians can pass for a tilted axis.
_LEAST_GAIN = 0.85  # However long they are, a mismatch must fall under this share.


class Match(NamedTuple):
    """How well the views' profiles along one direction agree, each slid and scaled to fit best.

    Attributes:
        tilt: The direction, in radians, as `Scan.tilt` has it for square pixels.
        power: The power of what differs between two profiles, in the mean over all pairs.
        share: The same as a share of their own power, which is one less their correlation.
        length: How many pixels of a profile hold detail.
    """

    tilt: float
    power: float
    share: float
    length: float

    @property
    def mismatch(self) -> float:
        """The power alone would favour faint profiles, and the share alone strong ones."""
        return math.sqrt(self.power * self.share)

    def beats(self, other: "Match") -> bool:
        """Whether the profiles agree better than in the other direction, by more than chance.

        Both measures must say so. Along fibres or layers the profiles differ little, but only
        because they show nothing. Across a cylinder they are alike, but only because it is round.
        """
        limit = min(_LEAST_GAIN, math.exp(-_CHANCE / max(1, self.length - _EDGE)))
        return self.power < limit * other.power and self.share < limit * other.share


class CommonLine:
    """Compares the profiles of a few views, which are line integrals, `(views, rows, bins)`.

    Args:
        views: They are in the order of their angles.
        widths: For a slab that overfills the field, the cosine of each view's angle. The taper then
            narrows as the slab is foreshortened, and so keeps the same part of it in every view.
    """

    def __init__(self, views: np.ndarray, widths: np.ndarray | None = None) -> None:
        fine, broad = (
            scipy.ndimage.gaussian_filter(views, (0, width, width), mode="nearest")
            for width in _BAND
        )
        self._detail, self._widths = (fine - broad).astype(np.float32), widths
        power = (self._detail**2).mean(0)
        self._tapers = [
            _SLIGHT if border.mean() < _BARE * power.mean() and widths is None else _TAPER
            for border in (power[[0, 1, -2, -1]], power[:, [0, 1, -2, -1]])
        ]
        self._period = math.hypot(*views.shape[1:])
        self._frequencies = 2 * math.pi * np.arange(_HIGHEST * self._period) / self._period

    def _tapered(self, tilt: float) -> np.ndarray:
        """The views' detail, faded out towards the frame."""
        _, rows, bins = self._detail.shape
        y, x = (np.arange(n, dtype=np.float32) - (n - 1) / 2 for n in (rows, bins))
        y = y[:, None]
        if self._widths is not None:  # Where each point lies when the slab faces the beam.
            cos, sin = math.cos(tilt), math.sin(tilt)
            further = (1 / self._widths - 1).astype(np.float32)[:, None, None] * (x * cos - y * sin)
            y, x = y - further * sin, x + further * cos
        down, across = (
            ((1 - 2 / size * abs(place)) / taper).clip(0, 1)
            for place, size, taper in zip((y, x), (rows, bins), self._tapers, strict=True)
        )
        return self._detail * (np.sin(math.pi / 2 * down) * np.sin(math.pi / 2 * across)) ** 2

    def along(self, tilt: float) -> Match:
        """Compare the profiles in that direction. Each is a line of its view's spectrum."""
        _, rows, bins = self._detail.shape
        down = np.exp(1j * math.cos(tilt) * np.outer(np.arange(rows), self._frequencies))
        across = np.exp(1j * math.sin(tilt) * np.outer(np.arange(bins), self._frequencies))
        waves = across.astype(np.complex64).view(np.float32)
        partly = (self._tapered(tilt) @ waves).view(np.complex64)
        # The taper brings back the lowest frequencies, which show only the frame.
        spectra = (partly * down).sum(1) * -np.expm1(-((_BAND[1] * self._frequencies) ** 2))
        first, second = np.triu_indices(len(spectra), 1)
        count = scipy.fft.next_fast_len(_FINER * len(self._frequencies), real=True)
        sliding = scipy.fft.irfft(spectra[first] * spectra[second].conj(), count) * count / 2
        around = sliding.argmax(1)[:, None] + np.array([-1, 0, 1])
        before, peak, after = np.take_along_axis(sliding, around % count, 1).T
        shared = peak + (after - before) ** 2 / (8 * (2 * peak - before - after) + 1e-300)
        norms = np.linalg.norm(spectra, axis=1)
        power = norms[first] * norms[second] + 1e-100
        left = (power - shared).clip(1e-9 * power)
        envelope = np.abs(scipy.fft.ifft(spectra, count)) ** 2 + 1e-100
        length = np.median(envelope.mean(1) ** 2 / (envelope**2).mean(1)) * self._period
        # Views that lie far apart have less in common, if the object is wider than the field.
        means = np.average([left, left / power], 1, 1 / (second - first))
        return Match(tilt, float(means[0]), float(means[1]), 2 * float(length))

    @cached_property
    def _tried(self) -> list[Match]:
        return [self.along(math.pi * k / _DIRECTIONS) for k in range(_DIRECTIONS)]

    @cached_property
    def best(self) -> Match | None:
        """The direction that agrees best, or `None` if in none the profiles share any detail."""
        step, tried = math.pi / _DIRECTIONS, self._tried
        valleys = [
            each
            for k, each in enumerate(tried)
            if each.share < 1 - _ALIKE
            and each.mismatch <= min(tried[k - 1].mismatch, tried[(k + 1) % len(tried)].mismatch)
        ]
        if not valleys:
            return None
        near = min(valleys, key=lambda each: each.mismatch).tilt
        tilt = scipy.optimize.minimize_scalar(
            lambda tilt: self.along(tilt).mismatch,
            bounds=(near - step, near + step),
            options={"xatol": 1e-4},
        ).x
        return self.along(math.remainder(tilt, math.pi))

    def instead_of(self, tilt: float) -> Match | None:
        """The best direction, if it is clearly better than that one, and not that of layers."""
        if (best := self.best) is None or not best.beats(self.along(tilt)):
            return None
        usual = np.median([each.power / each.share for each in self._tried])
        is_near = abs(math.remainder(best.tilt - tilt, math.pi)) < _SLOPE
        return None if is_near and best.power / best.share > _LAYERED * usual else best

    def error(self, match: Match) -> float:
        """About how far the axis may lie from that direction: as far as chance could mislead."""
        limit, step = match.mismatch * (1 + _CHANCE / match.length / 6), 5e-4
        while (
            step < 0.2
            and sum(self.along(match.tilt + way).mismatch for way in (-step, step)) < 2 * limit
        ):
            step *= 1.25
        return step


def binned(views: np.ndarray, factor: int) -> np.ndarray:
    """The means over squares of so many pixels each way. What is left over is dropped."""
    rows, bins = (n // factor for n in views.shape[1:])
    squares = views[:, : rows * factor, : bins * factor]
    return squares.reshape(len(views), rows, factor, bins, factor).mean((2, 4))


def binning(shape: tuple[int, ...], side: int) -> int:
    """The factor that makes frames about so large, but leaves their shorter side enough pixels."""
    return max(1, min(math.ceil(max(shape) / side), min(shape) // (3 * FEWEST_PIXELS)))
