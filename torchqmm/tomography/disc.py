"""Reconstruct a disc of one material with holes in it from a limited-angle scan.

That is the task of the Helsinki Tomography Challenge 2022. The method is our own.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..naming import named
from ..objectives.potentials.catalogue import SmoothedIdentity, Welsch
from ..objectives.schedules import Schedule
from ..objectives.terms import Objective, Term
from ..operators.gradient import Gradient
from ..operators.identity import Identity
from ..solvers.result import Result
from ..solvers.solve import solve
from ..solvers.stopping import Stationarity
from .geometry import Geometry
from .preparation import Prepared
from .projector import Projector

_RIM = 0.93  # Beyond this fraction of the radius there are no holes.
_COARSE = 128  # A grid of this side is enough to find the holes.
# A ray is used if its chord is over the first share of the diameter, and misses every hole if it is
# under the second.
_GRAZING, _NEAR_THE_RIM = 0.12, 0.4
# The weights of total variation, and of the wells at 0 and 1, suit the challenge's training discs.
_EDGES, _WELLS = 7e-6, 2e-4


class Disc(NamedTuple):
    x: float
    y: float
    radius: float


def find_disc(geometry: Geometry, sinogram: Tensor) -> tuple[Disc, np.ndarray]:
    """The disc, and (a, b) such that a length L of its material gives the integral a L − b L².

    They are fitted to the rays that miss every hole: near the rim all do, and elsewhere those
    that lie on the upper envelope.
    """
    values = sinogram.cpu().double().numpy()
    points, rays = geometry.pixel_centres()[:, 0].numpy(), geometry.ray_directions()[:, 0].numpy()
    normals = rays[..., ::-1] * [1, -1] / np.linalg.norm(rays, axis=-1, keepdims=True)
    offsets = (points * normals).sum(-1)

    shadow = values > 0.1 * np.percentile(values, 99)
    if not shadow.any(1).all() or shadow[:, [0, -1]].any():
        raise ValueError("the whole disc must be visible in every view")
    views = np.arange(len(values))
    ends = [(views, shadow.argmax(1)), (views, values.shape[1] - 1 - shadow[:, ::-1].argmax(1))]
    sides = np.sign(offsets[ends[1]] - offsets[ends[0]])[:, None]
    tangents = np.concatenate(
        [np.hstack([normals[end], k * sides]) for end, k in zip(ends, (-1, 1), strict=True)]
    )
    start = np.linalg.lstsq(tangents, np.concatenate([offsets[end] for end in ends]), rcond=None)[0]

    def lengths(circle: np.ndarray) -> np.ndarray:
        return 2 * np.sqrt((circle[2] ** 2 - (offsets - normals @ circle[:2]) ** 2).clip(0))

    def misfit(p: np.ndarray, used: np.ndarray) -> np.ndarray:
        length = lengths(p)[used]
        return p[3] * length - p[4] * length**2 - values[used]

    depth = lengths(start) / (2 * start[2])
    solid = (depth > _GRAZING) & (depth < _NEAR_THE_RIM)
    p = np.array([*start, np.median(values[solid] / lengths(start)[solid]), 0])
    for _ in range(8):
        fit = scipy.optimize.least_squares(
            misfit, p, loss="soft_l1", f_scale=0.01 * values.max(), x_scale="jac", args=(solid,)
        )
        p = fit.x
        solid = (depth > _GRAZING) & (
            (depth < _NEAR_THE_RIM)
            | (misfit(p, np.ones_like(solid)).reshape(solid.shape) < 0.005 * values.max())
        )
    return Disc(*p[:3]), p[3:]


def reconstruct_disc(prepared: Prepared, *, strength: float = 1.0, **options: Any) -> Result:
    """Reconstruct a disc with a solid rim from as little as 30° of views.

    The disc and its beam hardening are fitted to the data. The unknown is then the fraction of
    material in each pixel: between 0 and 1, fixed outside the rim, of small total variation, and
    drawn more and more towards 0 or 1. A coarse grid finds the holes, and the full one their edges.

    Args:
        prepared: A scan of one slice. Its `notes` get what is found.
        strength: A factor on the regularization.
        **options: Arguments for the `solve` on the full grid.

    Returns:
        That solve's result, with `x` as attenuation. Half of its maximum segments it.
    """
    A, sinogram = prepared.operator, prepared.sinogram
    if not isinstance(A, Projector) or len(A.in_shape) != 2:
        raise ValueError(
            "a disc is reconstructed from one slice of known geometry: "
            f"choose one with {named('slices')}"
        )
    disc, (a, b) = find_disc(A.geometry, sinogram)
    prepared.notes.append(
        f"found a disc of diameter {2 * disc.radius:.4g} at ({disc.x:.3g}, {disc.y:.3g}); "
        f"a length L of it gives {a:.4g} L − {b:.3g} L²"
    )
    lengths = 2 * sinogram / (a + (a * a - 4 * b * sinogram).clamp(min=0).sqrt())

    def fraction(projector: Projector, start: Tensor | None, steps: int, **options: Any) -> Result:
        shape, (height, width) = projector.in_shape, projector.pixel_size
        y, x = (
            (torch.arange(n).to(sinogram) - (n - 1) / 2) * h
            for n, h in zip(shape, (-height, width), strict=True)
        )
        radius = (y[:, None] - disc.y).hypot(x - disc.x)
        upper = ((disc.radius - radius) / width + 0.5).clamp(0, 1)
        lower = torch.where(radius > _RIM * disc.radius, upper, 0)
        # Each term is an integral over the scan or the disc, so the weights suit any grid.
        pixel = width / disc.radius
        f: Objective = Term(
            projector, lengths, weight=prepared.weights / (lengths.numel() * disc.radius**2)
        )
        f += Term(Gradient(shape), None, SmoothedIdentity(3 * pixel), strength * _EDGES * pixel)
        wells = Schedule(
            lambda step: max(0, 1.5 * step / steps - 0.5) * _WELLS * strength * pixel**2, steps
        )
        for level in (0, 1):
            f += Term(Identity(shape), torch.full_like(upper, level), Welsch(0.4), wells)
        start = (
            upper if start is None else interpolate(start[None, None], shape, mode="bilinear")[0, 0]
        )
        return solve(f, start, bounds=(lower, upper), stop=Stationarity(1e-3), **options)

    coarse = [min(size, _COARSE) for size in A.in_shape]
    pixel_size = [h * n / m for h, n, m in zip(A.pixel_size, A.in_shape, coarse, strict=True)]
    rough = fraction(Projector(A.geometry, coarse, pixel_size), None, 120, max_iter=500)
    result = fraction(A, rough.x, 1, **options)
    return dataclasses.replace(result, x=a * result.x)
