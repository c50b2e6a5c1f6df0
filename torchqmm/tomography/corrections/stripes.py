"""Tell a detector's stripes from an object's own rings.

Both are the same in every view. But a real ring about the axis casts its shadow at both sides of
it, and a detector's faults are not mirrored. So the part of the mean view that has no mirror image
shows how large the faults are, and a Wiener filter removes no more. The method is our own.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.ndimage
import scipy.signal
import torch
from torch import Tensor

from ...tensors import takes_arrays

_SECTORS = 8  # The scan is cut into so many runs of views, whose differences show the object.
_FINEST, _BROADEST = 0.9, 1 / 14  # The scales run from so many bins to this share of the detector.
_WINDOW = 2.0  # Powers are averaged over at least so many bins, as a Gaussian's σ.
_LEAK = 0.5  # Sampling makes up to this share of a sharp ring's power look unmirrored.
_CHANCE = 1.25  # Noise and the object's texture may leave so many times their expected power.
# A lone stripe has over so many times the power at its mirror image, and that of the noise.
_OVER_MIRROR, _OVER_NOISE = 6, 4
_ORDINARY = 5  # A stripe and its mirror image may by chance have so many times the usual power.
# Stripes correlate with their mirror image by so much, over the root of the windows in a row. What
# is beyond that is the object's, and counts so many times, since sampling hides a part of it.
_UNRELATED, _FAINT = 2.5, 3
# On half a turn the object is not mirrored either, and its broad parts hardly change. So from this
# octave on, stripes may be at most so many times as strong as the finer ones.
_BROAD, _GROWTH = 2, 4
_NEARBY, _CLEARLY = 4, 0.4  # A mirror line so many bins from the axis must have this correlation.
_WORTHWHILE = 0.1  # A row is left alone if its stripes have under this share of the noise's power.


@takes_arrays("sinogram", "axis")
def find_stripes(sinogram: Tensor, axis: float | Tensor | None = None) -> Tensor:
    """Each detector pixel's offset, to subtract from every view; zero where none stands out.

    An offset counts as far as all parts of the scan agree on it, and as it is not mirrored about
    the axis. So a tube or a wound cell on the axis is kept.

    Args:
        sinogram: Line integrals, `(views, bins)` or `(views, detector rows, bins)`.
        axis: The bin that the axis falls on, or one for each row. By default it is the bin about
            which the mean view is most nearly symmetric.
    """
    views, *_, bins = sinogram.shape
    if views < 2:
        return torch.zeros_like(sinogram[0])
    means = [some.mean(0) for some in sinogram.detach().tensor_split(min(_SECTORS, views))]
    sectors = torch.stack(means).reshape(len(means), -1, bins).cpu().double().numpy()
    axes = _mirror_lines(sectors.mean(0)) if axis is None else torch.as_tensor(axis).cpu().numpy()
    axes = _nearby_mirror_lines(sectors.mean(0), np.broadcast_to(axes, sectors.shape[1]))
    opposite = 2 * axes[:, None] - np.arange(bins)
    return torch.from_numpy(_stripes(sectors, opposite)).to(sinogram).view_as(sinogram[0])


def stripes_of(lines: np.ndarray) -> np.ndarray:
    """`find_stripes`, for the steps that work on arrays before the axis is known."""
    return find_stripes(torch.from_numpy(np.ascontiguousarray(lines))).numpy()


def _stripes(sectors: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """The stripes of `(sectors, rows, bins)`. `opposite` holds the place of each mirror image."""
    stripes, finer = np.zeros((2, *opposite.shape))
    is_seen = (opposite >= 0) & (opposite <= opposite.shape[1] - 1)
    least = np.inf
    for octave, (window, details) in enumerate(_octaves(sectors)):
        mean = details.mean(0)
        power = _smoothed(mean**2, window)
        noise = _smoothed(details.var(0), window) / (len(details) - 1)
        mirrored = _smoothed(mean * _at(mean, opposite, 3), window)
        power_opposite = np.where(is_seen, _at(power, opposite, 1), power)

        usual = _median(power - (1 + _LEAK) * mirrored.clip(0) - _CHANCE * noise, is_seen)
        lone = power - _OVER_MIRROR * power_opposite - _OVER_NOISE * noise
        of_detector = np.maximum(usual, lone)
        if octave >= _BROAD:
            of_detector = np.minimum(of_detector, _GROWTH * _smoothed(finer, window))
        of_object = np.maximum(np.minimum(power, power_opposite) - _ORDINARY * of_detector, noise)
        if octave < _BROAD:  # Faint foils that fill the field show only in the whole row.
            by_chance = _UNRELATED * math.sqrt(window / power.shape[1]) * power
            of_object = np.maximum(of_object, _FAINT * _median(mirrored - by_chance, is_seen))
        stripes += mean * of_detector / (of_detector + of_object + 1e-300)

        finer = of_detector if octave >= _BROAD else np.maximum(finer, of_detector)
        least = least if octave else _WORTHWHILE * np.median(noise, 1)
    return stripes * ((stripes**2).mean(1) > least)[:, None]


def _octaves(lines: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Yield the lines' detail at each scale from fine to broad, and a window that suits it."""
    scale = _FINEST
    while scale <= _BROADEST * lines.shape[-1]:
        margin = math.ceil(4 * scale)  # Slopes are continued, so that the ends are no edges.
        wide = np.pad(lines, [(0, 0), (0, 0), (margin, margin)], "reflect", reflect_type="odd")
        # What the first smoothing took from a curved line is put back, as in Tukey's twicing.
        once = _smoothed(wide, scale)
        smooth = (2 * once - _smoothed(once, scale))[..., margin:-margin]
        yield _WINDOW * max(1, scale / 1.5), lines - smooth
        lines, scale = smooth, 2 * scale


