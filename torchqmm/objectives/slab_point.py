"""A data term and a local regularizer, for vectors that go through the device in slabs.

No mathematics is written here. On each slab of slices the regularizer is an ordinary `SumPoint`.
On each slab of the data, so is the data term, as a function of the image A x. What this file adds
is the products with A, and the sums over the slabs.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..kernels.algebra.vectors import add_scaled
from ..operators.base import LinearOperator
from ..operators.identity import Identity
from ..operators.mask import Mask
from ..operators.shapes import Shape
from ..storage.products import Windows
from ..storage.vectors import SlabVector, Vector, commit, filled, lazily, run
from .outputs import stored_outputs
from .sum_point import SumPoint
from .surrogate import Images, Probe, Properties, TermsPoint
from .terms import Objective, Term

# Measured: the slabs that a regularizer needs for its own work, and more for each volume that its
# operators give; and those that a `Term` needs, or a `DataTerm` with its longer formulas.
_SCRATCH, _OUTPUT_SCRATCH = 4, 6
_TERM_SCRATCH, _DATA_TERM_SCRATCH = 12, 48

Measure = Callable[..., Any]
"""A function of a `SumPoint` on one slab, of the images of some directions, and of constants."""


def sum_of_terms(
    A: Windows,
    data_term: Callable[..., Term],
    arrays: Sequence[Vector],
    regularizer: Callable[[Shape], Objective],
) -> "Objective | SlabObjective":
    """The objective `data_term(A, *arrays) + regularizer(shape)`, wherever the arrays lie."""
    if isinstance(arrays[0], SlabVector):
        return SlabObjective(A, data_term, arrays, regularizer)
    return data_term(A.operator, *arrays) + regularizer(A.operator.in_shape)


def is_local(regularizer: Objective) -> bool:
    """Whether it joins only slices that are near each other, so that it can be cut into slabs."""
    return all(term.operator.slice_reach is not None for term in regularizer.terms)


class SlabObjective:
    """The data term must be a sum over bins, with no continuation, and the regularizer local.

    Attributes:
        passes: The halo and the scratch of a pass that evaluates the regularizer.
        scratch: That of a pass that evaluates the data term.
        stiffness: The diagonal of the data term's curvature, once it is known to be constant.
    """

    def __init__(
        self,
        A: Windows,
        data_term: Callable[..., Term],
        arrays: Sequence[SlabVector],
        regularizer: Callable[[Shape], Objective],
    ) -> None:
        self.A, self.arrays, self._data_term = A, [*arrays], data_term
        self.storage, self.in_shape = arrays[0].storage, A.operator.in_shape
        device = self.storage.device  # A cycle through `self` would keep its vectors alive.
        self._regularizer = cache(lambda shape: regularizer(shape).to(device))
        whole = self._regularizer(self.in_shape)
        self.continuation_steps = whole.continuation_steps
        outputs = math.ceil(stored_outputs(whole) / math.prod(self.in_shape))
        # The gradient applies each operator and then its adjoint, so it reaches twice as far.
        self.passes: dict[str, Any] = {
            "halo": max([1, *(2 * (term.operator.slice_reach or 0) for term in whole.terms)]),
            "scratch": _SCRATCH + _OUTPUT_SCRATCH * outputs,
        }
        self.stiffness: SlabVector | None = None

        # One line of the data and two slices show what kind of terms these are.
        line = [array.read(range(1)) for array in arrays]
        term = data_term(Identity(line[0].shape), *line)
        fit = term.point_at(line[0])[0]
        smoothness = self.regularizer_at(line[0].new_zeros(1, 2, *self.in_shape[1:]), None)
        self.terms, self.is_quadratic = [term, *whole.terms], fit.parts[0].flat.quadratic
        self.scratch = _TERM_SCRATCH if fit.properties.majorizes else _DATA_TERM_SCRATCH
        self.properties = Properties(
            stiff=A.operator.traits().spectrum is not None,
            costly_curvature=smoothness.properties.costly_curvature,
            majorizes=fit.properties.majorizes,
            checkable=False,  # That would cost as much as the run.
        )

    def zero_start(self) -> SlabVector:
        like = lazily(torch.zeros_like, self.arrays[0], shape=self.in_shape, axis=0)
        return filled(like, 0.0)

    def regularizer_at(self, x: Tensor, stage: int | None) -> SumPoint:
        """The regularizer on a slab, which has a batch dimension."""
        return self._regularizer(tuple(x.shape[1:])).point_at(x, stage)[0]

    def on_slices(
        self, x: Tensor, stage: int | None, measure: Measure, directions: list[Tensor], *more: Any
    ) -> Any:
        point = self.regularizer_at(x, stage)
        return measure(point, *map(point.images, directions), *more)

    def on_lines(
        self,
        image: Tensor,
        arrays: list[Tensor],
        measure: Measure,
        images: list[Tensor],
        *more: Any,
    ) -> Any:
        point = self._data_term(Identity(arrays[0].shape), *arrays).point_at(image)[0]
        return measure(point, *map(point.images, images), *more)

    def misfits_on_lines(
        self, image: Tensor, arrays: list[Tensor], chords: Tensor
    ) -> tuple[Tensor, Tensor]:
        """No x can change the residual of a ray that misses the volume, so it is left out."""
        return self._data_term(Mask(chords != 0), *arrays).point_at(image)[0].misfits()

    @cached_property
    def chords(self) -> SlabVector:
        return self.A.forward(filled(self.zero_start(), 1.0))

    @cached_property
    def constant(self) -> Tensor:
        return run(self.on_lines, self.arrays[0], self.arrays, _constant, [], scratch=self.scratch)


class SlabPoint(TermsPoint):
    """The images of a direction are itself and its product with A.

    A point on a line is lazy. Only the one that the line search keeps is ever stored.
    """

    x: SlabVector
    drifts = True
    _back: SlabVector | None = None  # The data term's gradient, while a new stage may need it.

    def __init__(self, f: SlabObjective, x: SlabVector, stage: int | None) -> None:
        self.f, self.x, self.stage, self.properties = f, x, stage, f.properties

    @cached_property
    def image(self) -> SlabVector:
        return self.f.A.forward(commit(self.x))

    @cached_property
    def value(self) -> Tensor:
        return self._summed(_value, [])

    @cached_property
    def gradient(self) -> SlabVector:
        if (back := vars(self).pop("_back", None)) is None:
            back = self._backprojected(_adjoint, _gradient, [])
            self._back = None if self.stage is None else back
        return commit(self._of_slices(_gradient, []) + back, self.x)

    @property
    def stiffness(self) -> SlabVector:
        """The diagonal of the data term's curvature."""
        if (stiffness := self.f.stiffness) is None:
            stiffness = self._backprojected(_gram_diagonal, _diagonal, [])
            self.f.stiffness = stiffness if self.f.is_quadratic else None
        return stiffness

    def diagonal(self) -> SlabVector:
        return self._of_slices(_diagonal, []) + self.stiffness

    def probe(self, v: SlabVector) -> Probe:
        images = self.images(v)

        def product() -> SlabVector:
            back = self._backprojected(_adjoint, _product, [images])
            return commit(self._of_slices(_product, [images]) + back)

        return self.inner([images], images)[:, 0], product

    def at(self, x: SlabVector) -> Self:
        return type(self)(self.f, x, self.stage)

    def staged(self, stage: int | None) -> Self:
        if stage == self.stage:
            return self
        point = type(self)(self.f, self.x, stage)
        point.image, point._back = self.image, self._back
        return point

    def images(self, direction: SlabVector) -> Images:
        return [direction, self.f.A.forward(commit(direction).to(self.x.dtype))]

    def moved(self, x: SlabVector, images: Images, length: Tensor) -> Self:
        point = self.at(x)
        point.image = lazily(add_scaled, self.image, length, images[1])
        return point

    def slope(self, images: Images) -> Tensor:
        self.value, slope = self._summed(_value_and_slope, [images])
        return slope

    def inner(self, left: list[Images], right: Images) -> Tensor:
        return self._summed(_inner, [*left, right])

    def along(self, images: Images, lengths: tuple[float, float]) -> Tensor:
        return self._summed(_along, [images], lengths)

    def misfits(self) -> tuple[Tensor, Tensor]:
        f = self.f
        fit = run(f.misfits_on_lines, self.image, f.arrays, f.chords, scratch=f.scratch)
        others = run(f.on_slices, self.x, self.stage, SumPoint.misfits, [], **f.passes)
        return torch.cat([fit[0], others[0]]), torch.cat([fit[1], others[1]])

    def constant(self) -> Tensor:
        return self.f.constant

    def shortcut(self, dtype: torch.dtype) -> SlabVector | None:
        convex = all(term.potential.is_convex_at(self.stage) for term in self.f.terms)
        if not convex or self.f.A.operator.traits().inverse is None:
            return None
        return self.f.A.filtered_backward(_inverse, self._of_lines(_unexplained, []).to(dtype))

    def refreshed(self, items: Tensor) -> Self:
        return self.at(self.x)  # There is only one item.

    def state(self) -> list[Any]:
        return [self.image, self.value, self.gradient, self.f.stiffness]

    def restored(self, state: list[Any]) -> Self:
        point = self.at(self.x)
        point.image, point.value, point.gradient, self.f.stiffness = state
        return point

    def _summed(self, measure: Measure, directions: list[Images], *more: Any) -> Tensor:
        """The sum of a measure over the slabs of the data term and of the regularizer."""
        f, (volumes, images) = self.f, _sides(directions)
        fit = run(f.on_lines, self.image, f.arrays, measure, images, *more, scratch=f.scratch)
        return fit + run(f.on_slices, self.x, self.stage, measure, volumes, *more, **f.passes)

    def _of_slices(self, measure: Measure, directions: list[Images]) -> SlabVector:
        given = self.x, self.stage, measure, _sides(directions)[0]
        return lazily(self.f.on_slices, *given, **self.f.passes)

    def _of_lines(self, measure: Measure, directions: list[Images]) -> SlabVector:
        given = commit(self.image), self.f.arrays, measure, _sides(directions)[1]
        return lazily(self.f.on_lines, *given, scratch=self.f.scratch)

    def _backprojected(self, by: Measure, measure: Measure, directions: list[Images]) -> SlabVector:
        return self.f.A.backward(by, self._of_lines(measure, directions))


