"""Objectives as sums of terms."""

import copy
import warnings
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..kernels.runtime import collectives
from ..operators.base import LinearOperator
from ..operators.batches import batch_of, misaligned, with_batch
from ..operators.channels import Channels
from ..operators.parts import is_complex, on_parts
from ..operators.shapes import Shape, batch_shape
from ..operators.user_code import is_ours
from ..tensors import (
    as_scalar,
    conversions,
    has_values,
    in_precision,
    keeping_complex,
    split,
    unmasked,
)
from . import coefficients
from .coefficients import Coefficient, keep
from .flat import FlatTerm, norms_shape
from .nonlinear_parts import FlatNonlinear
from .nonlinear_point import NonlinearPoint
from .potentials.base import Potential, check_admissible
from .potentials.catalogue import Square
from .schedules import Schedule
from .sum_point import SumPoint
from .surrogate import Surrogate


class Objective(nn.Module):
    """A sum of terms, made by adding them. Calling it gives the value for each batch item.

    `factor * f` scales every term. The factor is a number, or a tensor such as a `Parameter`.

    >>> f = tq.Term(tq.Identity((2,)), data=torch.tensor([1.0, 2.0])) + tq.Term(tq.Gradient((2,)))
    >>> f(torch.tensor([0.0, 1.0]))
    tensor(3.)
    """

    # A term may ask for bounds, which hold unless the caller gives others.
    default_bounds: tuple[float | None, float | None] | None = None

    def __init__(self, terms: Iterable["Term"]) -> None:
        super().__init__()
        terms = list(terms)
        self._summands = nn.ModuleList(terms)
        shapes = {term.in_shape for term in terms}
        if len(shapes) > 1:
            raise ValueError(f"all terms must take one input shape, not {shapes}")
        if len({term.operator.split_between_ranks == "both" for term in terms}) > 1:
            raise ValueError("on slabs, every operator must come from Slabs.local or Slabs.across")

    @property
    def terms(self) -> list["Term"]:
        return [term for term in self._summands if isinstance(term, Term)]

    @property
    def in_shape(self) -> Shape:
        """The shape of one unknown."""
        return tuple(self.terms[0].operator.in_shape)

    @property
    def is_least_squares(self) -> bool:
        """Whether it is linear least squares."""
        squares = all(type(term.potential) is Square for term in self.terms)
        return squares and not self.has_nonlinear_term

    @property
    def has_nonlinear_term(self) -> bool:
        """Whether any of its terms is `Nonlinear` or `Smooth`."""
        return any(term.operator.has_nonlinear_part for term in self.terms)

    @property
    def continuation_steps(self) -> int:
        """The length of the longest schedule."""
        return coefficients.continuation_steps(self)

    def forward(self, x: Tensor, step: int | None = None) -> Tensor:
        """Compute f(x) or, given a continuation step, the relaxed objective at that step."""
        first, *rest = (term(x, step) for term in self.terms)
        return sum(rest, first)

    def surrogate(self, x: Tensor) -> Surrogate:
        """The quadratic that touches f at x from above; for a likelihood, wherever A x ≥ 0.

        It carries no autograd graph.
        """
        if self.has_nonlinear_term:
            raise TypeError(
                "no quadratic is known to lie above a Nonlinear or a Smooth term everywhere: "
                "give f itself to solve"
            )
        with torch.no_grad():
            real, (pack, unpack) = self.as_real(x), conversions(x, len(self.in_shape))
            point, batch = real.point_at(pack(x))
            shape = (*batch, *real.in_shape)
            for part in point.parts:
                part.flat.majorizes = True

            @torch.no_grad()
            def curvature(d: Tensor) -> Tensor:
                d = pack(d).expand(shape).reshape(point.x.shape)
                return unpack(point.probe(d)[1]().view(shape))

            value = (point.value + point.constant()).to(point.x.dtype).view(batch)
            diagonal = unpack(point.diagonal().view(shape)).real
            return Surrogate(value, unpack(point.gradient.view(shape)), curvature, diagonal)

    def _apply(self, fn: Callable[[Tensor], Tensor], *more: Any, **options: Any) -> Any:
        return super()._apply(keeping_complex(fn), *more, **options)

    def __add__(self, other: "Objective") -> "Objective":
        if not isinstance(other, Objective):
            return NotImplemented
        return Objective(self.terms + other.terms)

    def __radd__(self, other: int) -> "Objective":
        return self if other == 0 else NotImplemented  # For the built-in sum.

    def __mul__(self, factor: float | Tensor) -> "Objective":
        if not isinstance(factor, Real | Tensor):
            return NotImplemented
        if isinstance(factor, Tensor) and (factor.numel() != 1 or factor.is_complex()):
            raise ValueError("* scales an objective by one real number: give a Term any others")
        checked = coefficients.checked(factor, "a factor", lambda value: value >= 0, "nonnegative")
        terms = [term.with_factor(checked) for term in self.terms]
        return terms[0] if isinstance(self, Term) else Objective(terms)

    __rmul__ = __mul__

    def broadcast_batch(self, *shapes: Shape) -> Shape:
        """The batch dimensions of the data, the weights, the scales and `shapes` together."""
        found = [*shapes, *(shape for term in self.terms for shape in term.batch_shapes())]
        try:
            return tuple(np.broadcast_shapes((), *found))  # torch's would import SymPy.
        except ValueError:
            raise ValueError(
                f"the batch dimensions of x, the operators, the data and the weights do not match: "
                f"{found}"
            ) from None

    def point_at(self, x: Tensor, stage: int | None = None) -> tuple[SumPoint, Shape]:
        """The solvers' view of f at x, and the batch dimensions that it has flattened."""
        batch = self.broadcast_batch(batch_shape(x, self.in_shape, "x"))
        flat = x.detach().expand(*batch, *self.in_shape).reshape(-1, *self.in_shape).contiguous()
        kind = NonlinearPoint if self.has_nonlinear_term else SumPoint
        return kind.of([term.flattened(batch, flat) for term in self.terms], flat, stage), batch

    def zero_start(self) -> Tensor:
        """A zero unknown, of the data's precision and on their device. It takes no memory."""
        held = [term.data for term in self.terms if term.data is not None]
        held = held or [*self.parameters(), *self.buffers()]
        held = [v for v in held if v.is_floating_point() or v.is_complex()] or [torch.empty(0)]
        wide = any(tensor.dtype.to_real() == torch.float64 for tensor in held)
        dtype = torch.float64 if wide else torch.float32
        if any(term.asks_for_complex() for term in self.terms):
            dtype = dtype.to_complex()
        return held[0].new_zeros((), dtype=dtype).expand(*self.broadcast_batch(), *self.in_shape)

    def default_start(self, zero: Tensor) -> Tensor:
        """The start of a solve that was given none: `zero`, unless a term suggests another."""
        starts = (term.suggested_start(zero) for term in self.terms)
        return next((start for start in starts if start is not None), zero)

    def bounds_or_default(self, given: Any) -> Any:
        """The bounds that were given or, if there are none, those that a term asks for."""
        domains = (term.default_bounds for term in self.terms if term.default_bounds)
        return next(domains, None) if given is None else given

    def as_real(self, x: Tensor) -> "Objective":
        """The same function of the real and imaginary parts, or f itself if nothing is complex."""
        real = x.real.expand(
            *self.broadcast_batch(batch_shape(x, self.in_shape, "x")), *self.in_shape
        )
        terms = [term.real_term(real, x.is_complex()) for term in self.terms]
        return self if terms == self.terms else Objective(terms)


