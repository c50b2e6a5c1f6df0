"""Objects that are larger than the image."""

import torch
from torch import Tensor

from ..objectives.potentials import SmoothedIdentity
from ..objectives.terms import Term
from ..operators.gradient import Gradient
from ..solvers.solve import solve
from .projector import Projector

_COARSE = {2: 64, 3: 32}  # Coarse voxels across the image, by the geometry's dimensions.


def project_exterior(projector: Projector, sinogram: Tensor, weights: Tensor) -> Tensor:
    """The part of each line integral that lies outside the image, to subtract from the data.

    Left in, it would pile up on the image's border. It comes from a coarse reconstruction of a
    region twice as wide; for a cone beam, twice as tall too.
    """
    geometry = projector.geometry
    axes = len(geometry.detector_shape) + 1
    stacked, fine = projector.in_shape[:-axes], projector.in_shape[-axes:]
    factor = max(1, max(fine) // _COARSE[axes])
    inner = [2 * max(1, round(size / factor / 2)) for size in fine]
    voxel = (
        *projector.pixel_size[:-axes],
        *(h * n / m for h, n, m in zip(projector.pixel_size[-axes:], fine, inner, strict=True)),
    )
    # Clear of the source, however close that is.
    reach = geometry._parts()[:, 0, :2].abs().amax(1).min() if geometry._divergent else torch.inf
    border = [
        size // 2 if axes - k > 2 else int(min(size // 2, max(0, reach / h - size / 2 - 1)))
        for k, (size, h) in enumerate(zip(inner, voxel[-axes:], strict=True))
    ]
    shape = (*stacked, *(size + 2 * extra for size, extra in zip(inner, border, strict=True)))

    wide = Projector(geometry, shape, voxel, "linear")
    stiffness = float(wide.gram_diagonal(weights).mean())
    level = float((weights * sinogram.abs()).sum() / weights.sum()) / (
        fine[-1] * projector.pixel_size[-1]
    )
    smooth = Term(Gradient(shape), None, SmoothedIdentity(0.02 * level), 0.3 * level * stiffness)
    coarse = solve(Term(wide, sinogram, weight=weights) + smooth, bounds=(0, None), max_iter=25).x
    inside = coarse
    for axis, (size, extra) in enumerate(zip(inner, border, strict=True), -axes):
        inside = inside.narrow(axis, extra, size)
    inside.zero_()
    return wide(coarse)
