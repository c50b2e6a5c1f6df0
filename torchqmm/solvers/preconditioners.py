"""Approximate inverses of the curvature W. Each is built at a point and is positive definite."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ..kernels.algebra import cholesky
from ..kernels.algebra.vectors import dot, spread
from ..kernels.filters import differences, fourier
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
    factors: list[cholesky.Factor] | None = None  # If given, they take the place of all the rest.

    def __call__(self, v: Tensor, free: Tensor | None = None) -> Tensor:
        if self.factors is not None:
            out = cholesky.solve(self.factors, v)
        else:
            inverse = self.inverse if free is None else self.inverse * free.to(self.inverse.dtype)
            out = self._filtered(self._polynomial(self._filtered(v.to(inverse.dtype)), inverse))
        leaks = self.response is not None or self.factors is not None
        return (out * free.to(out.dtype) if free is not None and leaks else out).to(v.dtype)

    def _polynomial(self, v: Tensor, inverse: Tensor) -> Tensor:
        if self.smoothness is None or self.local is None:
            return v * inverse
        # Richardson's iteration, with the reciprocals of Chebyshev's nodes as its step lengths.
        x = (v * inverse).div_(-_NODES[0])  # Negated, so that v + B x is the residual.
        for node in _NODES[1:]:
            residual = torch.addcmul(v, self.local, x)
            for q, spacing in self.smoothness:
                differences.add_normal(residual, q, x, tuple(spacing))
            x.addcmul_(residual, inverse, value=-1 / node)
        return x.neg_()

    def _filtered(self, v: Tensor) -> Tensor:
        return v if self.response is None else fourier.filtered(v, self.response)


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
    x = point.x
    shaped, level, rest, fused = (x.new_zeros(1, *[1] * (x.ndim - 1)) for _ in range(4))
    smoothness, spectra, stiffening = [], [], 0.0
    for part in point.parts:
        if (spectrum := part.flat.traits.spectrum) is not None and x.ndim > 2:
            spectra.append((spectrum, diagonal := part.diagonal()))
            shaped = shaped + diagonal
            stiffening = max(stiffening, part.flat.traits.concentration, 1.0)
        elif isinstance(part, SmoothnessPart):
            fused = fused + part.diagonal()
            smoothness.append((part.q[:, 0].to(dtype), part.spacing))
        elif part.flat.operator._selects:
            level = level + part.diagonal()
        else:
            rest = rest + part.diagonal()
    stiffening = min(_PEAK_GAIN * stiffening, _STIFFEST)
    local = level + rest + stiffening * shaped
    whole = _positive((local + fused).expand_as(x))
    scaling = Scaling((1 / whole).to(dtype))
    if smoothness:
        scaling.local, scaling.smoothness = local.to(dtype), smoothness
    if stiffening:
        scaling.response = _response(spectra, level, (rest + fused).expand_as(x), stiffening).to(
            dtype
        )
    return _positive((shaped + level + rest + fused).expand_as(x)), scaling


def _response(
    spectra: list[tuple[Callable[[Tensor, Tensor], Tensor], Tensor]],
    level: Tensor,
    regularizer: Tensor,
    stiffening: float,
) -> Tensor:
    """The square root of B's symbol over W's, if both were convolutions."""
    rows, columns = fourier.padded_shape(regularizer)
    down = torch.fft.fftfreq(rows, dtype=level.dtype, device=level.device)[:, None]
    across = torch.fft.rfftfreq(columns, dtype=level.dtype, device=level.device)
    means = [spread(_mean(_positive(diagonal)), level) for _, diagonal in spectra]
    total, symbol = sum(means[1:], means[0]), level.new_zeros(())
    for (spectrum, _), mean in zip(spectra, means, strict=True):
        values = spectrum(down, across).to(level)
        symbol = symbol + mean / total * _SPECTRUM_GAIN * values / values.mean()
    laplacian = (math.pi * down).sin() ** 2 + (math.pi * across).sin() ** 2
    typical = _mean(_positive(regularizer, 0).log()).exp()
    flat, rough = (spread(v, level) / total for v in (_mean(level), typical))
    model = stiffening + flat + 2 * rough * laplacian
    return (model / (model + symbol)).sqrt()


def _positive(diagonal: Tensor, otherwise: float = 1) -> Tensor:
    """No term sees an entry whose diagonal is zero, so any positive number will do there."""
    largest = spread(diagonal.flatten(1).amax(1), diagonal)
    return torch.where(diagonal > 0, diagonal, torch.where(largest > 0, largest, otherwise))


def _mean(values: Tensor) -> Tensor:
    return (dot(values, torch.ones_like(values)) / values[0].numel()).to(values.dtype)