class Term(Objective):
    """Σ weight · θ(‖operator(x) − data‖).

    >>> edges = tq.potentials.MinimalSurfaces(scale=0.01)
    >>> smoothness = tq.Term(tq.Gradient((64, 64)), potential=edges, weight=1e-3)

    Args:
        operator: A linear operator.
        data: Shaped like the operator's output, after any batch dimensions. By default zero.
            They may be complex. The masked entries of a NumPy masked array get weight zero.
        potential: θ; by default `Square()`.
        weight: A number, a schedule, or a tensor that broadcasts against the output, with size
            one along dimensions that share a norm. Data of weight zero may be NaN.
        group_dims: How many leading output dimensions share one norm. By default the operator
            says: one for `Gradient`, and otherwise none.
    """

    def __init__(
        self,
        operator: LinearOperator,
        data: Tensor | ArrayLike | None = None,
        potential: Potential | None = None,
        weight: Coefficient = 1.0,
        *,
        group_dims: int | None = None,
    ) -> None:
        super().__init__([])
        if not isinstance(operator, LinearOperator):
            raise TypeError(
                f"a Term takes a LinearOperator, not {type(operator).__name__}: "
                "wrap it in FunctionOperator or SparseMatrix"
            )
        if any(getattr(part, "split_between_ranks", None) for part in [*operator.modules()][1:]):
            raise ValueError("split an operator between ranks last, after combining it with others")
        self.operator = operator
        self.potential = Square() if potential is None else potential
        if not isinstance(self.potential, Potential):
            raise TypeError(f"potential must be an instance, such as Huber(1.0), not {potential}")
        if any(isinstance(m, Potential) and not is_ours(type(m)) for m in self.potential.modules()):
            check_admissible(self.potential)
        self.group_dims = operator.group_dims if group_dims is None else group_dims
        if not 0 <= self.group_dims <= len(operator.out_shape):
            raise ValueError(
                f"group_dims={group_dims} does not fit outputs of {operator.out_shape}"
            )
        self.weight: Coefficient
        self.data: Tensor | None
        weight = coefficients.checked(weight, "weight", lambda value: value >= 0, "nonnegative", 0)
        keep(self, "weight", weight)
        self.batch_shapes(with_data=False)
        values, known = (None, None) if data is None else unmasked(data, "data", real=False)
        keep(self, "data", None if values is None else self._checked(values))
        if known is not None and (grouped := self.norm_dims()):
            known = known.all(grouped, keepdim=True)
        self._known: Tensor | None  # False where the data were masked.
        self.register_buffer("_known", known)
        self._factor_names: tuple[str, ...] = ()
        self.broadcast_batch()
        if self.data is not None:
            _check_pairing(operator, tuple(self.data.shape[: -len(operator.out_shape)]))

    @property
    def terms(self) -> list["Term"]:
        return [self]

    def with_factor(self, factor: object) -> Self:
        """A term that shares this one's tensors and parts, and has one more factor."""
        term = copy.copy(self)
        for table in ("_parameters", "_buffers", "_modules"):
            vars(term)[table] = dict(vars(self)[table])
        keep(term, name := f"factor_{len(self._factor_names)}", factor)
        term._factor_names = (*self._factor_names, name)
        return term

    def weight_factor(self) -> float | Tensor:
        """What multiplies the weight: one, unless the term has been scaled."""
        product = 1.0
        for name in self._factor_names:
            product = product * as_scalar(getattr(self, name))
        return product

    def flat_weight(self) -> Coefficient:
        """The weight times the factor, for a solver. An optimizer may have made either negative."""
        weight = coefficients.times(self.weight, self.weight_factor())
        if isinstance(weight, Tensor) and weight.is_cpu and not weight.ndim:
            coefficients.checked(weight, "a weight", lambda v: v >= 0, "nonnegative: learn its log")
        return weight

    @property
    def unmasked(self) -> Tensor | None:
        """False for each norm whose data were masked; `None` if none was."""
        return self._known

    def forward(self, x: Tensor, step: int | None = None) -> Tensor:
        value = self.costs_at(x, step).sum(tuple(range(-len(self.operator.out_shape), 0)))
        if self.operator.split_between_ranks:
            return value + (collectives.total(value) - value.detach())
        return value

    def suggested_start(self, zero: Tensor) -> Tensor | None:
        """A start that suits this term better than `zero`, if there is one."""
        return None

    def costs_at(self, x: Tensor, step: int | None) -> Tensor:
        """The weighted cost of each norm, in a way that autograd follows."""
        residual = self.residual_at(x)
        residual = residual.abs() if residual.is_complex() else residual
        costs = self.potential.of_norms(residual, self.norm_dims(), step)
        return self.weight_at(residual, step) * costs

    def predict(self, x: Tensor) -> Tensor:
        """Compute A x, with any batch dimensions that the operator has itself."""
        return self.operator(with_batch(self.operator, x, self.in_shape))

    def residual_at(self, x: Tensor) -> Tensor:
        """Compute A x − data."""
        image = self.predict(x)
        return image if self.data is None else image - in_precision(self.data, image)

    def asks_for_complex(self) -> bool:
        """Whether the data lead back to a complex unknown."""
        if self.data is None or not self.data.is_complex():
            return False
        with torch.no_grad():
            return not self.operator.has_user_code or self.operator.adjoint(self.data).is_complex()

    def real_term(self, like: Tensor, complex_x: bool) -> "Term":
        """The real term whose norms also run over the two parts, or this one if it is real."""
        data, operator = self.data, self.operator
        if not (
            complex_x or (data is not None and data.is_complex()) or is_complex(operator, like)
        ):
            return self
        axes = len(operator.out_shape)

        def widened(value: Any) -> Any:
            batched = isinstance(value, Tensor) and value.ndim > axes
            return value.unsqueeze(-axes - 1) if batched else value

        term = Term(
            on_parts(operator, complex_x),
            None if data is None else split(data, axes),
            self.potential.with_coefficients(widened),
            widened(self.weight),
            group_dims=1 + self.group_dims,
        )
        term._known, factor = widened(self._known), widened(self.weight_factor())
        return term if isinstance(factor, float) and factor == 1 else term.with_factor(factor)

    def weight_at(self, like: Tensor, step: int | None) -> float | Tensor:
        """The weight at a continuation step, with zeros where the data were masked."""
        weight = coefficients.times(coefficients.at(self.weight, step), self.weight_factor())
        assert not isinstance(weight, Schedule)
        weight = weight.to(like.dtype) if isinstance(weight, Tensor) else weight
        return weight if self._known is None else weight * self._known.to(like.dtype)

    def norm_dims(self) -> tuple[int, ...]:
        """The output dimensions that share a norm, counted from the end. Squares need none."""
        count = 0 if type(self.potential) is Square else self.group_dims
        return tuple(dim - len(self.operator.out_shape) for dim in range(count))

    def flattened(self, batch: Shape, like: Tensor) -> FlatTerm:
        """The solvers' view of this term, for that batch and for an x like that one."""
        parts = self.operator, self.data, self.potential, self.flat_weight(), self._known
        if self.has_nonlinear_term:
            return FlatNonlinear(*parts, self.norm_dims(), batch, like).examined(like)
        return FlatTerm(*parts, self.norm_dims(), batch, like)

    def named_coefficients(self) -> list[tuple[str, object]]:
        """Everything that broadcasts against the norms, each with its name for error messages."""
        scales = [v for part in self.potential.components_at(0) for v in part[1:]]
        return [("weight", self.weight), *(("scale", scale) for scale in scales)]

    def batch_shapes(self, with_data: bool = True) -> list[Shape]:
        """The batch dimensions of each tensor here, after checking its other ones."""
        shape = norms_shape(self.operator, self.norm_dims())
        found = [batch_of(self.operator)]
        for name, value in self.named_coefficients():
            if isinstance(value, Tensor):
                sizes = zip(reversed(value.shape), reversed(shape), strict=False)
                if any(size not in (1, expected) for size, expected in sizes):
                    raise ValueError(
                        f"a {name} of shape {tuple(value.shape)} does not broadcast against "
                        f"{shape}, one value for each norm; batch dimensions go before those"
                    )
                found.append(tuple(value.shape[: -len(shape)]))
        if with_data and self.data is not None:
            found.append(tuple(self.data.shape[: -len(shape)]))
        return found

    def _checked(self, data: Tensor) -> Tensor:
        batch_shape(data, tuple(self.operator.out_shape), "data")
        if not (data.is_floating_point() or data.is_complex()):
            data = data.to(torch.get_default_dtype())
        if not has_values(data) or (finite := data.isfinite()).all():
            return data
        bad = ~finite & (self.weight != 0) if isinstance(self.weight, Tensor) else ~finite
        if bad.any():
            raise ValueError(
                f"data hold {int(bad.sum())} NaN or infinite values, the first at index "
                f"{tuple(bad.nonzero()[0].tolist())}: repair them, or give them weight zero"
            )
        return torch.where(finite, data, 0)


def _check_pairing(operator: LinearOperator, batch: Shape) -> None:
    """Catch data with that batch whose items would each meet all of the operator's."""
    if any(
        isinstance(part, Channels) and part.reads_as_frames(batch) for part in operator.modules()
    ):
        raise ValueError(
            "Channels applies each item of its operator to all channels, but the data have no "
            "batch: for an operator for each frame or channel, use Frames"
        )
    if complaint := misaligned(batch_of(operator), batch):
        warnings.warn(f"the operator's and the data's {complaint}", stacklevel=3)
