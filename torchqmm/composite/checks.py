"""Check a user's own surrogate."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..kernels.algebra.vectors import spread
from ..objectives.surrogate import Surrogate
from ..solvers.bounds import Bounds, Box
from ..tensors import as_unknown
from .loop import total
from .model import Majorizer, Model


def check_surrogate(
    surrogate: Callable[[Tensor], Surrogate | Model],
    x: Tensor,
    objective: Callable[[Tensor], Tensor] | None = None,
    *,
    bounds: Bounds | None = None,
    directions: int = 8,
) -> None:
    """Check that a surrogate touches the objective at x, and lies above it near and far.

    It looks both ways along the surrogate's own step, the direction in which the objective curves
    most, and random ones, from a millionth of x's size to a hundred times it. A pass is evidence
    and no proof: try several x, in float64.

    >>> def too_flat(x):
    ...     return tq.Surrogate(x.square().sum(), 2 * x, curvature=lambda d: d)
    >>> tq.check_surrogate(too_flat, torch.ones(3))  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: the surrogate lies ... under the objective ...

    Args:
        surrogate: A function from x to a `Surrogate` or a `composite.Model`.
        x: Where to check.
        objective: The function to be minimized; by default the surrogate's own `value`.
        bounds: The bounds of the objective's domain.
        directions: How many random directions to try.

    Raises:
        ValueError: Saying which condition fails, by how much, and where.
    """
    x = as_unknown(x)
    x, box = x.detach(), Box(bounds or (None, None), tuple(x.shape), x)
    if isinstance(surrogate, Majorizer):
        surrogate = partial(surrogate, bounds=bounds)
    here = surrogate(x)
    if not isinstance(here, Surrogate | Model):
        raise TypeError(f"expected a Surrogate or a composite.Model, not {type(here).__name__}")
    f = objective or (lambda y: surrogate(y).value)
    bound = here.bound if isinstance(here, Model) else partial(_quadratic, here, x)
    value, slack = f(x).detach(), 1000 * torch.finfo(x.dtype).eps
    for claimed in (here.value, bound(x)):
        if not ((claimed - value).abs() <= slack * value.abs()).all():
            gap = float((claimed - value).detach().abs().max())
            raise ValueError(
                f"the surrogate does not touch the objective at x: they differ by {gap:.3g}"
            )

    size = total(x**2, value).sqrt()
    size = spread(torch.where(size > 0, size, 1), x)

    def scaled(d: Tensor) -> Tensor:
        return (size * d / spread(total(d**2, value).sqrt(), x)).detach().nan_to_num(0)

    found = [scaled(d) for d in _directions(surrogate, here, x, scaled, directions)]

    # Near a zero of f, its rounding errors are those of its values further off.
    around = torch.stack([bound(box.clamp(x + d)).detach().abs() for d in found])
    noise = slack * (value.abs() + around.nan_to_num(0, 0, 0).median(0).values / 100)

    def excess(y: Tensor) -> Tensor:
        above = bound(y).detach()
        return (f(y).detach() - above - slack * above.abs() - noise).nan_to_num(0, 0, 0)

    if isinstance(here, Model) and (bound(_best(here, x)) > value + noise).any():
        raise ValueError(
            "the surrogate is higher at its minimizer than at x: correct the minimizer"
        )

    for length, d in itertools.product((10 ** (k / 2) for k in range(-12, 5)), found):
        both = torch.stack([excess(box.clamp(x + sign * length * d)) for sign in (1, -1)])
        if (both > 0).any():
            # A wrong gradient loses on one side what it gains on the other.
            tilted = length < 1e-3 and not (both.sum(0) > 0).any()
            raise ValueError(
                f"the surrogate lies {float(both.nan_to_num(0).max()):.3g} under the objective at "
                f"a distance of {length:.1g} ‖x‖: "
                + ("check its gradient" if tilted else "raise its curvature")
            )


def _best(model: Model, x: Tensor) -> Tensor:
    """The model's minimizer. For an inexact model, whose candidates may be poor, it is x."""
    return model.minimizer if isinstance(model.minimizer, Tensor) else x


def _quadratic(surrogate: Surrogate, x: Tensor, y: Tensor) -> Tensor:
    d = y - x
    return surrogate.value + total(
        d * (surrogate.gradient + surrogate.curvature(d) / 2), surrogate.value
    )


def _directions(
    surrogate: Callable[[Tensor], Surrogate | Model],
    here: Surrogate | Model,
    x: Tensor,
    scaled: Callable[[Tensor], Tensor],
    count: int,
) -> Iterator[Tensor]:
    generator = torch.Generator().manual_seed(0)
    random = torch.randn(count + 1, *x.shape, generator=generator, device="cpu").to(x)
    yield from random[1:]
    if isinstance(here, Model):
        yield _best(here, x) - x
        return
    yield here.gradient
    d = random[0]
    for _ in range(12):  # Power iteration on the Hessian, by differences of gradients.
        there = surrogate(x + 1e-3 * scaled(d))
        assert isinstance(there, Surrogate)
        d = there.gradient - here.gradient
    yield d
