"""What every method is. It holds only settings; what it remembers lives in the driver's state."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, get_args

import torch
from torch import Tensor

from ...objectives.nonlinear_point import NonlinearPoint
from ...objectives.surrogate import Point
from ...storage.vectors import Vector
from .. import preconditioners
from ..bounds import Box
from ..stopping import require_count
from . import backtracking, line

State = dict[str, Any]


@dataclass
class Situation:
    """What the driver hands a method. Items that have stopped have a zero gradient."""

    point: Point
    gradient: Vector  # It is also zero where a bound blocks descent.
    diagonal: Vector
    precondition: Callable[[Vector], Vector]
    dtype: torch.dtype  # The narrowest that directions may have.
    box: Box | None
    free: Vector | None  # One where no bound blocks descent, and zero elsewhere.

    def search(self, direction: Vector) -> line.Step:
        """Search along the part of the direction that no bound blocks."""
        slope = None
        if self.box is not None and self.free is not None:
            within = self.gradient, self.diagonal, self.box, self.free
            direction, slope = line.feasible(self.point, direction, *within)
        if isinstance(self.point, NonlinearPoint):
            return backtracking.search(self.point, direction, self.box)
        return line.search(self.point, direction, self.box, slope)


class Method(ABC):
    memory: int
    preconditioner: preconditioners.Choice
    # How many iterations a step of continuation gets on a stiff problem, and how many a
    # preconditioner serves.
    iterations_a_stage: ClassVar[int] = 1
    iterations_a_preconditioner: ClassVar[int] = 1

    def __post_init__(self) -> None:
        require_count(self.memory, "memory", 0)
        choice, names = self.preconditioner, get_args(preconditioners.Name)
        if choice not in names and not isinstance(choice, preconditioners.IncompleteCholesky):
            raise ValueError(
                f"preconditioner must be one of {names} or a tq.methods.IncompleteCholesky, "
                f"not {choice!r}"
            )

    def rebuilds_at(self, iteration: int) -> bool:
        """Whether the preconditioner is built anew. The curvature changes fastest at first."""
        return iteration & (iteration - 1) == 0 or iteration % self.iterations_a_preconditioner == 0

    @abstractmethod
    def take_step(self, now: Situation, state: State) -> tuple[Point, Tensor | int]:
        """The next point, and how many directions it took."""
