"""Regularizers as a config spells them out."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field
from torch import Tensor

from .. import potentials
from ..objectives import schedules
from ..objectives.coefficients import Coefficient
from ..objectives.terms import Term
from ..operators.base import LinearOperator
from ..operators.framelet import Framelet
from ..operators.gradient import Gradient
from ..operators.identity import Identity
from ..operators.patch_dst import PatchDST
from ..operators.shapes import Shape
from .config import Count, Positive, Section

_POTENTIALS = sorted(set(potentials.__all__) - {"Blend", "Potential", "check_admissible"})


def _known(name: str) -> str:
    if name not in _POTENTIALS:
        raise ValueError(f"the potentials are {', '.join(_POTENTIALS)}")
    return name


PotentialName = Annotated[str, AfterValidator(_known)]


class Continuation(Section):
    """What a regularizer starts from. Whatever is not given does not change."""

    steps: Count
    potential: PotentialName | None = None
    scale: Positive | None = None
    weight: Positive | None = None
    spacing: Literal["linear", "geometric"] = "linear"

    def towards(self, start: float | None, end: float) -> Coefficient:
        """A schedule from `start` to `end`, or the constant `end` if there is no start."""
        kind = schedules.Linear if self.spacing == "linear" else schedules.Geometric
        return end if start is None else kind(start, end, self.steps)


class Regularizer(Section):
    """One entry of `[[regularizers]]`: a weight times a potential of an operator's output."""

    operator: Literal["gradient", "framelet", "patch-dst", "identity"] = "gradient"
    levels: Count = 2
    patch: Count = 8
    stride: Count = 2
    potential: PotentialName = "MinimalSurfaces"
    scale: Positive = 1.0
    weight: float = Field(ge=0)
    continuation: Continuation | None = None

    def term(self, shape: Shape, strength: float, transform: Tensor | None = None) -> Term:
        start = self.continuation or Continuation(steps=1)
        first = getattr(potentials, start.potential or self.potential)
        potential = first(start.towards(start.scale, self.scale))
        if start.potential is not None:
            last = getattr(potentials, self.potential)(self.scale)
            potential = potentials.Blend(potential, last, schedules.Linear(0, 1, start.steps))
        return Term(
            self._operator(shape, transform),
            None,
            potential,
            start.towards(start.weight and strength * start.weight, strength * self.weight),
        )

    def _operator(self, shape: Shape, transform: Tensor | None) -> LinearOperator:
        if self.operator == "patch-dst":
            return PatchDST(shape, self.patch, self.stride, transform)
        if self.operator == "framelet":
            return Framelet(shape, self.levels)
        return Gradient(shape) if self.operator == "gradient" else Identity(shape)
