"""Objects that are larger than the image."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...objectives.potentials.catalogue import SmoothedIdentity
from ...objectives.terms import Term
from ...operators.gradient import Gradient
from ...solvers.solve import solve
from ...tensors import takes_arrays
from ..geometry import ConeBeam
from ..projector import Projector
from ..sinograms import is_truncated
from ..step import Block, Step

_COARSE = {2: 64, 3: 32}  # Coarse voxels across the image, by the geometry's dimensions.


@dataclass(frozen=True)
class Exterior(Step):
    """An object may be too wide at some heights only, so each block looks for itself."""

    exterior: bool | None = None
    device: torch.device | str = "cpu"

    def apply(self, block: Block, found: None) -> None:
        sinogram, projector = block.sinogram, block.projector
        sides = [sinogram, sinogram.mT] if isinstance(block.geometry, ConeBeam) else [sinogram]
        if self.exterior or (self.exterior is None and any(map(is_truncated, sides))):
            data = (
                v.reshape(projector.out_shape).to(self.device) for v in (sinogram, block.weights)
            )
            block.sinogram = sinogram - project_exterior(projector, *data).to(sinogram).view_as(
                sinogram
            )
            block.notes.append(
                "the object overfills the field of view: "
                "its outer part was estimated and subtracted"
            )


@takes_arrays("sinogram", "weights")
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
