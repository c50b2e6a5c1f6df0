"""The surrogate of a sum of terms: W = Σ AᵀQA, as in section 13.2 of Robini et al. (2024)."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Self

import torch
from torch import Tensor

from ..kernels.algebra import cholesky
from ..kernels.algebra.vectors import spread, weighted_dot
from ..kernels.fusion.fused import fused
from ..kernels.runtime.dispatch import certainly
from .assembly import assemble
from .bank_part import BankPart, is_swept
from .data_part import DataPart, FlatDataTerm
from .flat import FlatTerm, Later
from .nonlinear_parts import FlatNonlinear, NonlinearPart, SmoothPart
from .parts import Adding, Part, ResidualPart, SmoothnessPart, gradient_in
from .surrogate import Images, Probe, Properties, TermsPoint


def _sum(tensors: Iterable[Tensor]) -> Tensor:
    first, *rest = tensors
    return sum(rest, first)


@fused
def _totals(rows: list[Sequence[Later]]) -> Tensor:
    """Each row's sum over the terms, as `(batch, rows)`."""
    return torch.stack([_sum(share() for share in row) for row in rows], 1)


def _added(shares: Iterable[Adding]) -> Tensor:
    out = None
    for add in shares:
        out = add(out)
    assert out is not None
    return out


def part_at(flat: FlatTerm, x: Tensor, stage: int | None) -> Part:
    if isinstance(flat, FlatDataTerm):
        return DataPart(flat, stage, x)
    if isinstance(flat, FlatNonlinear):
        return (SmoothPart if flat.is_scalar else NonlinearPart)(flat, stage, x)
    if is_swept(flat):
        return BankPart(flat, stage, x)
    if (gradient := gradient_in(flat.operator)) is None or flat.data is not None:
        return ResidualPart(flat, stage, x)
    # The fused pass needs the same weight for all the components at a pixel.
    alike = len(flat.grouped) == len(flat.operator.out_shape) - len(gradient.in_shape) or (
        flat.quadratic and flat.weights is None and not flat.scale_varies
    )
    return (SmoothnessPart if alike else ResidualPart)(flat, stage, x)


class SumPoint(TermsPoint):
    """The images of a direction are itself and its products with each term's operator."""

    x: Tensor

    def __init__(self, parts: list[Part], stage: int | None, drifts: bool = False) -> None:
        self.parts, self.x, self.stage, self.drifts = parts, parts[0].x, stage, drifts
        self.properties = Properties(
            stiff=any(part.flat.traits.spectrum for part in parts),
            costly_curvature=any(isinstance(part, BankPart) for part in parts),
            majorizes=not any(isinstance(part, DataPart) for part in parts),
            shared=parts[0].flat.shares_x,
        )

    @classmethod
    def of(cls, terms: list[FlatTerm], x: Tensor, stage: int | None) -> Self:
        return cls([part_at(term, x, stage) for term in terms], stage)

    @cached_property
    def value(self) -> Tensor:
        return _sum(part.value for part in self.parts)

    def constant(self) -> Tensor | float:
        return sum(part.flat.constant for part in self.parts)

    @cached_property
    def gradient(self) -> Tensor:
        return _added(part.add_gradient for part in self.parts)

    def probe(self, v: Tensor) -> Probe:
        energies, products = zip(*(part.probe(v) for part in self.parts), strict=True)
        return _totals([energies])[:, 0], partial(_added, products)

    def diagonal(self) -> Tensor:
        return _sum(part.diagonal() for part in self.parts).expand_as(self.x)

    def hessian(self) -> Callable[[Tensor], Probe]:
        """What `probe` is for W, for the true Hessian of f."""
        hessians = [part.hessian() for part in self.parts]

        def probe(v: Tensor) -> Probe:
            product = _sum(each(v) for each in hessians)
            return self.dot(v, product), lambda: product

        return probe

    def seen(self) -> Tensor | None:
        """One for the entries of x that some term sees, and zero elsewhere; `None` if all are."""
        seen = self.diagonal() > 0
        return None if seen.all() else seen.to(self.x.dtype)

    def misfits(self) -> tuple[Tensor, Tensor]:
        x = self.x
        sizes = [
            self.total(weighted_dot(part.diagonal().expand_as(x), x, x)) for part in self.parts
        ]
        misfits = [part.misfit() for part in self.parts]
        inputs = [size + part.data_size() for size, part in zip(sizes, self.parts, strict=True)]
        return torch.stack(misfits) / 2, torch.stack(inputs)

    def widened(self) -> Self:
        """This point in float64, if the operators are sure to take that."""
        foreign = any(part.flat.operator.has_user_code for part in self.parts)
        if foreign or self.x.dtype == torch.float64:
            return self
        return self.of([part.flat.widened() for part in self.parts], self.x.double(), self.stage)

    def factors(self, tolerance: float) -> list[cholesky.Factor]:
        """Incomplete Cholesky factors of each item's W."""
        return [cholesky.factor(lower, tolerance) for lower in assemble(self.parts)]

    def shortcut(self, dtype: torch.dtype) -> Tensor | None:
        if not all(part.flat.potential.is_convex_at(self.stage) for part in self.parts):
            return None  # A nonconvex potential would lock in the shortcut's streaks.
        for part in self.parts:
            inverse = part.flat.traits.inverse
            if inverse and isinstance(part, ResidualPart) and part.flat.data is not None:
                misfit = part.unexplained()
                return inverse(misfit.to(dtype) if part.flat.traits.costly else misfit).to(dtype)
        return None

    def at(self, x: Tensor) -> Self:
        return type(self)([part_at(part.flat, x, self.stage) for part in self.parts], self.stage)

    def staged(self, stage: int | None) -> Self:
        if stage == self.stage:
            return self
        parts = [part.staged(stage) if part.flat.relaxes else part for part in self.parts]
        return type(self)(parts, stage, self.drifts)

    def images(self, direction: Tensor) -> Images:
        return [direction, *(part.image(direction) for part in self.parts)]

    def moved(self, x: Tensor, images: Images, length: Tensor) -> Self:
        pairs = zip(self.parts, images[1:], strict=True)
        parts = [part.moved(x, images[0], image, length) for part, image in pairs]
        return type(self)(parts, self.stage, drifts=True)

    def slope(self, images: Images) -> Tensor:
        pairs = zip(self.parts, images[1:], strict=True)
        return _totals([[part.slope(image) for part, image in pairs]])[:, 0]

    def inner(self, left: list[Images], right: Images) -> Tensor:
        parts = [*enumerate(self.parts, 1)]
        return _totals([[part.inner(each[k], right[k]) for k, part in parts] for each in left])

    def along(self, images: Images, lengths: tuple[float, float]) -> Tensor:
        pairs = zip(self.parts, images[1:], strict=True)
        return _totals([[part.along(image, lengths) for part, image in pairs]])[:, 0]

    def refreshed(self, items: Tensor) -> Self:
        fresh = self.at(self.x)
        if certainly(items):
            return fresh
        state = [
            [torch.where(spread(items, a), a, b) for a, b in zip(*pair, strict=True)]
            for pair in zip(fresh.state(), self.state(), strict=True)
        ]
        return self.restored(state)

    def state(self) -> list[list[Tensor]]:
        return [part.state() for part in self.parts]

    def restored(self, state: list[list[Tensor]]) -> Self:
        point = self.at(self.x)
        point.drifts = True
        for part, saved in zip(point.parts, state, strict=True):
            part.restore(saved)
        return point
