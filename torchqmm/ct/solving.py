"""Solve: one block's objective, bounds, start and stopping rule, wherever its data lie."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..kernels.runtime.precision import full_precision
from ..objectives.parts import ResidualPart
from ..objectives.slab_point import SlabObjective, SlabPoint, sum_of_terms
from ..objectives.sum_point import SumPoint
from ..objectives.surrogate import Point
from ..objectives.terms import Objective, Term
from ..operators.base import LinearOperator
from ..progress import Phase
from ..solvers.bounds import Bounds
from ..solvers.result import ConvergenceWarning, Result
from ..solvers.solve import Iterate, minimize, solve_with, translated
from ..spans import as_slice
from ..storage.disk import Disk
from ..storage.vectors import Vector, generated, reshaped
from ..tomography.preparation import Prepared
from ..tomography.presets import PRESETS
from ..tomography.projector import has_fbp
from ..tomography.settling import slowness_of, until_settled, usual_iterations
from ..tomography.smoothing import smoothed
from ..tomography.strength import Strength, pixel_noise, preset_objective
from .blocks import is_huge
from .corrected import Corrected
from .plan import Plan, Slab
from .preview import volume_of
from .settings import Settings
from .starts import level_fbp

TOLERANCE = 3e-4  # The image is then far closer to the minimum than the noise puts it to the truth.
# For the time left: the usual iterations with a stopping rule other than the presets', and the
# least share of those done that is expected to follow.
_TO_STATIONARITY, _STILL_TO_COME = 100, 0.2
_OF_ONE_RUN = "x0", "callback", "progress", "checkpoint"  # Options that further solves do not get.
# Patches start near their solutions. They stop at steps so many times larger, or after so many.
_COARSER_IN_PATCHES, _MOST_IN_PATCHES = 2, 25


def solve_block(
    block: Corrected, slab: Slab, plan: Plan, settings: Settings, **running: Any
) -> Result[Vector]:
    """`running` are further options of `solve`."""
    options, preset = running | settings.solver, PRESETS[settings.preset]
    if preset.segmenter is not None and settings.regularizer is None:
        kept = {k: v for k, v in options.items() if k not in ("bounds", "stop", "method", "x0")}
        whole = Prepared(block.operator, block.sinogram, block.weights, notes=block.notes)
        with watched(kept, _TO_STATIONARITY):
            return preset.segmenter(whole, strength=settings.strength, **kept)

    strength, own = settings.chosen or plan.strength, slab.solved if plan.thickness else None
    f = _objective(block, strength, settings)
    # Metal is far noisier than the rest, and goes on changing long after that has settled.
    slowness, coarseness = _slowness(block, strength, settings), max(1, block.contrast / 3)
    if strength is not None:
        noise = pixel_noise(strength)
        options.setdefault("stop", until_settled(noise, TOLERANCE, slowness, coarseness))
    if "x0" in settings.solver:
        options["x0"] = _part_of(options["x0"], own)
    elif "x0" not in options and strength and settings.regularizer is None:
        options["x0"] = _start(block, strength, settings)
    options["at_the_end"] = partial(_keep_prediction, block)
    with watched(options, expected_iterations(settings, slowness)):
        if isinstance(f, SlabObjective):
            return _solve_in_slabs(f, block, plan, settings, options)
        options |= {"bounds": bounds_of(settings, block, own), "low_memory": is_huge(f.in_shape)}
        return solve_with(f, **options)


def solve_again(
    block: Corrected, start: Vector, slab: Slab, plan: Plan, settings: Settings
) -> Vector:
    """The image of other data for a block that has been solved. It keeps no checkpoint."""
    solver = {name: value for name, value in settings.solver.items() if name not in _OF_ONE_RUN}
    return solve_block(block, slab, plan, replace(settings, solver=solver), x0=start).x


def solve_patches(
    patches: Corrected, starts: Tensor, strength: Strength | None, settings: Settings
) -> Tensor:
    """The images of a small block whose data are a batch. Bounds by voxel are left out."""
    bounds: Any = settings.bounds(patches.is_negative)
    if bounds is not None:
        bounds = tuple(None if getattr(bound, "ndim", 0) else bound for bound in bounds)
    noise = pixel_noise(strength) if strength else 0
    stop = until_settled(noise, TOLERANCE, None, _COARSER_IN_PATCHES) if noise else None
    f = _objective(patches, strength, settings)
    assert isinstance(f, Objective)
    most = f.continuation_steps + _MOST_IN_PATCHES
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return solve_with(f, starts, bounds, stop=stop, max_iter=most).x


def expected_iterations(settings: Settings, slowness: float | None) -> int:
    """How many a block usually takes, given what `slowness_of` says of its views."""
    preset = PRESETS[settings.preset]
    if "stop" in settings.solver or settings.regularizer is not None:
        return _TO_STATIONARITY
    return usual_iterations(slowness) if slowness and preset.is_convex else preset.iterations


def _slowness(block: Corrected, strength: Strength | None, settings: Settings) -> float | None:
    """It is `None` where the strict rule holds. With few photons, for one, the start is too dark
    all over, and rises in steps that look small."""
    if strength is None or strength.counted or settings.regularizer is not None:
        return None
    is_convex = PRESETS[settings.preset].is_convex
    return slowness_of(block.operator, block.weights) if is_convex else None


def _start(block: Corrected, strength: Strength, settings: Settings) -> Vector | None:
    """The start that the preset asks for. The block's FBP is used up, so that it can be freed."""
    kind, image, block.start = PRESETS[settings.preset].start, block.start, None
    if kind == "zero" or not has_fbp(block.operator):
        return None
    image = level_fbp(block) if image is None else image
    contrast = settings.strength * strength.weight / strength.stiffness
    return smoothed(image, contrast, settings.bounds(block.is_negative))


