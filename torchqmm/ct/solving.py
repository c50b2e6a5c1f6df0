"""Solve one block."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..objectives.terms import Objective, Term
from ..progress import Phase
from ..solvers.bounds import Bounds
from ..solvers.methods.quasi_newton import QuasiNewton
from ..solvers.result import Result
from ..solvers.solve import Iterate, solve
from ..solvers.stopping import Unchanging
from ..tomography.disc import reconstruct_disc
from ..tomography.preparation import Prepared
from ..tomography.strength import Strength, until_settled
from .plan import Plan, Slab
from .settings import Settings

TOLERANCE = 3e-4  # The image is then far closer to the minimum than the noise puts it to the truth.
_TO_SETTLE, _TO_STATIONARITY = 11, 100  # Usual numbers of iterations.
_LARGE = 1 << 25  # Voxels.


def solve_block(
    block: Prepared, slab: Slab, plan: Plan, settings: Settings, **running: Any
) -> Result:
    """`running` are further options of `solve`."""

    def own(value: Any) -> Any:
        """This slab's share of what was given for the whole volume."""
        whole = plan.thickness and isinstance(value, Tensor) and value.ndim == 3 and len(value) > 1
        return value[slab.solved.start : slab.solved.stop] if whole else value

    options = {"bounds": (0, None), **running, **settings.solver}
    if settings.preset == "disc" and settings.regularizer is None:
        kept = {k: v for k, v in options.items() if k not in ("bounds", "stop", "method", "x0")}
        with _watched(kept, _TO_STATIONARITY):
            return reconstruct_disc(block, strength=settings.strength, **kept)
    bounds, strength = options["bounds"], settings.chosen or plan.strength
    if isinstance(bounds, tuple | list):
        bounds = tuple(map(own, bounds))
    options["bounds"] = _within(own(settings.support), bounds, block)
    if "x0" in settings.solver:
        options["x0"] = own(options["x0"])
    elif "x0" not in options and settings.preset != "sharp" and settings.regularizer is None:
        options["x0"] = _from_rough(block)
    options.setdefault("stop", strength and until_settled(strength, TOLERANCE))
    brief = isinstance(options["stop"], Unchanging)
    if brief and options.get("method") is None and math.prod(block.operator.in_shape) > _LARGE:
        # Six copies fewer, for some more iterations. To lower the limit in `choose_method` instead
        # would make `solve` refuse its earlier checkpoints, which name their method.
        options["method"] = QuasiNewton(2)
    with _watched(options, _TO_SETTLE if brief else _TO_STATIONARITY):
        return solve(_objective(block, strength, settings), **options)


def _from_rough(block: Prepared) -> Tensor | None:
    """The coarse image, with the detail that FBP finds in what that leaves unexplained.

    FBP alone fades towards a cone's ends. The error then lies in layers across the axis, which a
    circular orbit hardly sees, and which take dozens of iterations to go.
    """
    A, rough = block.operator, block._rough
    if rough is None or (inverse := A.traits().inverse) is None:
        return None
    with torch.no_grad():
        mode = "trilinear" if rough.ndim == 3 else "bilinear"
        start = interpolate(rough[None, None], A.in_shape, mode=mode)[0, 0]
        return start.add_(
            inverse(A(start).neg_().add_(block.sinogram).mul_(block.weights > 0)[None])[0]
        )


@contextmanager
def _watched(options: dict[str, Any], usual: int) -> Iterator[None]:
    """Add a callback that shows the run's progress. One that outlasts the `usual` number
    of iterations is expected to go on for half as long again as it is overdue."""
    theirs = options.get("callback")

    def callback(iterate: Iterate) -> bool | None:
        left = max(usual - iterate.iteration, 1, (iterate.iteration - usual) / 2)
        phase.advance(min(left, (options.get("max_iter") or math.inf) - iterate.iteration))
        return None if theirs is None else theirs(iterate)

    options["callback"] = callback
    with Phase("solving", usual) as phase:
        yield


def _objective(block: Prepared, strength: Strength | None, settings: Settings) -> Objective:
    A, sinogram, weights = block.operator, block.sinogram, block.weights
    if settings.regularizer is not None:
        return Term(A, sinogram, weight=weights) + settings.regularizer(A.in_shape)
    assert strength is not None and settings.preset != "disc"
    return strength.objective(A, sinogram, weights, settings.preset, settings.strength)


def _within(support: Tensor | None, bounds: Bounds | None, block: Prepared) -> Bounds | None:
    """The bounds, closed to zero outside the support."""
    if support is None:
        return bounds
    shape, inside = block.operator.in_shape, support.to(block.sinogram.device) != 0
    if inside.shape not in (shape, shape[-2:]) or not inside.any():
        raise ValueError(
            f"the support must be of shape {shape[-2:]} and not empty; it is {tuple(inside.shape)}"
        )
    lower, upper = bounds or (None, None)
    return (
        torch.where(inside, -math.inf if lower is None else lower, 0.0),
        torch.where(inside, math.inf if upper is None else upper, 0.0),
    )
