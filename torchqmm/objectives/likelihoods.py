"""Terms for counted photons."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..operators.base import LinearOperator, keep
from ..operators.parts import is_complex
from ..operators.shapes import Shape
from ..tensors import as_tensor
from . import coefficients
from .coefficients import Coefficient
from .counts import FlatCounts
from .poisson import LEAST_MEAN, Emitted, Law, Transmitted
from .potentials.base import Potential
from .schedules import Schedule
from .terms import Term

Level = float | Tensor | ArrayLike
_FEW = 0.3  # Of the mean count, or of one count: the unit of a bin that has none.
_REAL = "a likelihood needs a real unknown and a real operator"


class Poisson(Potential):
    """Stands where other terms have their potential."""

    convex = True

    def extra_repr(self) -> str:
        return ""


class Likelihood(Term):
    """Σ weight · (m − counts · ln m), for a mean m that depends on A x."""

    data: Tensor
    _levels: tuple[str, ...] = ()

    def __init__(
        self,
        operator: LinearOperator,
        counts: Tensor | ArrayLike,
        weight: Coefficient,
        **levels: Level,
    ) -> None:
        if counts is None or isinstance(weight, Schedule):
            raise TypeError("a likelihood needs counts, and a weight that is no schedule")
        super().__init__(operator, counts, Poisson(), weight, group_dims=0)
        if self.data.is_complex():
            raise TypeError("counts must be real")
        if coefficients.has_values(self.data) and (self.data < 0).any():
            raise ValueError(
                f"counts cannot be negative, and the least is {float(self.data.min()):g}: subtract "
                "nothing from them, and give what they hold beside the signal as the background"
            )
        for name, level in levels.items():
            values = as_tensor(level, name)
            keep(self, name, coefficients.checked(values, name, lambda v: v >= 0, "nonnegative"))
        self._levels = tuple(levels)
        self.broadcast_batch()

    def _mean(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """And its logarithm."""
        raise NotImplementedError

    def _law(self, unit: Tensor, counted: Tensor) -> tuple[Law, Tensor, Tensor | None]:
        """With what is subtracted from A x for its argument, and which bins count."""
        raise NotImplementedError

    def costs_at(self, x: Tensor, step: int | None) -> Tensor:
        if (image := self.predict(x)).is_complex():
            raise TypeError(_REAL)
        mean, logarithm = self._mean(image)
        return self.weight_at(image, step) * (mean - self.data.to(image.dtype) * logarithm)

    def real_term(self, like: Tensor, complex_x: bool) -> Term:
        if complex_x or is_complex(self.operator, like):
            raise TypeError(_REAL)
        return self

    def named_coefficients(self) -> list[tuple[str, object]]:
        return [
            *super().named_coefficients(),
            *((name, getattr(self, name)) for name in self._levels),
        ]

    def _unit(self, dtype: torch.dtype) -> Tensor:
        counts = self.data.detach().to(dtype)
        mean = counts.mean(tuple(range(-len(self.operator.out_shape), 0)), keepdim=True)
        return torch.where(counts > 0, counts, _FEW * torch.where(mean > 0, mean.clamp(max=1), 1))

    def flattened(self, batch: Shape, like: Tensor) -> FlatCounts:
        law, data, known = self._law(self._unit(like.dtype), (self.data > 0).to(like.dtype))
        if self._known is not None:
            known = self._known if known is None else known & self._known
        flat = FlatCounts(self.operator, data, self.potential, self.weight, known, (), batch, like)
        flat.hold(law, like)
        return flat


class Emission(Likelihood):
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
        background: Level = 0.0,
        *,
        weight: Coefficient = 1.0,
    ) -> None:
        super().__init__(A, counts, weight, background=background)

    def _mean(self, image: Tensor) -> tuple[Tensor, Tensor]:
        mean, floor = image + self.background.to(image), LEAST_MEAN * self._unit(image.dtype)
        below = (mean - floor).clamp(max=0) / floor
        return mean, mean.clamp(min=floor).log() + below * (1 - below / 2)

    def _law(self, unit: Tensor, counted: Tensor) -> tuple[Law, Tensor, None]:
        return Emitted(unit, counted), -self.background.to(unit), None

    @torch.no_grad()
    def default_start(self, zero: Tensor) -> Tensor:
        """The even image that explains as many counts as there are."""
        self.real_term(zero.real, zero.is_complex())
        dims = tuple(range(-len(self.operator.out_shape), 0))
        image, counts = self.predict(zero + 1), self.data.to(zero)
        weight = self.weight_at(image, None)
        signal = (counts - self.background.to(zero)).maximum(counts / 100)
        level = (weight * signal).sum(dims) / (weight * image).sum(dims)
        return zero + level.nan_to_num(0, 0, 0).clamp(min=0)[(..., *[None] * len(self.in_shape))]


class Transmission(Likelihood):
    """Σ m − counts · ln m, with m = blank · exp(−A x) + background: CT with few photons.

    With a background it is not convex. Bins whose blank is zero are left out.

    >>> f = tq.Transmission(tq.Identity((2,)), [100, 10], blank=100.0)
    >>> tq.solve(f).x.round(decimals=3).abs()
    tensor([0.0000, 2.3030])

    Args:
        A: A linear operator.
        counts: Shaped like its output, after any batch dimensions.
        blank: The mean counts with no object: a number, or a tensor that broadcasts.
        background: The mean counts that did not come through the object, likewise.
        weight: As for a `Term`.
    """

    blank: Tensor
    background: Tensor

    def __init__(
        self,
        A: LinearOperator,
        counts: Tensor | ArrayLike,
        blank: Level,
        background: Level = 0.0,
        *,
        weight: Coefficient = 1.0,
    ) -> None:
        super().__init__(A, counts, weight, blank=blank, background=background)
        if coefficients.has_values(self.blank) and not self.blank.any():
            raise ValueError("the blank is zero everywhere: it is the mean count with no object")

    def _mean(self, image: Tensor) -> tuple[Tensor, Tensor]:
        lit, tiny = self.blank > 0, torch.finfo(image.dtype).tiny ** 0.5
        through = self.blank.to(image).where(lit, 1).log() - image
        mean = through.exp() + self.background.to(image)
        return mean * lit, torch.where(mean > tiny, mean.clamp(min=tiny).log(), through) * lit

    def _law(self, unit: Tensor, counted: Tensor) -> tuple[Law, Tensor, Tensor | None]:
        lit, background = self.blank.to(unit.device) > 0, self.background.to(unit)
        law = Transmitted(unit, counted, background / unit if self.background.any() else None)
        return law, (self.blank.to(unit).where(lit, 1) / unit).log(), None if lit.all() else lit
