"""Where a streamed run stands, and how its passes get at that."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...objectives.sum_point import SumPoint
from ..preconditioners import Model
from .passes import Passes, Share, layers_in
from .problem import Problem
from .products import Products

# Copies of a block that a pass holds: of slices, for each band of a regularizer, and of lines.
COPIES, _BAND_COPIES, _LINE_COPIES = 18, 6, 12
POLYNOMIAL = 2  # How far the preconditioner reaches.


@dataclass(frozen=True)
class State:
    """Strings name arrays of the passes. JSON can hold it all.

    Attributes:
        free: One where descent is not blocked by a bound.
        stiffness: The diagonal of the data term's curvature.
        frozen: The x, and `frozen_stage` the stage, at which the preconditioner is built.
        means: What it needs of the whole volume.
        pairs: From the oldest on: a direction, the length taken, and the gradient's change.
        products: sᵢᵀyⱼ for i no newer than j.
        dots: sᵢᵀg.
        value: Of the objective at this stage.
        cold: Whether this is the default start.
    """

    x: str = ""
    residual: str = ""
    gradient: str = ""
    free: str = ""
    stiffness: str = ""
    frozen: str = ""
    stage: int | None = None
    frozen_stage: int | None = None
    means: list[float] = field(default_factory=list)
    pairs: list[tuple[str, float, str]] = field(default_factory=list)
    products: list[list[float]] = field(default_factory=list)
    dots: list[float] = field(default_factory=list)
    gain: float = 1.0
    value: float = 0.0
    cold: bool = False

    def arrays(self) -> list[str]:
        remembered = [name for pair in self.pairs for name in (pair[0], pair[2])]
        own = self.x, self.residual, self.gradient, self.free, self.stiffness, self.frozen
        return [*own, *remembered]


Sums = dict[str, Tensor]


@dataclass
class Here:
    """The state `now`. The names of the passes that lead on from it begin with `name`."""

    problem: Problem
    products: Products
    now: State
    name: str

    @property
    def passes(self) -> Passes:
        return self.products.passes

    def read(self, name: str, span: range) -> Tensor:
        """With a batch dimension."""
        return self.passes[name](span)[None].to(self.passes.device, self.products.dtype)

    def fit(self, residual: str, lines: range) -> SumPoint:
        return self.problem.fit(lines).point_at(self.read(residual, lines))[0]

    def model(self, state: State, wide: range, point: SumPoint | None = None) -> Model:
        point = point or self.problem.point(self.read(state.frozen, wide), state.frozen_stage)
        return Model(point, (self.problem.operator.traits(), self.read(state.stiffness, wide)))

    def on_slices(self, name: str, task: Callable[[range], Share]) -> Sums:
        axis, problem = self.products.slices, self.problem
        size, halo = axis.size * (COPIES + _BAND_COPIES * problem.bands), problem.halo + POLYNOMIAL
        most = layers_in(self.passes.room(), size, min(2 * halo, axis.layers - 1))
        return self.passes.run(self.name + name, axis, most, task)

    def on_lines(self, name: str, task: Callable[[range], Share]) -> Sums:
        axis = self.products.lines
        most = layers_in(self.passes.room(), _LINE_COPIES * axis.size)
        return self.passes.run(self.name + name, axis, most, task)


def as_row(numbers: list[Tensor]) -> Tensor:
    return torch.cat(numbers).double() if numbers else torch.zeros(0, dtype=torch.float64)
