"""From a scan to an image in one call."""

import math
from typing import Any

import torch
from torch import Tensor

from ..solvers.bounds import Bounds
from ..solvers.result import Result
from ..solvers.solve import solve
from ..solvers.stopping import Stationarity
from .preparation import Prepared, prepare
from .projector import Projector
from .scan import Scan
from .strength import Preset, Strength, choose_strength

TOLERANCE = 3e-4  # The image is then far closer to the minimum than the noise puts it to the truth.
_SLICES_TO_CHOOSE_ON = 4


def reconstruct(
    scan: Scan | Prepared,
    *,
    preset: Preset = "edges",
    strength: float = 1.0,
    chosen: Strength | None = None,
    support: Tensor | None = None,
    **options: Any,
) -> Result:
    """Prepare a scan, choose the regularization from it, and solve.

    Args:
        scan: A scan; or what `prepare` made of one, whose `notes` then also get what is chosen.
        preset: `"edges"`, `"sharp"` or `"robust"`; see `Strength.objective`.
        strength: A multiplier for taste: above one is smoother.
        chosen: The choice for a similar scan, to use instead of choosing anew.
        support: True where the object may be. The image is zero elsewhere.
        **options: For `solve`. Here `bounds` is by default `(0, None)`.
    """
    prepared = scan if isinstance(scan, Prepared) else prepare(scan)
    options = {"bounds": (0, None), "stop": Stationarity(TOLERANCE), **options}
    chosen = chosen or choose_for(prepared, preset, options["bounds"])
    options["bounds"] = within(support, options["bounds"], prepared)
    f = chosen.objective(prepared.operator, prepared.sinogram, prepared.weights, preset, strength)
    return solve(f, **options)


def middle_slices(count: int) -> slice:
    """Those of a stack on which choices are made."""
    first = max(0, (count - _SLICES_TO_CHOOSE_ON) // 2)
    return slice(first, first + _SLICES_TO_CHOOSE_ON)


def choose_for(prepared: Prepared, preset: Preset, bounds: Bounds | None) -> Strength:
    """Of a stack, only the middle slices are used."""
    A, sinogram, weights = prepared.operator, prepared.sinogram, prepared.weights
    if isinstance(A, Projector) and len(A.geometry.detector_shape) == 1 and sinogram[0].ndim == 2:
        rows = middle_slices(A.in_shape[0])
        if rows.start > 0:
            shape = (_SLICES_TO_CHOOSE_ON, *A.in_shape[1:])
            A = Projector(A.geometry, shape, A.pixel_size, A.model, memory_budget=A.memory_budget)
            sinogram, weights = sinogram[:, rows], weights[:, rows]
            bounds = bounds and (_lowest(bounds[0]), None)
    chosen = choose_strength(A, sinogram, weights, preset=preset, bounds=bounds)
    prepared.notes.append(
        f"the noise is about {chosen.noise:.3g}; a weight of {chosen.weight:.3g} on total "
        "variation predicts held-out views best"
    )
    return chosen


def _lowest(bound: float | Tensor | None) -> float | None:
    return float(bound.min()) if isinstance(bound, Tensor) else bound


def within(support: Tensor | None, bounds: Bounds | None, prepared: Prepared) -> Bounds | None:
    """The bounds, closed to zero outside the support."""
    if support is None:
        return bounds
    shape, inside = prepared.operator.in_shape, support.to(prepared.sinogram.device) != 0
    if inside.shape not in (shape, shape[-2:]) or not inside.any():
        raise ValueError(
            f"the support must be of shape {shape[-2:]} and not empty; it is {tuple(inside.shape)}"
        )
    lower, upper = bounds or (None, None)
    return (
        torch.where(inside, -math.inf if lower is None else lower, 0.0),
        torch.where(inside, math.inf if upper is None else upper, 0.0),
    )
