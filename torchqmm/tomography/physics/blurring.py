"""The blur of a source and of a scintillator, and a projector that has it.

A source's blur acts before the photons are counted. A scintillator's acts after that, so it also
correlates their noise, as in Tilley, Siewerdsen and Stayman (2016), "Model-based iterative
reconstruction for flat-panel cone-beam CT with focal spot blur, detector blur, and correlated
noise". A filter makes that noise white again, and the projector gets all the blur that is left.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ...operators.separable import Separable
from ...operators.traits import Traits
from ...spans import as_slice, widened
from ..projector import Projector

_FREQUENCIES = 256
_NEGLIGIBLE = 2e-3  # A filter's taps end where they fall below this share of its largest.


def gaussian_taps(sigma: float) -> np.ndarray:
    """A sampled Gaussian whose sum is one."""
    lags = np.arange(-math.ceil(4 * sigma), math.ceil(4 * sigma) + 1)
    return (taps := np.exp(-0.5 * (lags / max(sigma, 1e-3)) ** 2)) / taps.sum()


def gaussian_response(sigma: float, frequencies: np.ndarray) -> np.ndarray:
    """The response of a sampled Gaussian, at frequencies in cycles per pixel."""
    lags = np.arange(len(taps := gaussian_taps(sigma))) - len(taps) // 2
    return np.cos(2 * np.pi * frequencies[..., None] * lags) @ taps


class Blurs(NamedTuple):
    """Gaussian widths, in pixels along one of the detector's axes.

    Attributes:
        floor: The power of the noise that is not blurred, over that of the photons.
    """

    detector: float
    source: float
    floor: float

    def scaled(self, factor: float) -> "Blurs":
        return Blurs(factor * self.detector, factor * self.source, self.floor)

    def taps(self) -> tuple[np.ndarray, np.ndarray]:
        """The filter that whitens the noise, and the blur that the signal has after it."""
        frequencies = np.fft.rfftfreq(_FREQUENCIES)
        detector, source = (gaussian_response(sigma, frequencies) for sigma in self[:2])
        whitening = ((1 + self.floor) / (detector**2 + self.floor)) ** 0.5
        return _taps(whitening), _taps(whitening * detector * source)


def _taps(response: np.ndarray) -> np.ndarray:
    half = np.fft.irfft(response)[: _FREQUENCIES // 2]
    half = half[: np.flatnonzero(np.abs(half) > _NEGLIGIBLE * half[0])[-1] + 1]
    return (taps := np.r_[half[:0:-1], half]) / taps.sum()


def detector_filter(
    shape: Sequence[int], down: np.ndarray, across: np.ndarray, rows: slice = slice(None)
) -> Separable:
    """Filters views of that shape, mirrored at their edges, and keeps those of their rows."""

    def matrix(size: int, taps: np.ndarray) -> scipy.sparse.csr_array:
        sources = np.pad(np.arange(size), len(taps) // 2, "symmetric")
        columns = np.lib.stride_tricks.sliding_window_view(sources, len(taps)).ravel()
        places = np.arange(size).repeat(len(taps)), columns
        return scipy.sparse.csr_array((np.tile(taps, size), places), shape=(size, size))

    return Separable([*(matrix(n, down)[rows] for n in shape[:-1]), matrix(shape[-1], across)])


class BlurredProjector(Projector):
    """A projector whose views are blurred. Its geometry, and so its FBP, are the sharp one's.

    Args:
        sharp: The projector without the blur.
        taps: The blur down the detector and across it.
        rows: The sharp one's detector rows that this has. Those beside them blur into them.
    """

    def __init__(
        self, sharp: Projector, taps: Sequence[np.ndarray], rows: range | None = None
    ) -> None:
        own = sharp if rows is None else sharp.cropped([], rows=rows)
        grid = own.geometry, own.in_shape, own.pixel_size, own.model
        super().__init__(*grid, storage=own.storage, memory_budget=own.memory_budget)
        self._rays, self._fixed_views, self.sharp, self.taps = own.rays, None, sharp, taps
        self.row_reach, self._rows = len(taps[0]) // 2, rows
        kept = slice(None) if rows is None else as_slice(rows)
        self.blur = detector_filter(sharp.out_shape[1:], taps[0], taps[1], kept)

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        """The squared entries are only estimated, which is enough to precondition."""
        if squared:
            used = self.taps[3 - len(self.out_shape) :]
            gain = math.prod(float(taps @ taps) for taps in used)
            return gain * super().multiply(x, transposed, squared)
        return self.sharp.adjoint(self.blur.adjoint(x)) if transposed else self.blur(self.sharp(x))

    def cropped(
        self, voxels: Sequence[range], views: slice = slice(None), rows: range | None = None
    ) -> Projector:
        if self._rows is not None:
            rows = self._rows if rows is None else self._rows[as_slice(rows)]
        if rows is None:
            return BlurredProjector(self.sharp.cropped(voxels, views), self.taps)
        wide = widened(rows, self.row_reach, self.sharp.out_shape[1])
        within = range(rows.start - wide.start, rows.stop - wide.start)
        return BlurredProjector(self.sharp.cropped(voxels, views, wide), self.taps, within)

    def to_scipy(self) -> scipy.sparse.csr_array:
        raise ValueError("a projector with blur has no matrix: use tq.nn.to_scipy")

    def traits(self) -> Traits:
        sharp, taps = super().traits(), self.taps[1]

        def spectrum(down: Tensor, across: Tensor) -> Tensor:
            assert sharp.spectrum is not None
            turn = 2 * math.pi * down.hypot(across).clamp(max=0.5)
            response = sum(float(tap) * (lag * turn).cos() for lag, tap in _by_lag(taps))
            return sharp.spectrum(down, across) * (torch.as_tensor(response) ** 2 + 0.01)

        return dataclasses.replace(sharp, spectrum=spectrum)

    def scratch_values(self, items: int, device: torch.device) -> float:
        return super().scratch_values(items, device) + 2 * items * math.prod(self.out_shape)


def blurred_like(A: Projector, sharp: Projector) -> Projector:
    """The sharp projector, with the blur that A has, if any."""
    return BlurredProjector(sharp, A.taps) if isinstance(A, BlurredProjector) else sharp


def _by_lag(taps: np.ndarray) -> enumerate[float]:
    return enumerate(taps, -(len(taps) // 2))
