"""Solve one block."""

import math
from typing import Any

import torch
from torch import Tensor

from ..objectives.terms import Objective, Term
from ..solvers.bounds import Bounds
from ..solvers.result import Result
from ..solvers.solve import solve
from ..solvers.stopping import Stationarity
from ..tomography.disc import reconstruct_disc
from ..tomography.preparation import Prepared
from .plan import Plan, Slab
from .settings import Settings

TOLERANCE = 3e-4  # The image is then far closer to the minimum than the noise puts it to the truth.


def solve_block(
    block: Prepared, slab: Slab, plan: Plan, settings: Settings, **running: Any
) -> Result:
    """`running` are further options of `solve`."""

    def own(value: Any) -> Any:
        """This slab's share of what was given for the whole volume."""
        whole = plan.thickness and isinstance(value, Tensor) and value.ndim == 3 and len(value) > 1
        return value[slab.solved.start : slab.solved.stop] if whole else value

    options = {"bounds": (0, None), "stop": Stationarity(TOLERANCE), **running, **settings.solver}
    if settings.preset == "disc" and settings.regularizer is None:
        kept = {k: v for k, v in options.items() if k not in ("bounds", "stop", "method", "x0")}
        return reconstruct_disc(block, strength=settings.strength, **kept)
    bounds = options["bounds"]
    if isinstance(bounds, tuple | list):
        bounds = tuple(map(own, bounds))
    options["bounds"] = _within(own(settings.support), bounds, block)
    if "x0" in settings.solver:
        options["x0"] = own(options["x0"])
    return solve(_objective(block, plan, settings), **options)


def _objective(block: Prepared, plan: Plan, settings: Settings) -> Objective:
    A, sinogram, weights = block.operator, block.sinogram, block.weights
    if settings.regularizer is not None:
        return Term(A, sinogram, weight=weights) + settings.regularizer(A.in_shape)
    strength = settings.chosen or plan.strength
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
