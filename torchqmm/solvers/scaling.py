"""The default preconditioner: an approximate inverse of the curvature W, positive definite."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.algebra import cholesky
from ..kernels.algebra.vectors import dot, product, spread
from ..kernels.filters import differences, fourier
from ..kernels.fusion.fused import fused
from ..kernels.runtime import buffers
from ..kernels.runtime.dispatch import compiled_for
from ..objectives.bank_part import BankPart
from ..objectives.parts import SmoothnessPart
from ..objectives.sum_point import SumPoint
from ..operators.traits import Traits

# Chosen by iteration counts over full, sparse-view and limited-angle scans. The optimum is flat.
_DEGREE, _LOWEST = 3, 0.15  # The polynomial is best on eigenvalues from _LOWEST to 2.
REACH = _DEGREE - 1  # How many slices away the polynomial looks.
# A term with a spectrum enters B with its diagonal times this share of the spectrum's peak, up to
# a limit; and enters the filter with its spectrum times a gain.
_PEAK_GAIN, _STIFFEST, _SPECTRUM_GAIN = 1.3, 16.0, 1.5
_HALVED_FROM = 128  # Pixels a side. The filter then works on a quarter of them.
_SAMPLE = 1 << 14  # So many entries are enough for a mean.
_NODES = [
    1 + _LOWEST / 2 + (1 - _LOWEST / 2) * math.cos(math.pi * (k + 0.5) / _DEGREE)
    for k in range(_DEGREE)
]


class Scaling(NamedTuple):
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
            out = self.filtered(self.polynomial(self.filtered(v.to(self.inverse.dtype)), free))
        leaks = self.response is not None or self.factors is not None
        return (out.mul_(free) if free is not None and leaks else out).to(v.dtype)

    def polynomial(self, v: Tensor, free: Tensor | None) -> Tensor:
        if self.smoothness is None or self.local is None:
            return _divided(v, self.inverse, free, None)[0]
        # Richardson's iteration, with the reciprocals of Chebyshev's nodes as its step lengths.
        x, inverse = _divided(v, self.inverse, free, _NODES[0])
        for node in _NODES[1:]:
            x = differences.relax(x, v, self.local, self.smoothness, inverse, 1 / node)
        return x

    def filtered(self, v: Tensor) -> Tensor:
        if self.response is None:
            return v
        if self.treble is None:
            return fourier.filtered(v, self.response)
        return fourier.filtered_coarsely(v, self.response, self.treble)


@fused
def _divided(
    v: Tensor, inverse: Tensor, free: Tensor | None, node: float | None
) -> tuple[Tensor, Tensor]:
    """The free part of D⁻¹ v, over a node if there is one; and that part of D⁻¹."""
    inverse = inverse if free is None else product(free.to(inverse.dtype), inverse)
    x = product(v, inverse)
    return x if node is None else x.div_(node), inverse


class Model:
    """The terms' diagonals, sorted by how a `Scaling` stands in for each.

    Args:
        beside: The traits and the diagonal of a further term that has a spectrum.
    """

    def __init__(self, point: SumPoint, beside: tuple[Traits, Tensor] | None = None) -> None:
        self._x, self._shaped = point.x, [] if beside is None else [beside]
        self._smooth: list[tuple[SmoothnessPart | BankPart, Tensor]] = []
        self._levels: list[Tensor] = []
        self._rest: list[Tensor] = []
        for part in point.parts:
            if part.flat.traits.spectrum is not None and point.x.ndim > 2:
                self._shaped.append((part.flat.traits, part.diagonal()))
            elif isinstance(part, SmoothnessPart | BankPart):
                self._smooth.append((part, part.diagonal()))
            else:
                (self._levels if part.flat.operator.is_selection else self._rest).append(
                    part.diagonal()
                )
        peak = max((max(traits.concentration, 1.0) for traits, _ in self._shaped), default=0.0)
        self._stiffening = min(_PEAK_GAIN * peak, _STIFFEST)

    def diagonal(self) -> Tensor:
        shaped, smooth = ([each for _, each in kind] for kind in (self._shaped, self._smooth))
        return positive(_total(self._x, [*shaped, *self._levels, *self._rest, *smooth]))

    def kinds(self, some: Callable[[Tensor], Tensor]) -> list[Tensor]:
        """At `some` entries, the diagonals of the terms that only select pixels, of the other terms
        that have no spectrum, and of each term that has one."""
        kinds = self._levels, self._rest + [each for _, each in self._smooth]
        totals = [_total(some(self._x), [*map(some, kind)]) for kind in kinds]
        return [*totals, *(some(each) for _, each in self._shaped)]

    def means(self) -> list[Tensor]:
        """What the filter needs to know of the whole image, if there is a filter."""
        return means_of(self.kinds(_sample)) if self._shaped else []

    def scaling(self, means: Sequence[Tensor], dtype: torch.dtype) -> Scaling:
        x, shaped = self._x, [each for _, each in self._shaped]
        plain, smooth = [*self._levels, *self._rest], [each for _, each in self._smooth]
        # A lone diagonal serves as it is, if B is divided by its factor and H makes up for that.
        if len(lone := plain + shaped) == 1:
            local, factor = lone[0].expand_as(x).contiguous(), self._stiffening or 1.0
        else:
            local, factor = _total(x, plain, shaped, self._stiffening), 1.0
        scaling = Scaling(positive(_total(x, [local], smooth, 1 / factor)).reciprocal_().to(dtype))
        if smooth:
            fields = [
                (part.field.to(dtype), tuple(step * factor**0.5 for step in part.spacing))
                for part, _ in self._smooth
            ]
            scaling = scaling._replace(local=local.to(dtype), smoothness=fields)
        if not shaped:
            return scaling
        response = (self._response(*means) / factor**0.5).to(dtype)
        response, treble = _halved(response) if _is_large(x) else (response, None)
        return scaling._replace(response=response, treble=treble)

    def _response(self, level: Tensor, logarithm: Tensor, *shaped: Tensor) -> Tensor:
        """The square root of B's symbol over W's, if both were convolutions."""
        x = self._x
        rows, columns = fourier.padded_shape(x.shape)
        if _is_large(x):
            rows, columns = (2 * n for n in fourier.padded_shape(fourier.halved_shape(x.shape)))
        down, across, *waves = _frequencies(rows, columns, level.device, level.dtype)
        spectra = [
            traits.spectrum(down, across).to(level) for traits, _ in self._shaped if traits.spectrum
        ]
        shares = [(spread(mean, x), v, v.mean()) for mean, v in zip(shaped, spectra, strict=True)]
        return _damping(spread(level, x), spread(logarithm, x), shares, waves, self._stiffening)


def means_of(kinds: list[Tensor]) -> list[Tensor]:
    """The means of what `Model.kinds` gave. The second varies widely, so its logarithm is taken."""
    level, rough, *shaped = kinds
    return [_mean(level), _mean(positive(rough, 0).log()), *(_mean(positive(v)) for v in shaped)]


@lru_cache(16)
def _frequencies(rows: int, columns: int, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """The frequencies down and across, and their shares of the Laplacian's symbol."""
    with torch.inference_mode(False):
        down = torch.fft.fftfreq(rows, dtype=dtype, device=device)[:, None]
        across = torch.fft.rfftfreq(columns, dtype=dtype, device=device)
        return [down, across, *((math.pi * each).sin() ** 2 for each in (down, across))]