def _mirror_lines(views: np.ndarray) -> np.ndarray:
    """For each row, the bin about which its rises best match its falls."""
    slopes = np.gradient(_smoothed(views, _WINDOW), axis=1) if views.shape[1] > 1 else views
    return scipy.signal.fftconvolve(slopes, slopes, axes=1).argmin(1) / 2


def _nearby_mirror_lines(views: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Those axes, or in each row a line beside it about which the fine detail is clearly mirrored.

    In the mean of half a turn, a tube that is a little off the axis is mirrored about such a line.
    """
    bins, offsets = np.arange(views.shape[1]), np.arange(-2 * _NEARBY, 2 * _NEARBY + 1) / 2
    details = views - scipy.ndimage.gaussian_filter1d(views, _WINDOW, mode="nearest")
    details = scipy.ndimage.gaussian_filter1d(details, _FINEST)
    details *= np.abs(bins - axes[:, None]) > 2 * _NEARBY  # A stripe there would mirror itself.
    likeness = scipy.signal.fftconvolve(details, details, axes=1)
    likeness /= (details**2).sum(1, keepdims=True) + 1e-300
    places = np.round(2 * (axes[:, None] + offsets)).astype(int).clip(0, likeness.shape[1] - 1)
    near = np.take_along_axis(likeness, places, 1)
    is_better = near.max(1) > np.maximum(_CLEARLY, near[:, 2 * _NEARBY] + _CLEARLY / 2)
    return np.where(is_better, places[np.arange(len(axes)), near.argmax(1)] / 2, axes)


def _median(powers: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Each row's median over the bins that have a mirror image, or zero if that is more."""
    masked = np.ma.array(powers, mask=~is_seen)
    return np.ma.median(masked, 1, keepdims=True).filled(0).clip(0)


def _smoothed(lines: np.ndarray, width: float) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(lines, width)


def _at(rows: np.ndarray, places: np.ndarray, order: int) -> np.ndarray:
    """Each row at its places, from a spline of that order."""
    return np.stack(
        [
            scipy.ndimage.map_coordinates(row, [own], order=order, mode="nearest")
            for row, own in zip(rows, places, strict=True)
        ]
    )
