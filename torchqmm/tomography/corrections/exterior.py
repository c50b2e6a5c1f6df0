"""Subtract from the data what lies outside the image, if the object is larger than that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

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
from ..filtering import OFFSET
from ..options import option
from ..projector import Model, Projector, is_separable
from ..sinograms import is_truncated
from ..step import Block, Step

# By the geometry's dimensions: the coarse voxels across the image, and the iterations on them.
_COARSE, _ITERATIONS = {2: 64, 3: 32}, {2: 25, 3: 50}
# No ray tells much of the outside, so total variation is strong. These are its smoothing and the
# contrast that it flattens, as shares of the mean attenuation.
_SMOOTHING, _FLATTENED = 0.02, 0.3


@dataclass(frozen=True)
class Exterior(Step):
    """Reconstruct a larger field coarsely, and subtract the projections of its outer part.

    This follows Ziegler, Nielsen and Grass (2008), "Iterative reconstruction of a region of
    interest for transmission tomography". An object may be too wide at some heights only, so each
    block looks for itself. A band cannot: the step then only sets `Facts.overfills`, and whoever
    holds all the bands calls `surroundings`.
    """

    exterior: bool | None = option(
        None,
        "whether to subtract what lies outside the image; default: if anything does",
        flag=False,
    )
    device: torch.device | str = "cpu"

    def estimate(self, sample: Block) -> bool | None:
        if not sample.detector.banded or self.exterior is not None:
            return self.exterior
        whole = sample.detector.whole
        first, some, last = (
            sample.data_of(v)[0] for v in (whole[:1], sample.spread_rows(), whole[-1:])
        )
        return _overfills(sample, torch.cat([first, some, last], 1))

    def apply(self, block: Block, found: bool | None) -> None:
        found = self.exterior if found is None else found
        if not (_overfills(block, block.sinogram) if found is None else found):
            return
        block.facts.overfills = True
        block.notes.append(
            "the object overfills the field of view: its outer part was estimated and subtracted"
        )
        if not block.detector.banded:
            A = block.projector
            data = (v.reshape(A.out_shape).to(self.device) for v in (block.sinogram, block.weights))
            outside, block.facts.coarse_image = _split(A, *data)
            block.sinogram = block.sinogram - outside.to(block.sinogram).view_as(block.sinogram)


def _overfills(block: Block, sinogram: Tensor) -> bool:
    """Whether the object reaches past the detector's ends or, in a cone, its top or bottom."""
    geometry, (short, long), A = block.geometry, block.geometry.sides, block.projector
    # What passes the short side of an offset detector comes into view half a turn later.
    field = min(A.in_shape[-2:]) * A.pixel_size[-1] * geometry.magnification / geometry.bin_size
    offset = geometry.is_full_turn and short < OFFSET * long and field > 1.05 * geometry.bins
    cut = is_truncated(sinogram, [geometry.axis < geometry.bins / 2] if offset else [0, 1])
    return cut or (geometry.couples_slices(len(block.detector.whole)) and is_truncated(sinogram.mT))


class Surroundings(NamedTuple):
    """What lies around the image.

    Attributes:
        outside: A coarse image that extends beyond the real one, and is zero within it.
        voxel: The sizes of its voxels.
        model: The projector model that it is meant for.
        rough: A coarse image of the inside.
    """

    outside: Tensor
    voxel: tuple[float, ...]
    model: Model
    rough: Tensor

    def seen_by(
        self, projector: Projector, views: slice = slice(None), rows: range | None = None
    ) -> Tensor:
        """The line integrals of the outside, for those views and rows of the projector."""
        grid = projector.geometry, self.outside.shape, self.voxel, self.model
        return Projector(*grid, storage="matrix-free").cropped([], views, rows)(self.outside)


@takes_arrays("sinogram", "weights")
def project_exterior(projector: Projector, sinogram: Tensor, weights: Tensor) -> Tensor:
    """The part of each line integral that lies outside the image, to subtract from the data.

    Left in, it would pile up on the image's border. It comes from a coarse reconstruction of a
    region twice as wide; for a cone beam, twice as tall too.
    """
    return _split(projector, sinogram, weights)[0]


def _split(projector: Projector, sinogram: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The line integrals of what lies outside the image, and a coarse image of the inside."""
    found = surroundings(
        projector, lambda rows: (sinogram[:, rows], weights[:, rows]), sinogram.device
    )
    return found.seen_by(projector), found.rough


def surroundings(
    projector: Projector, read: Callable[[slice], tuple[Tensor, Tensor]], device: torch.device
) -> Surroundings:
    """Reconstruct them. `read` returns the sinogram and weights, cut along their second axis."""
    geometry = projector.geometry
    axes = len(geometry.detector_shape) + 1
    stacked, fine = projector.in_shape[:-axes], projector.in_shape[-axes:]
    factor = max(1, max(fine) // _COARSE[axes])
    inner = [2 * max(1, round(size / factor / 2)) for size in fine]
    voxel = (
        *projector.pixel_size[:-axes],
        *(h * n / m for h, n, m in zip(projector.pixel_size[-axes:], fine, inner, strict=True)),
    )
    # The grid stays clear of the source, however close that is.
    reach = (
        geometry.view_vectors()[:, 0, :2].abs().amax(1).min() if geometry.divergent else torch.inf
    )
    border = [
        size // 2 if axes - k > 2 else int(min(size // 2, max(0, reach / h - size / 2 - 1)))
        for k, (size, h) in enumerate(zip(inner, voxel[-axes:], strict=True))
    ]
    shape = (*stacked, *(size + 2 * extra for size, extra in zip(inner, border, strict=True)))

    model: Model = "separable" if axes == 3 and is_separable(geometry, shape, voxel) else "linear"
    # Half a coarse voxel is detail enough, and so are a few views for each.
    bins = [
        max(1, min(n // 2, geometry.n_bins // (2 * max(inner)))) for n in geometry.detector_shape
    ]
    views = slice(None, None, max(1, geometry.n_views // (2 * max(inner))))
    pool = avg_pool2d if axes == 3 else avg_pool1d

    def pooled(rows: slice) -> list[Tensor]:
        values, weights = (v[views].to(device) for v in read(rows))
        layers = len(values), -1, *values.shape[1 - axes :]
        return [pool(v.reshape(layers), bins) for v in (weights, weights * values)]

    firsts = range(0, geometry.detector_shape[0] - bins[0] + 1, bins[0])
    bands = [slice(first, first + bins[0]) for first in firsts] if axes == 3 else [slice(None)]
    counts, sums = (torch.cat(parts, -2) for parts in zip(*map(pooled, bands), strict=True))
    few = Projector(geometry[views].binned_by(bins), shape, voxel, model)
    weights, sinogram = (v.view(few.out_shape) for v in (counts, ratio(sums, counts)))
    stiffness = float(few.gram_diagonal(weights).mean())
    level = float((weights * sinogram.abs()).sum() / weights.sum()) / (
        fine[-1] * projector.pixel_size[-1]
    )
    smooth = Term(
        Gradient(shape), None, SmoothedIdentity(_SMOOTHING * level), _FLATTENED * level * stiffness
    )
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
    return Surroundings(coarse, voxel, model, rough)


def _inside(wide: Tensor, border: list[int]) -> Tensor:
    return wide[(..., *(slice(extra, -extra or None) for extra in border))]
