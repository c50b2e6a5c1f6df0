"""A sum of terms at a point, if any of them is `Nonlinear` or `Smooth`."""

import copy
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Self

import torch
from torch import Tensor

from ..kernels.algebra.vectors import signs, spread
from .bank_part import BankPart
from .blocks import Blocks, Layout
from .nonlinear_parts import FunctionPart, NonlinearPart, SmoothPart
from .parts import Part, SmoothnessPart
from .sum_point import SumPoint
from .surrogate import Probe, unknowns_of

_FEW = 32  # So many unknowns of a `Smooth` term are judged each in its own unit.
_ROUNDINGS = 16  # A value may be off by so many roundings of what it was computed from.


class NonlinearPoint(SumPoint):
    """Its quadratic touches f, but lies above it only once it has been damped."""

    _true_hessian: Callable[[Tensor], Probe] | None = None
    _true_diagonal: Tensor | None = None

    def __init__(self, parts: list[Part], stage: int | None, drifts: bool = False) -> None:
        super().__init__(parts, stage, drifts and any(part.state() for part in parts))
        self._functions = [part for part in parts if isinstance(part, FunctionPart)]
        self.properties = self.properties._replace(
            majorizes=False,
            only_residuals=not any(isinstance(part, SmoothPart) for part in parts),
        )

    @property
    def has_blocks(self) -> bool:
        """Whether the curvatures of all its functions have the same blocks, and those are the best
        preconditioner. A term on `Gradient` between many blocks has a better one."""
        layout, *others = {part.flat.layout for part in self._functions}
        if layout is None or others:
            return False
        is_smoothed = any(isinstance(part, SmoothnessPart | BankPart) for part in self.parts)
        return not is_smoothed or layout.rows == unknowns_of(self.x)

    @property
    def has_only_functions(self) -> bool:
        """Whether it has no term on a linear operator."""
        return len(self._functions) == len(self.parts)

    @property
    def is_twice_differentiable(self) -> bool:
        return all(part.flat.twice for part in self._functions)

    def block_inverse(self, diagonal: Tensor, free: Tensor | None) -> Callable[[Tensor], Tensor]:
        """The inverse of the functions' blocks, with that diagonal in place of theirs."""
        first, *rest = (part.blocks for part in self._functions if part.blocks is not None)
        total = Blocks(first.layout, sum((each.entries for each in rest), first.entries))
        inverse = cache(partial(total.inverse, diagonal, free))  # It may never be applied.
        return lambda v: inverse().times(v).to(v.dtype)

    @cached_property
    def rounding(self) -> Tensor:
        """How far rounding may have moved the value."""
        sizes = [part.value.abs() for part in self.parts]
        for part in self.parts:
            if isinstance(part, NonlinearPart):  # Its residuals are differences of larger numbers.
                sizes.append((part.value * part.data_size()).abs().sqrt())
        return _ROUNDINGS * torch.finfo(self.x.dtype).eps * torch.stack(sizes).sum(0)

    def hessian(self) -> Callable[[Tensor], Probe]:
        return self._hessian

    @cached_property
    def _hessian(self) -> Callable[[Tensor], Probe]:
        """A verdict's checks share it. It holds another point, since this one would be a cycle."""
        return SumPoint(self.parts, self.stage).hessian()

    def unresolved(self) -> Tensor:
        """The decrease that rounding may hide: that of the value, and that of x, by the Hessian."""
        hessian, eps = self.hessian(), torch.finfo(self.x.dtype).eps
        energies = [hessian(self.x * z)[0].abs() for z in signs(self.x.shape[1:], self.x, 4)]
        return self.rounding + (_ROUNDINGS * eps) ** 2 * torch.stack(energies).amax(0)

    def probe(self, v: Tensor) -> Probe:
        if self._true_hessian is None:
            return super().probe(v)
        energy, product = self._true_hessian(v)
        # A slope along a flat direction leads far, and must not pass for one that leads nowhere.
        least = torch.finfo(v.dtype).eps * self.dot(v, v * self._positive_diagonal)
        return energy.abs().maximum(least), product

    @cached_property
    def _positive_diagonal(self) -> Tensor:
        diagonal = self.diagonal()
        largest = spread(diagonal.flatten(1).amax(1), diagonal)
        return diagonal.where(largest > 0, 1)

    def with_hessian(self) -> Self:
        """This point with f's true curvature in place of W, to judge how much is left to gain.

        Where the residuals stay large, W can be far too small or too great for that.
        """
        point = copy.copy(self)
        point._true_hessian = hessian = self.hessian()
        if not self.properties.only_residuals and (count := unknowns_of(self.x)) <= _FEW:
            whole = Blocks.of(lambda v: hessian(v)[1](), Layout(count), self.x)
            point._true_diagonal = whole.diagonal(self.x.shape).abs()
        return point

    def diagonal(self) -> Tensor:
        return super().diagonal() if self._true_diagonal is None else self._true_diagonal

    def with_newton_blocks(self, items: Tensor) -> Self:
        """This point, with the true Hessian in those items' blocks where that is definite."""
        parts = [copy.copy(part) for part in self.parts]
        for part in parts:
            assert isinstance(part, NonlinearPart) and part.blocks is not None
            true = Blocks.of(part.hessian(), part.blocks.layout, self.x)
            chosen = (true.is_definite() & items[:, None])[:, None, None]
            part.blocks = true._replace(entries=true.entries.where(chosen, part.blocks.entries))
        return type(self)(parts, self.stage)

    def seen(self) -> Tensor | None:
        """Where W is zero, the Hessian need not be."""
        return None

    def shortcut(self, dtype: torch.dtype) -> Tensor | None:
        return None
