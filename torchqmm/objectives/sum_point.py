"""The surrogate of a sum of terms: W = Σ AᵀQA, as in section 13.2 of Robini et al. (2024)."""

from collections.abc import Iterable
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..kernels.algebra import cholesky
from ..kernels.runtime import buffers
from .assembly import assemble
from .flat import FlatTerm
from .parts import Part, ResidualPart, part_at
from .surrogate import Images, Point, Probe


def _sum(tensors: Iterable[Tensor]) -> Tensor:
    first, *rest = tensors
    return sum(rest, first)


class SumPoint(Point):
    """The images of a direction are itself and its products with each term's operator."""

    has_misfit = True

    def __init__(self, parts: list[Part], stage: int | None, drifts: bool = False) -> None:
        self.parts, self.x, self.stage, self.drifts = parts, parts[0].x, stage, drifts
        self.stiff = any(part.flat.traits.spectrum for part in parts)

    @classmethod
    def of(cls, terms: list[FlatTerm], x: Tensor, stage: int | None) -> Self:
        return cls([part_at(term, x, stage) for term in terms], stage)

    @cached_property
    def value(self) -> Tensor:
        return _sum(part.value for part in self.parts)

    @cached_property
    def gradient(self) -> Tensor:
        out = buffers.empty_like(self.x).zero_()
        for part in self.parts:
            part.add_gradient(out)
        return out

    def probe(self, v: Tensor) -> Probe:
        probes = [part.probe(v) for part in self.parts]

        def product() -> Tensor:
            out = buffers.empty_like(self.x).zero_()
            for _, add_to in probes:
                add_to(out)
            return out

        return _sum(energy for energy, _ in probes), product

    def diagonal(self) -> Tensor:
        return _sum(part.diagonal() for part in self.parts).expand_as(self.x)

    def misfits(self) -> tuple[Tensor, Tensor]:
        squares = self.x.square()
        sizes = [self.dot(squares, part.diagonal().expand_as(squares)) for part in self.parts]
        misfits = [part.misfit() for part in self.parts]
        inputs = [size + part.data_size() for size, part in zip(sizes, self.parts, strict=True)]
        return torch.stack(misfits) / 2, torch.stack(inputs)

    def widened(self) -> Self:
        foreign = any(part.flat.operator._foreign for part in self.parts)
        if foreign or self.x.dtype == torch.float64 or self.x.is_mps:
            return self
        return self.of([part.flat.widened() for part in self.parts], self.x.double(), self.stage)

    def factors(self, tolerance: float) -> list[cholesky.Factor]:
        return [cholesky.factor(lower, tolerance) for lower in assemble(self.parts)]

    def shortcut(self, dtype: torch.dtype) -> Tensor | None:
        potentials = (part.flat.potential for part in self.parts)
        if not all(mother.convex for p in potentials for mother, *_ in p._components(self.stage)):
            return None  # A nonconvex potential would lock in the shortcut's streaks.
        for part in self.parts:
            inverse = part.flat.traits.inverse
            if inverse and isinstance(part, ResidualPart) and part.flat.data is not None:
                misfit = torch.where(part.q > 0, -part.residual, 0)
                return inverse(misfit.to(dtype) if part.flat.traits.costly else misfit).to(dtype)
        return None

    def total(self, share: Tensor) -> Tensor:
        return self.parts[0].flat.total_over_x(share)

    def at(self, x: Tensor) -> Self:
        return type(self)([part_at(part.flat, x, self.stage) for part in self.parts], self.stage)

    def staged(self, stage: int | None) -> Self:
        if stage == self.stage:
            return self
        parts = [part.staged(stage) if part.flat.relaxes else part for part in self.parts]
        return type(self)(parts, stage, self.drifts)

    def lift(self, direction: Tensor) -> Images:
        return [direction, *(part.lift(direction) for part in self.parts)]

    def moved(self, x: Tensor, images: Images, length: Tensor) -> Self:
        pairs = zip(self.parts, images[1:], strict=True)
        parts = [part.moved(x, images[0], image, length) for part, image in pairs]
        return type(self)(parts, self.stage, drifts=True)

    def slope(self, images: Images) -> Tensor:
        return _sum(part.slope(image) for part, image in zip(self.parts, images[1:], strict=True))

    def inner(self, left: list[Images], right: Images) -> Tensor:
        return _sum(
            part.inner([images[k] for images in left], right[k])
            for k, part in enumerate(self.parts, 1)
        )

    def state(self) -> list[list[Tensor]]:
        return [part.state() for part in self.parts]

    def restored(self, state: list[list[Tensor]]) -> Self:
        point = self.at(self.x)
        point.drifts = True
        for part, saved in zip(point.parts, state, strict=True):
            part.restore(saved)
        return point
