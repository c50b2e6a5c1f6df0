"""A support function of several functions, majorized by that of their majorizers."""

from collections.abc import Iterable
from functools import partial

from torch import Tensor

from ..solvers.bounds import Box
from . import separable
from .dual import Components, Dual, onto_simplices
from .majorizers import Separable, expand_all
from .model import Majorizer, Model


def sum_of_maxima(values: Tensor, size: int) -> Tensor:
    return values.unflatten(-1, (-1, size)).amax(-1).sum(-1)


def composed(x: Tensor, h: Components, size: int, dual: Dual, box: Box | None = None) -> Model:
    """The model of the sum of the maxima of each run of `size` components."""
    flat = h.limits[0].shape
    return Model(
        sum_of_maxima(h.values, size),
        lambda y: sum_of_maxima(h((y - x).reshape(flat)), size),
        ((separable.stepped(x, d.view(x.shape), box), lower) for d, lower in dual.candidates(h)),
    )


class _Composition(Majorizer):
    def __init__(self, parts: tuple[Separable, ...], size: int) -> None:
        if not parts or not all(isinstance(part, Separable) for part in parts):
            raise TypeError("the components must be Smooth, Concave, QuadraticForm or Polynomial")
        self._parts, self._size = parts, size
        self._dual = Dual(partial(onto_simplices, size=size))

    def _model(self, x: Tensor, box: Box | None) -> Model:
        values, coefficients = expand_all(self._parts, x)
        batch = values.shape[1:]
        if (coefficients[1:].sum(0) <= 0).any():
            raise ValueError(
                "each component's majorizer must be strongly convex: give Concave a proximal term, "
                "and Smooth a positive constant"
            )
        lower, upper = (limit.reshape(*batch, -1) for limit in separable.limits_of(box, x))
        coefficients = coefficients.reshape(*coefficients.shape[:2], *batch, -1).movedim(1, -2)
        h = Components(values.movedim(0, -1), coefficients, (lower, upper))
        return composed(x, h, self._size, self._dual, box)


class Maximum(_Composition):
    """max fᵢ, given a strongly convex majorizer of each.

    >>> from torchqmm.composite import Maximum, Smooth, minimize
    >>> farthest = Maximum(Smooth(lambda x, c=c: ((x - c) ** 2).sum(), 2) for c in (0.0, 1.0, 4.0))
    >>> minimize(farthest, torch.zeros(1)).x.round(decimals=3)
    tensor([2.])
    """

    def __init__(self, majorizers: Iterable[Separable]) -> None:
        parts = tuple(majorizers)
        super().__init__(parts, len(parts))


class AbsoluteSum(_Composition):
    """Σ |fᵢ|, given for each i a pair of strongly convex majorizers: of fᵢ and of −fᵢ."""

    def __init__(self, pairs: Iterable[tuple[Separable, Separable]]) -> None:
        super().__init__(tuple(part for above, below in pairs for part in (above, below)), 2)
