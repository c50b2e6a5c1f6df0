"""Mend a point spread function that was measured, or exported, in a form that would do harm.

Each test asks for what no ordinary blur has. The tests are our own.
"""

import warnings

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from ..naming import named

_SMALLEST = 5  # A kernel of fewer pixels across has no surroundings to judge by.
_CORE = 0.1  # Values over this share of the peak are the blur's own.
_HOLLOW = 0.05  # In an FFT's order, the middle of the array holds less than this share.
_RIMS = 0.5, 0.25, 0.12  # An offset is sought in these outermost shares of the array, in turn.
_LEVEL = 0.1  # No part of the array lies under it by more than this share.
_TAIL = 0.6  # Tails fall at least as fast as the distance to this power.
_HARMLESS = 0.02  # An offset that holds a smaller share of the kernel's sum does not show.
_CLEAR = 4  # So many standard deviations are not noise.
_EXACT = 1e-3  # A level that varies by less than this share was computed, and not measured.
_SYMMETRIC = 0.9  # A spot correlates at least so well with its mirror image about its centre.
_STREAK = 3  # A streak is over so many times as long as it is wide.


def mended(kernel: Tensor) -> Tensor:
    """The kernel in the middle of its array and on no offset, with the same sum.

    Warns:
        UserWarning: For each change, and for an offset that may be meant.
    """
    if max(kernel.shape) < _SMALLEST:
        return kernel
    taps = given = kernel.cpu().numpy()
    for mend in (_unwrapped, _without_offset, _centred):
        if found := mend(taps):
            taps, doubt = found
            warnings.warn(
                f"{doubt}; {named('check_kernel', False)} takes it as it is", stacklevel=3
            )
    return kernel if taps is given else torch.from_numpy(taps * given.sum() / taps.sum()).to(kernel)


def _unwrapped(taps: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Undo an FFT's order, in which the blur is centred on the first pixel and wraps around.

    A streak may end in a corner too, but it does not go on from the opposite one.
    """
    core = _core(taps - np.median(taps))
    if np.count_nonzero(core) < 3 or core.flat[0] < core.max() / 2:
        return None
    shifted = np.fft.fftshift(core)
    middle = core[tuple(slice(n // 3, n - n // 3) for n in core.shape)]
    (_, before), (offset, after) = _moments(core), _moments(shifted)
    is_spot = np.trace(after) < np.trace(before) / 4 and np.abs(offset).max() <= 1
    if not is_spot or middle.sum() > _HOLLOW * core.sum():
        return None
    return np.fft.fftshift(taps), (
        "the kernel is centred on its corner, as for an FFT, so it is moved to the middle"
    )


def _without_offset(taps: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Subtract a level that surrounds the blur, and drop the noise on it."""
    if (found := next(filter(None, (_level(taps, share) for share in _RIMS)), None)) is None:
        return None
    level, noise = found
    above, share = taps - level, abs(level) * taps.size / taps.sum()
    if share < _HARMLESS or above.max() < max(3 * _CLEAR * noise, _LEVEL * level):  # As in a box.
        return None
    said = f"the kernel lies on a level that holds {share:.0%} of its sum"
    if noise < _EXACT * abs(level):
        return taps, f"{said}: if that is an offset and not glare, subtract it"
    around = scipy.ndimage.uniform_filter(above, 3)
    kept = (around > _CLEAR * noise / 3 ** (np.squeeze(taps).ndim / 2)) | (above > _CLEAR * noise)
    return above.clip(0) * kept, f"{said}, as on a camera's offset, so that is subtracted"


def _level(taps: np.ndarray, share: float) -> tuple[float, float] | None:
    """The level and the noise of that outermost share of the array, if it is level.

    Tails fall outwards, and so does a Gaussian that is cropped tightly.
    """
    places = np.array(np.meshgrid(*(np.linspace(-1, 1, n) for n in taps.shape), indexing="ij"))
    radii = np.linalg.norm(places[np.array(taps.shape) > 1], axis=0).round(9)
    outer = radii >= np.quantile(radii, 1 - share)
    rim = outer & (_core(taps - np.median(taps[outer])) == 0)
    if rim.sum() < max(_SMALLEST, outer.sum() / 2) or np.ptp(radii[rim]) == 0:
        return None
    # Noise differs between neighbours and between opposite pixels. Most blurs do only in one way.
    opposite = np.roll(np.flip(taps), 1 - np.array(taps.shape) % 2, range(taps.ndim))
    differences = np.diff(taps[rim]), (taps - opposite)[rim], (taps - np.flip(taps))[rim]
    noise = min(float(np.abs(each).mean()) for each in differences) * np.sqrt(np.pi) / 2
    level, outwards = float(taps[rim].mean()), np.log(radii[rim]) - np.log(radii[rim]).mean()
    length = np.linalg.norm(outwards)
    fall = (abs(outwards @ taps[rim]) / length + 2 * noise) / length
    is_floor = (
        scipy.ndimage.uniform_filter(taps, 3).min() >= level - _LEVEL * abs(level) - 3 * noise
    )
    # The top of a broad Gaussian is nearly level too, but it has no spot that stands out.
    stands_out = taps.max() > 1.5 * level or np.median(taps) < level + noise
    return (level, noise) if is_floor and stands_out and fall < _TAIL * abs(level) else None


def _centred(taps: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Move a symmetric spot to the middle, by whole pixels, since it would shift the result.

    A streak or a lopsided blur has no middle of its own, so it stays where it is.
    """
    offset, covariance = _moments(core := _core(taps))
    narrow, wide = np.linalg.eigvalsh(covariance[-2:, -2:])
    if np.abs(offset).max() < 0.99 or wide >= _STREAK**2 * narrow:
        return None
    spot = scipy.ndimage.shift(core, -offset - (1 - np.array(core.shape) % 2) / 2, order=1)
    if (spot * np.flip(spot)).sum() < _SYMMETRIC * (spot**2).sum():
        return None
    steps = offset.round().astype(int)
    return scipy.ndimage.shift(taps, -steps, order=0), (
        f"the kernel lies {tuple(steps.tolist())} pixels off its array's middle, which would shift "
        "the result, so it is moved there"
    )


def _core(taps: np.ndarray) -> np.ndarray:
    """The values that stand out, and zero elsewhere."""
    return np.where(taps > _CORE * max(taps.max(), 0), taps, 0)


def _moments(taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the centre of mass lies from the pixel `size // 2`, and the covariance about it."""
    places, masses = np.argwhere(taps) - np.array(taps.shape) // 2, taps[taps != 0]
    centre = masses @ places / masses.sum()
    return centre, (places - centre).T * masses @ (places - centre) / masses.sum()
