"""What a solver returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, Generic

import torch
from torch import Tensor
from typing_extensions import TypeVar

from ..convergence import ConvergenceWarning as ConvergenceWarning
from ..naming import named

# A user's result always holds a tensor. Until it is written, that of a large scan lies elsewhere.
Image = TypeVar("Image", default=Tensor, covariant=True)
Other = TypeVar("Other")


class Status(StrEnum):
    """Why a run stopped, from best to worst. Each compares equal to its lower-case name."""

    CONVERGED = "converged"
    PRECISION_LIMIT = "precision_limit"
    ITERATION_LIMIT = "iteration_limit"
    INTERRUPTED = "interrupted"
    RUNNING = "running"
    OBJECTIVE_ROSE = "objective_rose"
    NON_FINITE = "non_finite"

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self].format(max_iter=named("max_iter"))


RESUMABLE = Status.INTERRUPTED, Status.ITERATION_LIMIT  # A run that stopped so can go on.
_MESSAGES = {
    Status.CONVERGED: "the stopping rule was met",
    Status.PRECISION_LIMIT: (
        "rounding errors ended progress before the stopping rule was met: "
        "use float64, or a looser tolerance"
    ),
    Status.ITERATION_LIMIT: "the iteration limit came before convergence: raise {max_iter}",
    Status.INTERRUPTED: "a callback or a signal stopped the run before convergence",
    Status.RUNNING: "the run has not ended",
    Status.OBJECTIVE_ROSE: (
        "the objective rose, so the surrogate does not lie above it: "
        "check operators with dot_test, and a surrogate of your own with check_surrogate"
    ),
    Status.NON_FINITE: (
        "a NaN or an infinity appeared, and the last finite iterate was kept: "
        "check the operators, the start and that f is bounded below; rescale, or use float64"
    ),
}


@dataclass(frozen=True)
class History:
    """One row for the start and one for each iteration, on the CPU; then the batch dimensions.

    Attributes:
        objective: The final objective at each iterate. It may rise only during continuation.
        gradient_norm: Of the objective being minimized at the time, and projected on any bounds.
        step_norm: The distance from the previous iterate.
        inner_iterations: How many directions the iteration applied the operators to.
        seconds: Since the start. It has no batch dimensions.
        stationarity: From `tq.composite` only: S(x), the decrease that the majorizer allows.
        continuation: How many of the first iterations were on relaxed objectives.
    """

    objective: Tensor
    gradient_norm: Tensor
    step_norm: Tensor
    inner_iterations: Tensor
    seconds: Tensor
    stationarity: Tensor | None = None
    continuation: int = 0

    def __len__(self) -> int:
        return len(self.seconds)


@dataclass(frozen=True, repr=False)
class Result(Generic[Image]):
    """The outcome of a run.

    Attributes:
        x: The last iterate.
        objective: f(x), for each batch item.
        statuses: Why each batch item stopped, in row-major order.
        history: What was measured at each iteration.
        remaining: An estimate of how much lower each item's objective can still go, on the CPU.
            It is infinite where the run cannot tell.
    """

    x: Image
    objective: Tensor
    statuses: tuple[Status, ...]
    history: History
    remaining: Tensor = field(
        default_factory=lambda: torch.tensor(torch.inf, device="cpu"), kw_only=True
    )

    @property
    def status(self) -> Status:
        """The worst of the batch items' statuses."""
        return worst(self.statuses)

    @property
    def converged(self) -> bool:
        """Whether every batch item met the stopping rule."""
        return self.status == Status.CONVERGED

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def seconds(self) -> float:
        return float(self.history.seconds[-1])

    def __repr__(self) -> str:
        return (
            f"Result({self.status}, objective={float(self.objective.detach().sum()):.6g}, "
            f"iterations={self.iterations}, seconds={self.seconds:.3g})"
        )


def with_x(result: Result[Any], x: Other) -> Result[Other]:
    """The same result, with another x."""
    return replace(result, x=x)


def combined(x: Other, parts: Sequence[Result[Any]]) -> Result[Other]:
    """One result for a problem solved in parts. Its history is that of the longest."""
    objective = torch.stack([part.objective for part in parts]).sum(0)
    history = max((part.history for part in parts), key=len)
    remaining = sum((part.remaining for part in parts[1:]), parts[0].remaining)
    status = worst(tuple(part.status for part in parts))
    return Result(x, objective, (status,), history, remaining=remaining)


def worst(statuses: tuple[Status, ...]) -> Status:
    return max(statuses, key=list(Status).index)
