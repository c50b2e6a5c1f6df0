"""Parallel rays by the Fourier slice theorem: a view's spectrum is a spoke of the image's.

Pixels are boxes. A bin samples their projection through a filter that falls smoothly from one to
zero about the detector's Nyquist frequency, so that a point's ringing dies out within a few bins.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..filters.planar_nufft import PlanarNufft
from ..fusion.fused import constant, fused, taken, within
from ..runtime import buffers
from ..runtime.dispatch import compiled_for
from ..runtime.threads import run_each
from .rays import Rays

_ROLL_OFF = 0.1  # In cycles per bin, to each side of the Nyquist frequency.
_CLEARANCE = 24  # Bins between one period and the next, for that ringing.
_LEAST_SUM = 1e-3  # The least sum of squared entries, as a share of the greatest.
AT_ONCE = 1 << 24  # A GPU transforms a batch of up to so many pixels together.


class Spokes:
    """Maps `(batch, rows, columns)` to `(batch, views, bins)` and back.

    The views are periodic, with a period that holds the detector and the whole image's shadow.

    Attributes:
        margins: How many bins of a period lie before the detector, and how many after it.
    """

    def __init__(self, rays: Rays) -> None:
        self.rays, shape = rays, np.array(rays.shape)
        # Pixel m falls on bin `normal · m + intercept`.
        matrices = rays.matrices()[:, 1]
        normal, intercept = matrices[:, 1:3], matrices[:, 3]
        middle, reach = normal @ (shape - 1) / 2 + intercept, np.abs(normal) @ shape / 2
        before = max(0, math.ceil((reach - middle).max())) + _CLEARANCE // 2
        needed = before + max(rays.n_bins, (middle + reach).max()) + _CLEARANCE // 2
        self._period = period = 2 * scipy.fft.next_fast_len(math.ceil(needed / 2), real=True)
        self.margins = before, period - before - rays.n_bins

        # A real image needs half of each spoke. Take the half with no negative frequency across.
        self._mirrored = torch.from_numpy(normal[:, 1:] < 0)
        along = (
            torch.arange(math.ceil((0.5 + _ROLL_OFF) * period), dtype=torch.float64, device="cpu")
            / period
        )
        signed = torch.where(self._mirrored, -along, along)
        frequencies = signed[..., None] * torch.from_numpy(normal)[:, None]
        self._nufft = PlanarNufft(rays.shape, frequencies.view(-1, 2))
        passed = ((0.5 - along) / _ROLL_OFF).clamp(-1, 1).mul(math.pi / 2).sin().add(1) / 2
        size = frequencies.sinc().prod(2) * passed * torch.where(along > 0, 2, 1) / period
        origin = torch.from_numpy(normal @ (shape // 2) + intercept + before)[:, None]
        self._factors = torch.polar(size, -2 * math.pi * signed * origin)
        self._gains = torch.from_numpy(
            math.prod(rays.pixel_size) * np.hypot(*(normal / rays.pixel_size).T)
        )
        # What the squares of a pixel's entries in one view add up to, over their sum.
        self._energies = (size**2 * torch.where(along > 0, 0.5, 1)).sum(1) * period * self._gains
        self._placed: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}

    def apply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        """A x or Aᵀ x. With `squared`, the entries' squares are estimated from each view's mean."""
        *_, gains, energies = self._constants(x)
        gains, before = gains * energies if squared else gains, self.margins[0]
        bins = slice(before, before + self.rays.n_bins)
        if not compiled_for(x):
            out = self._whole_batch(x, transposed, gains, self.margins)
        elif transposed:
            views = x.view(len(x), -1, self.rays.n_bins)
            out = self._each(
                lambda y: self._backproject(pad(y * gains, self.margins)), views, self.rays.shape
            )
        else:
            images, shape = x.view(len(x), *self.rays.shape), (len(gains), self.rays.n_bins)
            out = self._each(lambda image: self._project(image)[:, bins] * gains, images, shape)
        # The ringing could make a sum of squares vanish, or negative.
        return out.clamp_(min=_LEAST_SUM * out.amax((1, 2), keepdim=True)) if squared else out

    def interpolate(self, x: Tensor, transposed: bool) -> Tensor:
        """Sum, for each pixel, the views with their margins where it falls; or do the transpose."""
        image, views = self.rays.shape, (len(self._gains), self._period)
        if not compiled_for(x):
            return self._whole_batch(x, not transposed, None, (0, 0))
        if transposed:
            return self._each(self._project, x.view(len(x), *image), views)
        return self._each(self._backproject, x.view(len(x), *views), image)

    def _whole_batch(
        self, x: Tensor, back: bool, gains: Tensor | None, margins: tuple[int, int]
    ) -> Tensor:
        """Project, or backproject if `back`, on any device. On a GPU it takes six launches."""
        factors, signs, *_ = self._constants(x)
        turning, parts = (torch.view_as_real(factors), signs, self._period), []
        for some in x.split(max(1, AT_ONCE // math.prod(self.rays.shape))):
            if back:
                views = _padded(some.view(len(some), len(factors), -1), gains, margins)
                spectra = _unfolded(torch.view_as_real(torch.fft.rfft(views)), *turning)
                spokes = torch.view_as_complex(spectra).flatten(1)
                parts.append(self._nufft.adjoint(spokes))
            else:
                spokes = self._nufft.forward(some.view(-1, *self.rays.shape))
                spectra = _folded(torch.view_as_real(spokes.view(-1, *factors.shape)), *turning)
                views = torch.fft.irfft(
                    torch.view_as_complex(spectra), self._period, norm="forward"
                )
                views = views[..., margins[0] : self._period - margins[1]]
                parts.append(views if gains is None else views * gains)
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _each(
        self, function: Callable[[Tensor], Tensor], x: Tensor, shape: Sequence[int]
    ) -> Tensor:
        """Apply a function to each item on a CPU, with the items shared among the threads."""
        out = buffers.empty_like(x.new_empty(()).expand(len(x), *shape))
        self._constants(x)  # Threads only read the tables.
        self._nufft.prepare_cpu(x)
        run_each(lambda item: out[item].copy_(function(x[item])), len(x), x)
        return out

    def _project(self, image: Tensor) -> Tensor:
        factors, signs, *_ = self._constants(image)
        spectra = self._nufft.forward_on_cpu(image).view(factors.shape).mul_(factors)
        spectra.imag.mul_(signs)
        # What lies beyond the Nyquist frequency folds back, as sampling would have it.
        half, count = self._period // 2 + 1, factors.shape[1]
        spectra[:, self._period - count + 1 : self._period - half + 1] += (
            spectra[:, half:].flip(1).conj()
        )
        spectra[:, 1 : half - 1] /= 2
        spectra.imag[:, : half : half - 1] = 0
        return torch.fft.irfft(spectra[:, :half], self._period, norm="forward")

    def _backproject(self, views: Tensor) -> Tensor:
        factors, signs, *_ = self._constants(views)
        low, count = torch.fft.rfft(views), factors.shape[1]
        high = low[:, self._period - count + 1 : self._period - low.shape[1] + 1].flip(1).conj()
        spectra = torch.cat([low, high], 1)
        spectra.imag.mul_(signs)
        return self._nufft.adjoint_on_cpu(spectra.mul_(factors.conj()).flatten())

    def _constants(self, like: Tensor) -> list[Tensor]:
        """The factor of each point of a spoke; and each view's sign, gain and energy."""
        if (key := (like.device, like.dtype)) not in self._placed:
            reals = 1 - 2 * self._mirrored, self._gains[:, None], self._energies[:, None]
            factors = self._factors.to(like.device, like.dtype.to_complex())
            self._placed[key] = [factors, *(values.to(like) for values in reals)]
        return self._placed[key]


