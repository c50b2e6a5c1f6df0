"""Solve one block."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..objectives.terms import Objective, Term
from ..operators.shapes import Shape
from ..progress import Phase
from ..solvers.bounds import Bounds
from ..solvers.result import Result
from ..solvers.solve import Iterate, solve
from ..solvers.stopping import OuterRule, Unchanging
from ..spans import as_slice
from ..tomography.disc import reconstruct_disc
from ..tomography.preparation import Prepared, facts_of
from ..tomography.strength import Strength, until_settled
from .plan import Plan, Slab
from .settings import Settings
from .starts import estimate

TOLERANCE = 3e-4  # The image is then far closer to the minimum than the noise puts it to the truth.
_TO_SETTLE, _TO_STATIONARITY = 11, 100  # Usual numbers of iterations.


def solve_block(
    block: Prepared, slab: Slab, plan: Plan, settings: Settings, **running: Any
) -> Result:
    """`running` are further options of `solve`."""
    own = slab.solved if plan.thickness else None
    options = running | settings.solver
    if settings.preset == "disc" and settings.regularizer is None:
        kept = {k: v for k, v in options.items() if k not in ("bounds", "stop", "method", "x0")}
        with watched(kept):
            return reconstruct_disc(block, strength=settings.strength, **kept)
    strength = settings.chosen or plan.strength
    options["bounds"] = bounds_of(settings, own, block.operator.in_shape, block.sinogram.device)
    if "x0" in settings.solver:
        options["x0"] = _share(options["x0"], own)
    elif "x0" not in options and starts_warm(settings):
        options["x0"] = facts_of(block).start
        # `solve` itself goes to FBP only if the objective is convex.
        if facts_of(block).start is None and (
            facts_of(block).coarse_image is not None or settings.preset == "learnt"
        ):
            options["x0"] = estimate(block, "hann")
    options["stop"] = stop_of(settings, strength)
    with watched(options):
        return solve(_objective(block, strength, settings), **options)


def starts_warm(settings: Settings) -> bool:
    return settings.preset != "sharp" and settings.regularizer is None


def stop_of(settings: Settings, strength: Strength | None) -> OuterRule | None:
    return settings.solver.get("stop", strength and until_settled(strength, TOLERANCE))


@contextmanager
def watched(options: dict[str, Any]) -> Iterator[None]:
    """Add a callback that shows the run's progress. One that outlasts the usual number
    of iterations is expected to go on for half as long again as it is overdue."""
    theirs, brief = options.get("callback"), isinstance(options.get("stop"), Unchanging)
    usual = _TO_SETTLE if brief else _TO_STATIONARITY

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
    return strength.objective(
        A, sinogram, weights, settings.preset, settings.strength, prior=settings.prior
    )


def _share(value: Any, slices: range | None) -> Any:
    """Of what may have been given for the whole volume."""
    whole = isinstance(value, Tensor) and value.ndim == 3 and len(value) > 1
    return value[as_slice(slices)] if whole and slices is not None else value


def bounds_of(
    settings: Settings, slices: range | None, shape: Shape, device: torch.device
) -> Bounds | None:
    """For those slices, or for all; closed to zero outside the support."""
    bounds = settings.solver.get("bounds", (0, None))
    if isinstance(bounds, tuple | list):
        bounds = tuple(_share(bound, slices) for bound in bounds)
    if settings.support is None:
        return bounds
    inside = _share(settings.support, slices).to(device) != 0
    if inside.shape not in (shape, shape[-2:]) or not settings.support.any():
        raise ValueError(
            f"the support must be of shape {shape[-2:]} and not empty; it is {tuple(inside.shape)}"
        )
    lower, upper = bounds or (None, None)
    return (
        torch.where(inside, -math.inf if lower is None else lower, 0.0),
        torch.where(inside, math.inf if upper is None else upper, 0.0),
    )
