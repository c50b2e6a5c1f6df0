"""Scales, weights and fractions: each a number, a tensor, a parameter or a schedule."""

import math
from collections.abc import Callable
from numbers import Real

import torch
from torch import Tensor, nn

from ..operators import base
from ..tensors import as_tensor, has_values
from .schedules import Schedule

Coefficient = float | Tensor | Schedule


def checked(
    value: Coefficient,
    name: str,
    allowed: Callable[[Tensor], Tensor],
    rule: str = "real",
    masked: float | None = None,
) -> Coefficient:
    """Return the coefficient, after checking that all of its values are finite and allowed."""
    if isinstance(value, Schedule):
        values = torch.tensor(value.step_values, dtype=torch.float64, device="cpu")
    elif isinstance(value, Real):
        value = float(value)
        values = torch.tensor(value, dtype=torch.float64, device="cpu")
    else:
        values = value = as_tensor(value, name, masked)
    if has_values(values) and not (good := allowed(values) & (values < math.inf)).all():
        raise ValueError(f"{name} must be finite and {rule}, not {values[~good][0].item():g}")
    return value


def keep(module: nn.Module, name: str, value: object) -> None:
    """Store a coefficient so that its tensors, a schedule's too, are among the module's."""
    base.keep(module, name, value)
    if isinstance(value, Schedule) and value.held is not None:
        module.add_module(f"{name}_ends", value.held)


def at(value: Coefficient, step: int | None) -> float | Tensor:
    """The value at a continuation step; `None` stands for the last."""
    return value(step) if isinstance(value, Schedule) else value


def times(value: Coefficient, factor: float | Tensor) -> Coefficient:
    """The coefficient times one number. A schedule comes back in plain numbers."""
    if not isinstance(value, Schedule):
        return value if isinstance(factor, float) and factor == 1 else value * factor
    values = value.step_values
    number = float(factor.detach()) if isinstance(factor, Tensor) else factor
    return Schedule(lambda step: number * values[step], value.steps)


def continuation_steps(module: nn.Module) -> int:
    """The length of the longest schedule anywhere in the module."""
    held = (value for part in module.modules() for value in vars(part).values())
    return max((value.steps for value in held if isinstance(value, Schedule)), default=0)