@fused
def _padded(views: Tensor, gains: Tensor | None, margins: tuple[int, int]) -> Tensor:
    bins = views.shape[-1]
    wide = taken(views, within(np.arange(-margins[0], bins + margins[1]), bins))
    return wide if gains is None else wide * gains


@fused
def _folded(spokes: Tensor, factors: Tensor, signs: Tensor, period: int) -> Tensor:
    """The views' half spectra, as in `_project`. Complex numbers are pairs along the last axis."""
    half, count = np.arange(period // 2 + 1), spokes.shape[-2]

    def turned(index: np.ndarray) -> tuple[Tensor, Tensor]:
        a, b, c, d = (
            taken(part, index) for v in (spokes, factors.expand_as(spokes)) for part in v.unbind(-1)
        )
        return a * c - b * d, (a * d + b * c) * signs

    (a, b), (c, d) = turned(half), turned(within(period - half, count))
    ends = constant(half % half[-1] == 0, spokes)
    return torch.stack([torch.where(ends, a, (a + c) / 2), torch.where(ends, 0, (b - d) / 2)], -1)


@fused
def _unfolded(spectra: Tensor, factors: Tensor, signs: Tensor, period: int) -> Tensor:
    """The spokes from the views' half spectra, as in `_backproject`."""
    along = np.arange(factors.shape[-2])
    a, b = (taken(part, np.minimum(along, period - along)) for part in spectra.unbind(-1))
    b, (c, d) = torch.where(constant(2 * along > period, a), -b, b) * signs, factors.unbind(-1)
    return torch.stack([a * c + b * d, b * c - a * d], -1)
