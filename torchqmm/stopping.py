"""Rules that end the outer iteration (`stop=`) and the inner conjugate gradients (`inner=`).

`GradientNorm`, `StepSize` and `ObjectiveDecrease` are (7.18), (7.16) and (7.17) of Robini, Yang
and Zhu (2018). Their `max(1, ·)` makes them depend on the units of the data; `Stationarity`, the
default, does not.
"""

from .solvers.stopping import (
    BackwardError,
    EnergyNorm,
    FixedCount,
    GradientNorm,
    ObjectiveDecrease,
    Stationarity,
    StepSize,
)

__all__ = [
    "BackwardError",
    "EnergyNorm",
    "FixedCount",
    "GradientNorm",
    "ObjectiveDecrease",
    "Stationarity",
    "StepSize",
]