def _solve_in_slabs(
    f: SlabObjective, block: Corrected, plan: Plan, settings: Settings, options: dict[str, Any]
) -> Result[Vector]:
    """The same solve. What the user gives or gets as a whole volume is cut, or put together."""
    x0, zero, bounds = options.pop("x0", None), f.zero_start(), partial(bounds_of, settings, block)
    if settings.solver.get("x0") is not None:
        given = torch.as_tensor(x0).detach().expand(f.in_shape)
        x0 = generated(
            lambda span: given[as_slice(span)].to(block.device, zero.dtype, copy=True), zero
        )
    options["bounds"] = None if bounds(range(1)) is None else bounds
    options["callback"] = translated(options.get("callback"), x=_as_tensor)
    options |= {"from_scratch": x0 is None, "remembered": plan.remembered}
    with torch.no_grad(), full_precision(torch.empty(0, device=block.device)):
        return minimize(f, zero if x0 is None else x0, **options)


def _keep_prediction(block: Corrected, point: Point) -> None:
    """The solver knows the image's line integrals, which saves the review a projection."""
    if isinstance(point, SlabPoint):
        block.prediction = reshaped(point.image, block.sinogram.shape)
    elif isinstance(point, SumPoint) and isinstance(fit := point.parts[0], ResidualPart):
        data = 0 if fit.flat.data is None else fit.flat.data
        block.prediction = (fit.residual + data).view(block.sinogram.shape)


def _as_tensor(x: Any) -> Tensor:
    """An iterate for the user's callback. One that lies on disk is mapped to a temporary copy."""
    volume = volume_of(x)
    return volume.mapped(x.storage.folder) if isinstance(x.storage, Disk) else volume.whole()


def _objective(
    block: Corrected, strength: Strength | None, settings: Settings
) -> Objective | SlabObjective:
    data = block.sinogram, block.weights
    if settings.regularizer is not None:
        return sum_of_terms(block.A, _least_squares, data, settings.regularizer)
    assert strength is not None
    preset = PRESETS[settings.preset]
    return preset_objective(strength, block.A, *data, preset, settings.strength, settings.prior)


def _least_squares(A: LinearOperator, sinogram: Tensor, weights: Tensor) -> Term:
    return Term(A, sinogram, weight=weights)


def bounds_of(settings: Settings, block: Corrected, slices: range | None) -> Bounds | None:
    """The bounds of those slices, or of all. Outside the support, both are zero."""
    bounds, shape = settings.bounds(block.is_negative), block.operator.in_shape
    if isinstance(bounds, tuple | list):
        bounds = tuple(_part_of(bound, slices) for bound in bounds)
    if settings.support is None:
        return bounds
    inside = _part_of(settings.support, slices).to(block.device) != 0
    shape = shape if slices is None else (len(slices), *shape[-2:])
    if inside.shape not in (shape, shape[-2:]) or not settings.support.any():
        raise ValueError(
            f"the support must be of shape {shape[-2:]} and not empty; it is {tuple(inside.shape)}"
        )
    lower, upper = bounds or (None, None)
    return (
        torch.where(inside, -math.inf if lower is None else lower, 0.0),
        torch.where(inside, math.inf if upper is None else upper, 0.0),
    )


def _part_of(value: Any, slices: range | None) -> Any:
    """The part of `value` that belongs to these slices, if it covers the whole volume."""
    whole = isinstance(value, Tensor) and value.ndim == 3 and len(value) > 1
    return value[as_slice(slices)] if whole and slices is not None else value


@contextmanager
def watched(options: dict[str, Any], usual: int) -> Iterator[None]:
    """Add a callback that shows the run's progress towards the usual number of iterations."""
    theirs = options.get("callback")
    most = options.get("max_iter") or math.inf  # A cycle through `options` would keep the start.

    def callback(iterate: Iterate) -> bool | None:
        left = max(usual - iterate.iteration, _STILL_TO_COME * iterate.iteration)
        phase.advance(min(left, most - iterate.iteration))
        return None if theirs is None else theirs(iterate)

    options["callback"] = callback
    with Phase("solving", usual) as phase:
        yield
