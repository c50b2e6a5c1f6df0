"""Flat and dark fields, and a beam that changes between the flats of one scan."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from ..files import existing, reading
from .folder import joined
from .formats import open_source
from .series import pictures_in
from .source import Frames, Source

_CLEAR = 3  # A change of the beam counts only if it has so many times the power of the noise.


def open_fields(path: str | Path, scan: Source, turned: bool, lit: bool) -> Frames:
    """Open flats or darks that are kept apart from a scan, whose axes may have been `turned`.

    They are laid as the scan's own frames were. Flats, which are `lit`, get its exposure.
    """
    frames = _open(path, scan.frames, turned, scan.seconds if lit else None)
    return functools.reduce(lambda frames, change: change(frames), scan.reoriented, frames)


def _open(path: str | Path, like: Frames, turned: bool, seconds: float | None) -> Frames:
    with reading(path := existing(path)):
        if path.is_dir():
            if not (found := pictures_in(path, "*")):
                raise ValueError("it holds no pictures")
            return joined(found)
        frames = (fields := open_source(path)).frames
    if seconds and fields.seconds:
        frames = frames.scaled(np.array(seconds / fields.seconds))
    if turned and frames.shape[:2] == (like.shape[2], 1) and like.shape[1] == 1:  # A blank scan.
        return Frames.of(frames.read().swapaxes(0, 2))
    single = frames.shape[1] == 1 and like.shape[1] > 1  # One frame, read as if it were a sinogram.
    return Frames.of(frames.read().swapaxes(0, 1)) if single else frames


def typical(frames: Tensor) -> Tensor:
    """The mean frame, without the zingers of single frames."""
    middle = frames.nanmedian(0).values
    distance = (frames - middle).abs()
    return torch.where(distance <= 10 * distance.nanmean(), frames, middle).mean(0)


@dataclass
class Drift:
    """How the beam changes from one group of flats to the next, as far as that exceeds their noise.

    Attributes:
        times: For each flat, how many views were taken before it.
        gain: For each frequency along the bins, how much of the change is real.
    """

    times: np.ndarray
    gain: Tensor

    @classmethod
    def find(cls, flats: Tensor, times: np.ndarray) -> Self | None:
        """Estimate it from some rows of the flats, less the dark; `None` if the beam is steady."""
        changes = _spectrum(_changes(flats, times))
        power = changes.abs().square().mean((0, 1)) * len(changes) / (len(changes) - 1)
        pairs, sizes = np.flatnonzero(np.diff(times) == 0), np.unique(times, return_counts=True)[1]
        if len(pairs):
            twice = _finite((flats[pairs] - flats[pairs + 1]) / flats.mean(0))
            noise = (
                _spectrum(twice).abs().square().mean((0, 1))[1:].median()
                / 2
                * float(np.mean(1 / sizes))
            )
        else:
            noise = power[len(power) // 2 :].median()
        width = 1 + 24 // (changes.shape[1] * (len(changes) - 1))  # So that chance does not pass.
        usual = torch.from_numpy(
            scipy.ndimage.uniform_filter1d(power.numpy(), width, mode="mirror")
        )
        gain = torch.where(usual > _CLEAR * noise + 1e-8 * flats.shape[-1], 1 - noise / usual, 0)
        return cls(times, gain) if gain.any() else None

    def removed(self, counts: Tensor, flats: Tensor) -> Tensor:
        """The counts as the mean beam would have given them. Both are less the dark."""
        bins, moments = flats.shape[-1], np.unique(self.times)
        real = torch.fft.irfft(_spectrum(_changes(flats, self.times)) * self.gain)[..., :bins]
        shares = np.stack(
            [np.interp(np.arange(len(counts)) + 0.5, moments, one) for one in np.eye(len(moments))],
            1,
        )
        return counts / torch.tensordot(torch.from_numpy(shares).float(), real, 1).add_(1).clamp_(
            min=0.05
        )


def _changes(flats: Tensor, times: np.ndarray) -> Tensor:
    """How each group of flats differs from the mean of all, as a fraction of that mean."""
    groups = torch.stack([typical(flats[times == time]) for time in np.unique(times)])
    return _finite(groups / typical(flats) - 1)


def _spectrum(lines: Tensor) -> Tensor:
    """The Fourier transform of each line followed by its mirror image, since its ends differ."""
    return torch.fft.rfft(torch.cat([lines, lines.flip(-1)], -1))


def _finite(fractions: Tensor) -> Tensor:
    return fractions.nan_to_num(0, 0, 0).clamp(-1, 1)
