"""Objects that are larger than the image."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d, interpolate

from ...kernels.algebra.vectors import ratio
from ...objectives.potentials.catalogue import SmoothedIdentity
from ...objectives.terms import Term
from ...operators.gradient import Gradient
from ...progress import Phase
from ...solvers.solve import solve
from ...solvers.stopping import Stationarity
from ...tensors import takes_arrays
from ..geometry import ConeBeam
from ..projector import Model, Projector, is_separable
from ..sinograms import is_truncated
from ..step import Block, Step

_COARSE = {2: 64, 3: 32}  # Coarse voxels across the image, by the geometry's dimensions.
_ITERATIONS = {2: 25, 3: 50}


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
            outside, block.rough = _split(projector, *data)
            block.sinogram = sinogram - outside.to(sinogram).view_as(sinogram)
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
    return _split(projector, sinogram, weights)[0]


def _split(projector: Projector, sinogram: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The line integrals of what lies outside the image, and a coarse image of the inside."""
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

    model: Model = (
        "separable"
        if axes == 3 and is_separable(geometry, shape, voxel) and sinogram.is_cpu
        else "linear"
    )
    # Half a coarse voxel is detail enough, and so are a few views for each.
    bins = [
        max(1, min(n // 2, geometry.n_bins // (2 * max(inner)))) for n in geometry.detector_shape
    ]
    views = slice(None, None, max(1, geometry.n_views // (2 * max(inner))))
    pool = avg_pool2d if axes == 3 else avg_pool1d
    counts, sums = (
        pool(v.reshape(len(v), -1, *geometry.detector_shape), bins)
        for v in (weights[views], weights[views] * sinogram[views])
    )
    few = Projector(geometry[views]._binned(bins), shape, voxel, model)
    weights, sinogram = (v.view(few.out_shape) for v in (counts, ratio(sums, counts)))
    stiffness = float(few.gram_diagonal(weights).mean())
    level = float((weights * sinogram.abs()).sum() / weights.sum()) / (
        fine[-1] * projector.pixel_size[-1]
    )
    smooth = Term(Gradient(shape), None, SmoothedIdentity(0.02 * level), 0.3 * level * stiffness)
    fit, rule = Term(few, sinogram, weight=weights), Stationarity(1e-3)
    with Phase("estimating what lies outside", _ITERATIONS[axes]) as phase:
        coarse = solve(
            fit + smooth,
            stop=rule,
            bounds=(0, None),
            max_iter=_ITERATIONS[axes],
            callback=lambda _: phase.advance(),
        ).x
    rough = _inside(coarse, border).clone()
    if model == "separable" and factor > 1:  # Its voxels are boxes, whose steps would show.
        coarse = interpolate(coarse[None, None], scale_factor=2, mode="trilinear")[0, 0]
        voxel, border = tuple(size / 2 for size in voxel), [2 * extra for extra in border]
    _inside(coarse, border).zero_()
    return Projector(geometry, coarse.shape, voxel, model, storage="matrix-free")(coarse), rough


def _inside(wide: Tensor, border: list[int]) -> Tensor:
    return wide[(..., *(slice(extra, -extra or None) for extra in border))]
