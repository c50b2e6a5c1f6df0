"""The Poisson likelihood of photons that the object emits."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...operators.base import LinearOperator
from ..coefficients import Coefficient
from .base import PerBin
from .poisson import FEW_COUNTS, Derivatives, Poisson, continued, unit_and_counted

_LEAST_MEAN = 1e-9  # As a share of the counts. No solution comes so low.
_LEAST_SIGNAL = 0.01  # The share of the counts that the start explains, whatever the background.


class Emission(Poisson):
    """Σ m − counts · ln m, with m = A x + background: PET, SPECT, fluorescence, astronomy.

    Unless other `bounds` are given, solvers keep x ≥ 0. Where m is under 10⁻⁹ of the counts, the
    logarithm goes on as a parabola, so the value is always finite.

    >>> f = tq.Emission(tq.Identity((3,)), [0, 2, 7], background=1.0)
    >>> tq.solve(f).x.round(decimals=2)
    tensor([0., 1., 6.])

    Args:
        A: A linear operator.
        counts: Shaped like its output, after any batch dimensions.
        background: The mean counts that are not due to x: a number, or a tensor that broadcasts.
        weight: As for a `Term`.
    """

    background: Tensor
    default_bounds = (0, None)

    def __init__(
        self,
        A: LinearOperator,
        counts: Tensor | ArrayLike,
        background: PerBin = 0.0,
        *,
        weight: Coefficient = 1.0,
    ) -> None:
        super().__init__(A, counts, weight, background=background)

    def expected_counts(self, prediction: Tensor) -> Tensor:
        return prediction + self.background.to(prediction)

    @staticmethod
    def prepared(counts: Tensor, background: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """The shift makes u the mean."""
        return -background, unit_and_counted(counts, FEW_COUNTS)

    @staticmethod
    def derivatives(u: Tensor, unit: Tensor, counted: Tensor) -> Derivatives:
        mean = u.clamp(min=_LEAST_MEAN * unit)
        ratio = mean / unit
        inverse = counted / ratio
        value = unit * (ratio - counted - counted * ratio.log())
        return continued((value, 1 - inverse, inverse / mean), u - mean)

    @staticmethod
    def usual_curvature(u: Tensor, unit: Tensor, counted: Tensor) -> Tensor:
        """The parabola with this curvature has its minimum at the counts."""
        return 1 / (u.clamp(min=_LEAST_MEAN * unit) + unit * (1 - counted))

    @staticmethod
    def excess(u: Tensor, unit: Tensor, counted: Tensor) -> Tensor:
        return u - unit * counted

    @torch.no_grad()
    def suggested_start(self, zero: Tensor) -> Tensor:
        """The even image that explains as many counts as there are."""
        self.real_term(zero.real, zero.is_complex())
        dims = tuple(range(-len(self.operator.out_shape), 0))
        image, counts = self.predict(zero + 1), self.data.to(zero)
        weight = self.weight_at(image, None)
        signal = (counts - self.background.to(zero)).maximum(_LEAST_SIGNAL * counts)
        level = (weight * signal).sum(dims) / (weight * image).sum(dims)
        return zero + level.nan_to_num(0, 0, 0).clamp(min=0)[(..., *[None] * len(self.in_shape))]
