"""A sum of terms at a point, for a run that is short of memory."""

from functools import partial
from typing import Self

import torch
from torch import Tensor

from ..kernels.algebra.vectors import spread
from .parts import Part, ResidualPart
from .sum_point import SumPoint
from .surrogate import Images


class LowMemoryPoint(SumPoint):
    """Its residuals move in place: of the points on a line, only the last one made has them."""

    _gone: Tensor | float = 0.0  # How far along the line its residuals are.

    def __init__(self, parts: list[Part], stage: int | None, drifts: bool = False) -> None:
        super().__init__(parts, stage, drifts)
        # Conjugate gradients would take half as much memory again.
        self.properties = self.properties._replace(checkable=False)

    def moved(self, x: Tensor, images: Images, length: Tensor) -> Self:
        parts: list[Part] = []
        further = length - self._gone
        for part, image in zip(self.parts, images[1:], strict=True):
            if isinstance(part, ResidualPart) and part.owns_residual:
                moved = ResidualPart(part.flat, part.stage, x)
                moved.residual = part.residual.addcmul_(spread(further.to(x.dtype), image), image)
                parts.append(moved)
            else:
                parts.append(part.moved(x, images[0], image, length))
        self._gone = length
        return type(self)(parts, self.stage, drifts=True)

    def misfits(self) -> tuple[Tensor, Tensor]:
        """It subtracts the share of the residuals that x cannot change, and so needs no mask."""
        zero = torch.zeros_like(self.value)
        dead = torch.stack(
            [zero + part.flat.dead(self.x, partial(_squares, part)) for part in self.parts]
        )
        misfits, inputs = super().misfits()
        return (misfits - dead / 2).clamp(min=0), (inputs - dead).clamp(min=0)

    def renew_diagonals(self) -> None:
        """Compute each costly operator's diagonal anew, and then keep it until the next call."""
        for flat in (part.flat for part in self.parts):
            if flat.traits.costly and (flat.relaxes or not flat.quadratic):
                flat.holds_diagonal, flat.constant_diagonal = True, None


def _squares(part: Part, values: Tensor) -> Tensor:
    values = values.expand(len(part.x), *values.shape[1:])
    return part.inner(values, values)()
