"""Numbers that change from one continuation step to the next."""

from collections.abc import Callable


class Schedule:
    """`function(step)` for the steps 0 to `steps`, and constant from then on.

    >>> tq.schedules.Schedule(lambda step: 1 / (1 + step), steps=3)(100)
    0.25
    """

    def __init__(self, function: Callable[[int], float], steps: int) -> None:
        if not isinstance(steps, int) or steps < 1:
            raise ValueError(f"steps must be a positive integer, not {steps}")
        self.steps = steps
        self.step_values = [float(function(step)) for step in range(steps + 1)]

    def __call__(self, step: int | None = None) -> float:
        """The value at `step`; by default the final one."""
        return self.step_values[self.steps if step is None else min(step, self.steps)]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self(0):g}, {self():g}, steps={self.steps})"


class Linear(Schedule):
    """From `start` to `end` in equal steps.

    >>> tq.schedules.Linear(0, 1, steps=4)(1)
    0.25
    """

    def __init__(self, start: float, end: float, steps: int) -> None:
        super().__init__(lambda step: start * (1 - step / steps) + end * (step / steps), steps)


class Geometric(Schedule):
    """From `start` to `end` by equal factors.

    >>> tq.schedules.Geometric(100, 1, steps=2)(1)
    10.0
    """

    def __init__(self, start: float, end: float, steps: int) -> None:
        if not (start > 0 and end > 0):
            raise ValueError(f"a geometric schedule needs positive ends, not {start} and {end}")
        super().__init__(lambda step: start ** (1 - step / steps) * end ** (step / steps), steps)
