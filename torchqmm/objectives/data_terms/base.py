"""The base class of the data terms that work bin by bin on the prediction A x."""

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...operators.base import LinearOperator, keep
from ...operators.parts import is_complex
from ...operators.shapes import Shape
from ...tensors import as_tensor
from .. import coefficients
from ..coefficients import Coefficient
from ..data_part import FlatDataTerm
from ..potentials.base import Potential
from ..schedules import Schedule
from ..terms import Term

PerBin = float | Tensor | ArrayLike
"""One number for all bins, or an array that broadcasts against the data."""


class DataTerm(Term):
    """Σ weight · h(u) over the bins, where u is the prediction A x, less a fixed shift if any.

    A subclass writes `derivatives` and `curvature_bound`. The value, its gradients, the surrogate
    and the fused passes of a GPU all follow from those two, and the other formulas have defaults.

    A formula is a static or a class method in plain torch. It takes u, the data, and then the
    further arrays in the order in which they were given, and returns tensors shaped like u. It
    must treat each bin by itself, since it may be shown a slab of the bins at a time.

    Args:
        A: A real linear operator.
        data: Shaped like its output, after any batch dimensions.
        weight: As for a `Term`, but not a schedule.
        arrays: Whatever else h depends on. Each becomes an attribute of that name.
    """

    data: Tensor
    is_convex = True  # If h is not, solvers do not take their first step along the FBP.

    def __init__(
        self,
        A: LinearOperator,
        data: Tensor | ArrayLike,
        *,
        weight: Coefficient = 1.0,
        **arrays: PerBin,
    ) -> None:
        if data is None or isinstance(weight, Schedule):
            raise TypeError(f"{type(self).__name__} needs data, and a weight that is no schedule")
        super().__init__(A, data, _NoPotential(self.is_convex), weight, group_dims=0)
        if self.data.is_complex():
            raise TypeError(f"the data of {type(self).__name__} must be real")
        for name, values in arrays.items():
            keep(self, name, coefficients.checked(as_tensor(values, name), name, torch.isfinite))
        self._array_names = tuple(arrays)
        self.broadcast_batch()

    @staticmethod
    def derivatives(u: Tensor, *arrays: Any) -> tuple[Tensor, Tensor, Tensor]:
        """h(u), h′(u) and h″(u). Let h be zero at a perfect fit, since a large constant would hide
        its changes in rounding; `constant_cost` adds one back."""
        raise NotImplementedError

    @staticmethod
    def curvature_bound(u: Tensor, lowest: Tensor, highest: Tensor, *arrays: Any) -> Tensor:
        """The curvature of a parabola that touches h at u, and lies above it from `lowest` to
        `highest`, which may be infinite. The greatest h″ between the two will do, if positive."""
        raise NotImplementedError

    @classmethod
    def usual_curvature(cls, u: Tensor, *arrays: Any) -> Tensor:
        """The curvature from which solvers choose their direction. It need not be a bound.

        If h″ grows fast, keep its parabola from overshooting the minimum of h: the bound must hold
        over a few such steps, and a huge one leaves the solver crawling.
        """
        return cls.curvature_bound(u, u, u, *arrays)

    @staticmethod
    def excess(u: Tensor, *arrays: Any) -> Tensor:
        """Roughly how far u lies above a perfect fit. The first step follows the FBP of this."""
        return u - arrays[0]

    @staticmethod
    def constant_cost(*arrays: Any) -> Tensor:
        """What a bin costs beyond h, whatever x is."""
        return torch.zeros_like(arrays[0])

    @classmethod
    def exact_cost(cls, u: Tensor, *arrays: Any) -> Tensor:
        """h(u) when the term is called, in case `derivatives` departs from it at a wild u."""
        return cls.derivatives(u, *arrays)[0]

    @staticmethod
    def prepared(*arrays: Any) -> tuple[Tensor, tuple[Any, ...]]:
        """The shift, and the arrays that the formulas take, made once from those that were given.

        Solvers keep u and update it. A shift that leaves u small keeps its rounding small too.
        """
        return arrays[0].new_zeros(()), arrays

    def costs_at(self, x: Tensor, step: int | None) -> Tensor:
        if (prediction := self.predict(x)).is_complex():
            raise self._not_real()
        shift, arrays = self.prepared(*(each.to(prediction) for each in self._arrays()))
        costs = self.exact_cost(prediction - shift, *arrays) + self.constant_cost(*arrays)
        return self.weight_at(prediction, step) * costs

    def flattened(self, batch: Shape, like: Tensor) -> FlatDataTerm:
        data, *others = (each.detach().to(like.dtype) for each in self._arrays())
        shift, arrays = self.prepared(data, *(each.to(data.device) for each in others))
        given = self.operator, shift, self.potential, self.flat_weight(), self.unmasked
        flat = FlatDataTerm(*given, (), batch, like)
        flat.formulas = type(self)
        flat.arrays = tuple(flat.per_item(each, self.operator.out_shape, like) for each in arrays)
        return flat

    def real_term(self, like: Tensor, complex_x: bool) -> Term:
        if complex_x or is_complex(self.operator, like):
            raise self._not_real()
        return self

    def named_coefficients(self) -> list[tuple[str, object]]:
        # `Term.__init__` asks for these before the arrays are there.
        names = getattr(self, "_array_names", ())
        return [*super().named_coefficients(), *((name, getattr(self, name)) for name in names)]

    def _arrays(self) -> list[Tensor]:
        return [self.data, *(getattr(self, name) for name in self._array_names)]

    def _not_real(self) -> TypeError:
        return TypeError(f"{type(self).__name__} needs a real unknown and a real operator")


class _NoPotential(Potential):
    """Stands where other terms have their potential, and says only whether h is convex."""

    def __init__(self, convex: bool) -> None:
        super().__init__()
        self.convex = convex

    def extra_repr(self) -> str:
        return ""
