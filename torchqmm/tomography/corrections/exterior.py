"""Subtract from the data what lies outside the image, if the object is larger than that."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...naming import named
from ...tensors import takes_arrays
from ..filtering import OFFSET
from ..options import option
from ..projector import Projector
from ..sinograms import is_enclosed, is_truncated, quantile
from ..small_slice import SmallSlice
from ..step import Block, Facts, Step
from ..surroundings import Rod, Surroundings, chords, fit_rod, surroundings

_SIZE = 384  # An image of so many pixels across shows the larger pores.
# The darkest share of an image counts as pores. Noise lowers those by about its standard deviation.
_DARKEST = 0.02


@dataclass(frozen=True)
class Exterior(Step):
    """Reconstruct a larger field coarsely, and subtract the projections of its outer part.

    This follows Ziegler, Nielsen and Grass (2008), "Iterative reconstruction of a region of
    interest for transmission tomography". An object may be too wide at some heights only, so each
    block looks for itself. A band cannot: the step then only sets `Facts.overfills`, and whoever
    holds all the bands calls `surroundings`.

    In an interior scan no ray at the detector's ends passes through air, and nothing fixes the
    image's level. One rod then serves all blocks, or their levels would differ.
    """

    exterior: bool | None = option(
        None,
        "whether to subtract what lies outside the image; default: if anything does",
        flag=False,
    )
    device: torch.device | str = "cpu"

    def estimate(self, sample: Block) -> dict[str, Any]:
        overfills, whole = self.exterior, sample.detector.whole
        if overfills is None and sample.detector.banded:
            rows = whole[:1], sample.spread_rows(), whole[-1:]
            overfills = _overfills(sample, torch.cat([sample.data_of(v)[0] for v in rows], 1))
        is_interior = not sample.geometry.laminography and is_enclosed(sample.middle(1)[0])
        rod = _rod(sample) if is_interior and self.exterior is not False else None
        found = {"overfills": overfills, "interior": is_interior, "rod": rod and [*rod]}
        return found | {"continued": True}  # A run that began with an older plan goes on without.

    def apply(self, block: Block, found: Any) -> None:
        # An older plan says only whether the object overfills the field, and goes on with no rod.
        found = found if isinstance(found, dict) else {"overfills": found, "rod": [0.0]}
        is_interior = found.get("interior", False)
        block.facts.is_too_wide = is_interior or is_truncated(block.sinogram)
        if is_interior:
            block.warnings.append(
                "the object is wider than the field of view all round, so the image's absolute "
                "level is uncertain: measure against a pore or a known material. If the ends see "
                f"air after all, at another dose than the flats', give {named('air_bins')}"
            )
        wanted = self.exterior if found["overfills"] is None else found["overfills"]
        wanted = True if is_interior and self.exterior is None else wanted
        if not (_overfills(block, block.sinogram) if wanted is None else wanted):
            return
        if not (block.detector.banded or (block.sinogram * block.weights).any()):
            return
        block.facts.overfills, block.facts.rod = True, found.get("rod") and Rod(*found["rod"])
        block.facts.is_continued = found.get("continued", False)
        block.notes.append(
            "the object overfills the field of view: its outer part was estimated and subtracted; "
            f"{named('exterior', False)} turns that off"
        )
        if not block.detector.banded:
            A = block.projector
            sinogram, weights = (
                data.reshape(A.out_shape).to(self.device)
                for data in (block.sinogram, block.weights)
            )
            around = _around(A, sinogram, weights, block.facts)
            outside, block.facts.coarse_image = around.seen_by(A), around.rough
            block.sinogram = block.sinogram - outside.to(block.sinogram).view_as(block.sinogram)


def _overfills(block: Block, sinogram: Tensor) -> bool:
    """Whether the object reaches past the detector's ends or, in a cone, its top or bottom."""
    geometry, (short, long), A = block.geometry, block.geometry.sides, block.projector
    # What passes the short side of an offset detector comes into view half a turn later.
    field = min(A.in_shape[-2:]) * A.pixel_size[-1] * geometry.magnification / geometry.bin_size
    offset = geometry.is_full_turn and short < OFFSET * long and field > 1.05 * geometry.bins
    cut = is_truncated(sinogram, [geometry.axis < geometry.bins / 2] if offset else [0, 1])
    return cut or (geometry.couples_slices(len(block.detector.whole)) and is_truncated(sinogram.mT))


def _rod(sample: Block) -> Rod | None:
    """The rod of an interior scan. If it is too wide, the image comes out too low, and the bound at
    zero would clip the pores. So the level is raised until the darkest parts are zero."""
    if (small := SmallSlice.of(sample, _SIZE, rows=1)) is None:
        return None
    geometry = small.projector.geometry
    radius, value = fit_rod(geometry, small.sinogram, torch.ones_like(small.sinogram))
    image, noise = small.image_and_noise(small.sinogram - value * chords(geometry, radius).float())
    darkest = value + float(quantile(image[small.inside], _DARKEST)) + noise
    return Rod(radius, max(0.0, -darkest))


@takes_arrays("sinogram", "weights")
def project_exterior(projector: Projector, sinogram: Tensor, weights: Tensor) -> Tensor:
    """The part of each line integral that lies outside the image, to subtract from the data.

    Left in, it would pile up on the image's border. It comes from a coarse reconstruction of a
    region at least twice as wide; for a cone beam, twice as tall too.
    """
    return _around(projector, sinogram, weights, Facts()).seen_by(projector)


def _around(projector: Projector, sinogram: Tensor, weights: Tensor, facts: Facts) -> Surroundings:
    def read(rows: slice) -> tuple[Tensor, Tensor]:
        return sinogram[:, rows], weights[:, rows]

    return surroundings(projector, read, sinogram.device, facts.rod, facts.is_continued)
