"""Notice line integrals that are far below zero, which a bounded image cannot fit."""

from dataclasses import dataclass

from torch.nn.functional import avg_pool2d

from ...solvers.selection import estimate_broad_noise
from ..sinograms import is_enclosed
from ..step import Block, Step

_CELL = 4  # So many views and bins are averaged, so that noise counts little.
_SIGMAS = 2  # A cell is below zero by what exceeds so many times its noise.
_MUCH = 0.1  # If that is over this share of what is above zero, a bound would eat into the object.


@dataclass(frozen=True)
class Negatives(Step):
    """Lift the default bound at zero if the views contradict it. The test is our own.

    Scatter beside a thin object, phase fringes and the difference of two scans all do. An
    interior scan is left to `Exterior`, which raises its level.
    """

    needs_geometry = False

    def estimate(self, sample: Block) -> bool:
        sinogram, weights = sample.middle()
        if min(sinogram.shape) < 2 * _CELL or not weights.any() or is_enclosed(sample.middle(1)[0]):
            return False
        noise = estimate_broad_noise(sinogram, weights)
        cells, masses = (avg_pool2d(each[None], _CELL) for each in (sinogram, weights))
        beneath = -cells - _SIGMAS * noise / (_CELL * masses.sqrt())
        return bool(beneath.nan_to_num(0).clamp(min=0).sum() > _MUCH * cells.clamp(min=0).sum())

    def apply(self, block: Block, found: bool | None) -> None:
        block.facts.is_negative = bool(found)
        if found:
            block.warnings.append(
                "many rays are brighter than the open beam, as scatter or phase fringes make them "
                "beside a thin object. So the image is not bounded at zero, unless you set bounds"
            )
