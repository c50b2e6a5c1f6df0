"""PCGLS-QMM, the method of the papers."""

from dataclasses import dataclass, field

from torch import Tensor

from ...objectives.nonlinear_point import NonlinearPoint
from ...objectives.surrogate import Point
from .. import preconditioners
from ..pcg import pcg, restricted
from ..stopping import EnergyNorm, InnerRule, require_count
from .base import Method, Situation, State
from .damping import damped_step
from .subspace import subspace_step


@dataclass(frozen=True)
class QMM(Method):
    """Algorithm 2 of Robini et al. (2024): lower the surrogate by truncated conjugate gradients.

    With a `Nonlinear` term it is the method of Levenberg and Marquardt, and has no memory.

    Attributes:
        inner: When to stop the conjugate gradients.
        memory: If positive, then minimize the surrogate over that step and this many earlier ones.
        preconditioner: `"jacobi"`, `"auto"`, `"none"` or an `IncompleteCholesky`.
        max_inner: A limit on the conjugate-gradient iterations, whatever the rule says.
    """

    inner: InnerRule = field(default_factory=EnergyNorm)
    memory: int = 0
    preconditioner: preconditioners.Choice = "jacobi"
    max_inner: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self.max_inner, "max_inner", 1)
        if not isinstance(self.inner, InnerRule):
            raise TypeError("inner must be an EnergyNorm, a BackwardError or a FixedCount")

    def take_step(self, now: Situation, state: State) -> tuple[Point, Tensor | int]:
        point, test = now.point, self.inner.test_at(now.point)
        if isinstance(point, NonlinearPoint):
            return damped_step(now, state, test, self.max_inner)
        probe = restricted(point.probe, now.free)
        step, count, *_ = pcg(
            probe, -now.gradient, now.precondition, point.dot, test, self.max_inner
        )
        if self.memory:
            return subspace_step(now, step, state, self.memory), count + 1
        if now.box is not None or not point.properties.majorizes:
            return now.search(step).point, count + 1
        return point.at(point.x + step), count
