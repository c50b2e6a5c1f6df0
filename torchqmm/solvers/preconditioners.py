"""Approximate inverses of the curvature W. Each is built at a point and is positive definite."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ..kernels.algebra import cholesky
from ..kernels.algebra.vectors import dot, product, spread
from ..kernels.filters import differences, fourier
from ..kernels.runtime import buffers
from ..kernels.runtime.dispatch import certainly
from ..objectives.parts import SmoothnessPart
from ..objectives.sum_point import SumPoint
from ..objectives.surrogate import Point


@dataclass(frozen=True)
class IncompleteCholesky:
    """A preconditioner for embeddings, and for terms whose operators are local or sparse matrices.

    It cuts the conjugate-gradient iterations severalfold, but W is assembled and factored on the
    CPU whenever it changes. A failed pivot is mended by a shift of the diagonal.

    Attributes:
        drop_tolerance: Smaller entries of the factor are dropped, the diagonal of W being one.
    """

    drop_tolerance: float = 1e-3

    def __post_init__(self) -> None:
        if not 0 <= self.drop_tolerance < 1:
            raise ValueError(f"drop_tolerance must lie in [0, 1), not {self.drop_tolerance}")


Name = Literal["auto", "jacobi", "none"]
Choice = Name | IncompleteCholesky

# Chosen by iteration counts over full, sparse-view and limited-angle scans. The optimum is flat.
_DEGREE, _LOWEST = 3, 0.15  # The polynomial is best on eigenvalues from _LOWEST to 2.
_PEAK_GAIN, _STIFFEST = 1.3, 16.0
_SPECTRUM_GAIN = 1.5
_HALVED_FROM = 128  # Pixels a side. The filter then works on a quarter of them.
_SAMPLE = 1 << 14
_NODES = [
    1 + _LOWEST / 2 + (1 - _LOWEST / 2) * math.cos(math.pi * (k + 0.5) / _DEGREE)
    for k in range(_DEGREE)
]


@dataclass
class Scaling:
    """H p(D⁻¹B) D⁻¹ H, where each factor but the diagonal D may be absent.

    B is a model of W that is cheap to apply: its terms on `Gradient` exactly, and the others by
    their diagonals. The Chebyshev polynomial p approximates the inverse of D⁻¹B. The Fourier
    filter H damps the frequencies at which an operator's spectrum exceeds its diagonal.
    It holds only tensors and numbers, so that it can be saved.
    """

    inverse: Tensor
    local: Tensor | None = None  # The diagonal part of B.
    smoothness: list[tuple[Tensor, tuple[float, ...]]] | None = None  # Q and the spacing.
    response: Tensor | None = None
    treble: Tensor | None = None  # If given, H is that, plus `response` at half the resolution.
    factors: list[cholesky.Factor] | None = None  # If given, they take the place of all the rest.

    def __call__(self, v: Tensor, free: Tensor | None = None) -> Tensor:
        if self.factors is not None:
            out = cholesky.solve(self.factors, v)
        else:
            free = None if free is None else free.to(self.inverse.dtype)
            inverse = self.inverse if free is None else product(free, self.inverse)
            out = self._filtered(self._polynomial(self._filtered(v.to(inverse.dtype)), inverse))
        leaks = self.response is not None or self.factors is not None
        return (out.mul_(free) if free is not None and leaks else out).to(v.dtype)

    def _polynomial(self, v: Tensor, inverse: Tensor) -> Tensor:
        x = product(v, inverse)
        if self.smoothness is None or self.local is None:
            return x
        # Richardson's iteration, with the reciprocals of Chebyshev's nodes as its step lengths.
        x /= _NODES[0]
        for node in _NODES[1:]:
            x = differences.relax(x, v, self.local, self.smoothness, inverse, 1 / node)
        return x

    def _filtered(self, v: Tensor) -> Tensor:
        if self.response is None:
            return v
        if self.treble is None:
            return fourier.filtered(v, self.response)
        return fourier.filtered_coarsely(v, self.response, self.treble)


def build(choice: Choice, point: Point, dtype: torch.dtype) -> tuple[Tensor, Scaling]:
    """The diagonal of W, made positive, and a preconditioner that works in `dtype`."""
    if choice == "auto" and isinstance(point, SumPoint):
        return _structured(point, dtype)
    diagonal = _positive(point.diagonal())
    if choice == "none":
        mean = point.dot(diagonal, torch.ones_like(diagonal)) / point.dot(
            *[torch.ones_like(diagonal)] * 2
        )
        return diagonal, Scaling(spread(1 / mean, diagonal).to(dtype))
    scaling = Scaling((1 / diagonal).to(dtype))
    if isinstance(choice, IncompleteCholesky):
        scaling.factors = point.factors(choice.drop_tolerance)
    return diagonal, scaling


def _structured(point: SumPoint, dtype: torch.dtype) -> tuple[Tensor, Scaling]:
    x, smoothness, stiffening = point.x, [], 0.0
    spectra, fused = [], []
    levels: list[Tensor] = []
    rest: list[Tensor] = []
    for part in point.parts:
        if (spectrum := part.flat.traits.spectrum) is not None and x.ndim > 2:
            spectra.append((spectrum, part.diagonal()))
            stiffening = max(stiffening, part.flat.traits.concentration, 1.0)
        elif isinstance(part, SmoothnessPart):
            fused.append(part.diagonal())
            smoothness.append((part.q[:, 0].to(dtype), part.spacing))
        else:
            (levels if part.flat.operator._selects else rest).append(part.diagonal())
    stiffening, shaped = min(_PEAK_GAIN * stiffening, _STIFFEST), [each for _, each in spectra]
    local = _total(x, [*levels, *rest], shaped, stiffening)
    scaling = Scaling(_positive(_total(x, [local, *fused])).reciprocal_().to(dtype))
    if smoothness:
        scaling.local, scaling.smoothness = local.to(dtype), smoothness
    if stiffening:
        samples = [
            _total(_sample(x), [_sample(each) for each in kind]) for kind in (levels, rest + fused)
        ]
        response = _response(x, spectra, samples[0], samples[1], stiffening).to(dtype)
        scaling.response, scaling.treble = _halved(response) if _is_large(x) else (response, None)
    return _positive(_total(x, [*shaped, *levels, *rest, *fused])), scaling


def _total(
    like: Tensor, plain: list[Tensor], scaled: Sequence[Tensor] = (), factor: float = 1
) -> Tensor:
    out = buffers.empty_like(like)
    if len(plain) > 1:
        torch.add(plain[0].expand_as(out), plain[1], out=out)
    else:
        out.copy_(plain[0]) if plain else out.zero_()
    for each, gain in [*((each, 1.0) for each in plain[2:]), *((each, factor) for each in scaled)]:
        out.add_(each, alpha=gain)
    return out


def _sample(values: Tensor) -> Tensor:
    """Enough of each item's entries for their mean."""
    return values.flatten(1)[:, :: values[0].numel() // _SAMPLE | 1]


def _response(
    x: Tensor,
    spectra: list[tuple[Callable[[Tensor, Tensor], Tensor], Tensor]],
    level: Tensor,
    regularizer: Tensor,
    stiffening: float,
) -> Tensor:
    """The square root of B's symbol over W's, if both were convolutions."""
    rows, columns = fourier.padded_shape(x.shape)
    if _is_large(x):
        rows, columns = (2 * n for n in fourier.padded_shape(fourier.halved_shape(x.shape)))
    down = torch.fft.fftfreq(rows, dtype=level.dtype, device=level.device)[:, None]
    across = torch.fft.rfftfreq(columns, dtype=level.dtype, device=level.device)
    means = [spread(_mean(_positive(_sample(diagonal))), x) for _, diagonal in spectra]
    total, symbol = sum(means[1:], means[0]), level.new_zeros(())
    for (spectrum, _), mean in zip(spectra, means, strict=True):
        values = spectrum(down, across).to(level)
        symbol = symbol + mean / total * _SPECTRUM_GAIN * values / values.mean()
    laplacian = (math.pi * down).sin() ** 2 + (math.pi * across).sin() ** 2
    typical = _mean(_positive(regularizer, 0).log()).exp()
    flat, rough = (spread(v, x) / total for v in (_mean(level), typical))
    model = stiffening + flat + 2 * rough * laplacian
    return (model / (model + symbol)).sqrt()


def _is_large(x: Tensor) -> bool:
    return min(x.shape[-2:]) >= _HALVED_FROM


def _halved(response: Tensor) -> tuple[Tensor, Tensor]:
    """The lower half of the frequencies, less one gain that stands for all the higher ones."""
    rows, columns = response.shape[-2] // 4, response.shape[-1] // 2 + 1
    low = torch.cat([response[..., :rows, :columns], response[..., -rows:, :columns]], -2)
    treble = response[..., columns:].mean((-2, -1), keepdim=True)
    return low - treble, treble


def _positive(diagonal: Tensor, otherwise: float = 1) -> Tensor:
    """No term sees an entry whose diagonal is zero, so any positive number will do there."""
    if certainly(diagonal.amin() > 0):
        return diagonal
    largest = spread(diagonal.flatten(1).amax(1), diagonal)
    return torch.where(diagonal > 0, diagonal, torch.where(largest > 0, largest, otherwise))


def _mean(values: Tensor) -> Tensor:
    return (dot(values, torch.ones_like(values)) / values[0].numel()).to(values.dtype)
