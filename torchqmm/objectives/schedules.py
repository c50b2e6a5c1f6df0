"""Numbers that change from one continuation step to the next."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..operators.base import keep
from ..tensors import as_scalar, is_trained, require_constant


class Schedule:
    """`function(step)` for the steps 0 to `steps`, and constant from then on.

    >>> tq.schedules.Schedule(lambda step: 1 / (1 + step), steps=3)(100)
    0.25
    """

    held: nn.Module | None = None  # Its tensors, which whatever uses it registers as its own.

    def __init__(self, function: Callable[[int], float], steps: int) -> None:
        self.steps = _checked(steps)
        values = [function(step) for step in range(steps + 1)]
        require_constant(values, "it, or use Linear or Geometric", "a schedule's function")
        self._values = [float(value) for value in values]

    @property
    def step_values(self) -> list[float]:
        with torch.no_grad():
            return [float(self(step)) for step in range(self.steps + 1)]

    def __call__(self, step: int | None = None) -> float | Tensor:
        """The value at `step`; by default the final one."""
        return self._at(self.steps if step is None else min(step, self.steps))

    def _at(self, step: int) -> float | Tensor:
        return self._values[step]

    def __repr__(self) -> str:
        first, *_, last = self.step_values
        return f"{type(self).__name__}({first:g}, {last:g}, steps={self.steps})"


class _Between(Schedule):
    """A schedule between two ends. One that is a parameter, or requires gradients, is followed."""

    def __init__(self, start: float | Tensor, end: float | Tensor, steps: int) -> None:
        self.steps, self._ends = _checked(steps), nn.Module()
        for name, value in (("start", start), ("end", end)):
            if isinstance(value, Tensor) and value.numel() != 1:
                raise ValueError(f"a schedule's {name} is one number, not {tuple(value.shape)}")
            keep(self._ends, name, value if is_trained(value) else float(value))
        self.held = self._ends if is_trained(start) or is_trained(end) else None

    def _at(self, step: int) -> float | Tensor:
        return as_scalar(self._between(self._ends.start, self._ends.end, step / self.steps))

    def _between(self, start: Any, end: Any, fraction: float) -> float | Tensor:
        raise NotImplementedError


class Linear(_Between):
    """From `start` to `end` in equal steps. Either may be a `Parameter`.

    >>> tq.schedules.Linear(0, 1, steps=4)(1)
    0.25
    """

    def _between(self, start: Any, end: Any, fraction: float) -> float | Tensor:
        return start * (1 - fraction) + end * fraction


class Geometric(_Between):
    """From `start` to `end` by equal factors. Either may be a `Parameter`.

    >>> tq.schedules.Geometric(100, 1, steps=2)(1)
    10.0
    """

    def __init__(self, start: float | Tensor, end: float | Tensor, steps: int) -> None:
        if not (start > 0 and end > 0):
            raise ValueError(f"a geometric schedule needs positive ends, not {start} and {end}")
        super().__init__(start, end, steps)

    def _between(self, start: Any, end: Any, fraction: float) -> float | Tensor:
        return start ** (1 - fraction) * end**fraction


def _checked(steps: int) -> int:
    if not isinstance(steps, int) or steps < 1:
        raise ValueError(f"steps must be a positive integer, not {steps}")
    return steps