@fused
def _damping(
    level: Tensor,
    logarithm: Tensor,
    shares: list[tuple[Tensor, Tensor, Tensor]],
    waves: list[Tensor],
    stiffening: float,
) -> Tensor:
    """The filter's response. A share is a term's mean diagonal, its spectrum, and its mean."""
    shape = (*level.shape[:-2], len(waves[0]), len(waves[1]))
    total = sum(mean for mean, *_ in shares)
    symbol = sum(k / total * _SPECTRUM_GAIN * v.expand(shape) / mean for k, v, mean in shares)
    laplacian = waves[0].expand(shape) + waves[1]
    model = stiffening + level / total + 2 * (logarithm.exp() / total) * laplacian
    return (model / (model + symbol)).sqrt()


@fused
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
    return values.flatten(1)[:, :: sampling_stride(values[0].numel())]


def sampling_stride(count: int) -> int:
    return count // _SAMPLE | 1


def _is_large(x: Tensor) -> bool:
    return min(x.shape[-2:]) >= _HALVED_FROM


def _halved(response: Tensor) -> tuple[Tensor, Tensor]:
    """The lower half of the frequencies, less one gain that stands for all the higher ones."""
    rows, columns = response.shape[-2] // 4, response.shape[-1] // 2 + 1
    low = torch.cat([response[..., :rows, :columns], response[..., -rows:, :columns]], -2)
    treble = response[..., columns:].mean((-2, -1), keepdim=True)
    return low - treble, treble


def positive(diagonal: Tensor, otherwise: float = 1) -> Tensor:
    """The diagonal with its zeros filled. No term sees those entries, so any number will do."""
    if compiled_for(diagonal) and diagonal.amin() > 0:
        return diagonal
    return _filled(diagonal, spread(diagonal.flatten(1).amax(1), diagonal), otherwise)


@fused
def _filled(diagonal: Tensor, largest: Tensor, otherwise: float) -> Tensor:
    return torch.where(diagonal > 0, diagonal, torch.where(largest > 0, largest, otherwise))


@fused
def _mean(values: Tensor) -> Tensor:
    return (dot(values, torch.ones_like(values)) / values[0].numel()).to(values.dtype)
