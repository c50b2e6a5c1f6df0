"""What every potential is, how two are blended, and how one is checked."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ...kernels.runtime.dispatch import certainly, with_autograd
from ...operators.descriptions import describable
from ...operators.user_code import is_ours
from ..coefficients import Coefficient, at, checked, keep

Component = tuple["Potential", float | Tensor, float | Tensor]
"""A tuple `(mother, scale, gain)`, which stands for `gain * ϑ(t / scale)`."""


class Potential(nn.Module):
    """θ(t) = ϑ(t / scale), the cost of a residual of size t.

    A subclass gives the mother function ϑ in terms of t², which avoids 0/0 at the origin. Only
    `profile` is required. A `Term` refuses a potential that fails `check_admissible`.

    >>> class Arctangent(tq.potentials.Potential):
    ...     def profile(self, squared):
    ...         return squared.atan()
    >>> Arctangent(scale=2.0).weighting(torch.tensor(0.0))
    tensor(0.5000)

    Args:
        scale: The size at which the cost stops being quadratic, in the units of the residual.
            A number, a schedule, or a tensor that broadcasts like the term's weight.
    """

    convex: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_ours(cls) and not cls.__name__.startswith("_"):  # A layer names it by its class.
            describable(cls)

    def __init__(self, scale: Coefficient = 1.0) -> None:
        super().__init__()
        self.scale: Coefficient
        keep(self, "scale", checked(scale, "scale", lambda value: value > 0, "positive"))

    def profile(self, squared: Tensor) -> Tensor:
        """ϑ(t), given t²."""
        raise NotImplementedError(f"{type(self).__name__} must define profile(squared)")

    def curvature(self, squared: Tensor) -> Tensor:
        """ϑ′(t) / t, given t²: the curvature of the parabola that touches ϑ at t from above."""
        inputs = (squared, *self.parameters())
        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)

        def slope() -> Tensor:
            # Just off the origin, where a profile written with a square root has no derivative.
            near = squared.clamp(min=torch.finfo(squared.dtype).eps ** 2).requires_grad_()
            return torch.autograd.grad(self.profile(near).sum(), near, create_graph=tracked)[0]

        return 2 * with_autograd(slope)

    def forward(self, t: Tensor) -> Tensor:
        """θ(t), also where t² would overflow."""
        return self.of_norms(t, (), None)

    def weighting(self, t: Tensor) -> Tensor:
        """θ′(t) / t."""
        return self.of_norms(t, (), None, weighting=True)

    def components_at(self, step: int | None) -> list[Component]:
        """The scaled mother functions whose sum it is, at a continuation step."""
        return [(self, at(self.scale, step), 1.0)]

    def with_coefficients(self, change: Callable[[Any], Any]) -> "Potential":
        """A view of it whose scales and fractions are changed, or itself if none changes."""
        changed = {
            name: value.with_coefficients(change) if isinstance(value, Potential) else change(value)
            for name in ("scale", "fraction", "start", "end")
            if isinstance(value := getattr(self, name, None), Tensor | Potential)
        }
        if all(value is getattr(self, name) for name, value in changed.items()):
            return self
        view = copy.copy(self)
        for held in ("_parameters", "_buffers", "_modules"):
            vars(view)[held] = {k: v for k, v in vars(self)[held].items() if k not in changed}
        for name, value in changed.items():
            keep(view, name, value)
        return view

    def is_convex_at(self, step: int | None) -> bool:
        """Whether it is known to be convex at a continuation step."""
        return all(mother.convex for mother, *_ in self.components_at(step))

    def of_norms(
        self, residual: Tensor, dims: tuple[int, ...], step: int | None, weighting: bool = False
    ) -> Tensor:
        """θ, or θ′/t, of the norms over `dims`, which are kept with size one."""
        limit = torch.finfo(residual.dtype).max ** 0.4  # Its square leaves room for a sum.
        largest = residual.abs().amax(dims, keepdim=True) if dims else residual.abs()
        results = []
        for mother, scale, gain in self.components_at(step):
            scale, gain = _like(scale, residual), _like(gain, residual)
            excess = (largest / limit / scale).clamp(min=1)
            squared = (residual / excess / scale) ** 2
            squared = squared.sum(dims, keepdim=True) if dims else squared
            result = mother.curvature(squared) / scale**2 if weighting else mother.profile(squared)
            if not certainly(excess == 1):
                result = _extrapolate(mother, result, squared, excess, limit, weighting)
            results.append(gain * result)
        return sum(results[1:], results[0])

    def extra_repr(self) -> str:
        return f"scale={self.scale}"


def of_squares(components: list[Component], squared: Tensor) -> tuple[Tensor, Tensor]:
    """θ(t) and θ′(t)/t, given t², for the sum of those components."""
    values, curvatures = [], []
    for mother, scale, gain in components:
        scale, gain = _like(scale, squared), _like(gain, squared)
        scaled = squared / scale**2
        values.append(gain * mother.profile(scaled))
        curvatures.append(gain / scale**2 * mother.curvature(scaled))
    return sum(values[1:], values[0]), sum(curvatures[1:], curvatures[0])


def _like(value: float | Tensor, other: Tensor) -> float | Tensor:
    return value.to(other.dtype) if isinstance(value, Tensor) else value


def _extrapolate(
    mother: Potential,
    result: Tensor,
    squared: Tensor,
    excess: Tensor,
    limit: float,
    weighting: bool,
) -> Tensor:
    """Carry a result at t on to `excess * t`. So far out, t ϑ′(t) is a power of t."""
    with torch.no_grad():
        far = torch.full((), limit**2, dtype=squared.dtype, device=squared.device)
        ratio = 4 * mother.curvature(far) / mother.curvature(far / 4)
        # Rounded, so that a whole or a zero power comes out exactly.
        power = (ratio.log2().nan_to_num(0, 0, 0) * 4096).round() / 4096
    if weighting:
        return result * excess ** (power - 2)
    growth = torch.where(power == 0, excess.log(), (excess**power - 1) / (power + (power == 0)))
    return result + squared * mother.curvature(squared) * growth


class Blend(Potential):
    """`(1 - fraction) * start + fraction * end`, for continuation from a convex potential.

    >>> from torchqmm.potentials import Blend, Lorentzian, MinimalSurfaces
    >>> sharp = Blend(MinimalSurfaces(0.1), Lorentzian(0.1), tq.schedules.Linear(0, 1, steps=50))
    """

    def __init__(self, start: Potential, end: Potential, fraction: Coefficient) -> None:
        super().__init__()
        self.start, self.end = start, end
        self.fraction: Coefficient
        within = checked(fraction, "fraction", lambda v: (v >= 0) & (v <= 1), "between 0 and 1")
        keep(self, "fraction", within)
        self.convex = all(mother.convex for mother, _, _ in self.components_at(None))

    def components_at(self, step: int | None) -> list[Component]:
        fraction = at(self.fraction, step)
        return [
            (mother, scale, share * gain)
            for potential, share in ((self.start, 1 - fraction), (self.end, fraction))
            if isinstance(share, Tensor) or share > 0
            for mother, scale, gain in potential.components_at(step)
        ]

    def extra_repr(self) -> str:
        return f"fraction={self.fraction}"


def check_admissible(potential: Potential) -> None:
    """Check, on a grid of t / scale from 0 to 1e4, what the quadratic surrogate relies on.

    ϑ must be increasing, and `curvature` must equal ϑ′(t) / t, be bounded, and never increase.

    >>> tq.potentials.check_admissible(tq.potentials.Huber())

    Raises:
        ValueError: Naming the condition that fails, and where.
    """
    for mother in potential.modules():
        if isinstance(mother, Potential) and not isinstance(mother, Blend):
            _check_mother(mother)


@torch.no_grad()
def _check_mother(mother: Potential) -> None:
    device = next((held.device for held in mother.state_dict().values() if held.ndim), "cpu")
    t = torch.logspace(-6, 4, 2001, dtype=torch.float64, device=device)
    t = torch.cat([t[:1] * 0, t])
    value, curvature = mother.profile(t**2), mother.curvature(t**2)
    # Between two points the rise of ϑ is bracketed by the parabolas at both ends.
    rise, run = value.diff(), (t**2).diff() / 2
    slack = 1e-6 * run * curvature[:-1].abs() + 1e-14 * value[1:].abs().clamp(min=1)
    conditions = {
        "ϑ and ϑ′(t)/t must be finite": (value + curvature).isfinite(),
        "ϑ′(t)/t must be bounded: make ϑ quadratic near zero": curvature[:1]
        <= 1.1 * curvature[1:2],
        "ϑ must be increasing": curvature >= 0,
        "ϑ′(t)/t must not increase: ϑ may not grow faster than t²": curvature.diff()
        <= 1e-6 * curvature[1:].abs(),
        "curvature must be ϑ′(t)/t: correct it, or delete it to use autograd": (
            (rise <= run * curvature[:-1] + slack) & (rise >= run * curvature[1:] - slack)
        ),
    }
    for condition, holds in conditions.items():
        if not holds.all():
            where = t[(~holds).nonzero()[0]].item()
            raise ValueError(
                f"{type(mother).__name__} is not admissible at t = {where:.3g}: {condition}"
            )