def _sides(directions: list[Images]) -> tuple[list[SlabVector], list[SlabVector]]:
    """The directions themselves, and their products with A."""
    return [each[0] for each in directions], [each[1] for each in directions]


# What is measured on one slab. Each has a name, since that of a pass is made from it.


def _constant(point: SumPoint) -> Tensor:
    return torch.zeros(1, dtype=torch.float64, device=point.x.device) + point.constant()


def _value(point: SumPoint) -> Tensor:
    return point.value


def _value_and_slope(point: SumPoint, images: Images) -> Tensor:
    return torch.stack([point.value, point.slope(images)])


def _gradient(point: SumPoint) -> Tensor:
    return point.gradient


def _diagonal(point: SumPoint) -> Tensor:
    return point.diagonal()


def _product(point: SumPoint, images: Images) -> Tensor:
    return point.probe(images[0])[1]()


def _inner(point: SumPoint, *directions: Images) -> Tensor:
    return point.inner([*directions[:-1]], directions[-1])


def _along(point: SumPoint, images: Images, lengths: tuple[float, float]) -> Tensor:
    return point.along(images, lengths)


def _unexplained(point: Any) -> Tensor:
    return point.parts[0].unexplained()


def _adjoint(A: LinearOperator, y: Tensor) -> Tensor:
    return A.adjoint(y)


def _gram_diagonal(A: LinearOperator, weights: Tensor) -> Tensor:
    return A.rough_gram_diagonal(weights)


def _inverse(A: Any, y: Tensor) -> Tensor:
    return A.traits().inverse(y)
