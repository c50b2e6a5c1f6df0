"""Check that some image explains the views, now that the geometry is settled."""

from dataclasses import dataclass

from ...naming import named
from ..step import Block, Step
from .coarse import CoarseReconstruction

_POOR = 0.05  # Sound real scans leave a misfit of up to two thirds of this.


@dataclass(frozen=True)
class Consistency(Step):
    """Warn if a coarse reconstruction leaves much unexplained. The test is our own.

    Binning takes most of the noise away, so it sees what the result's residual would hide.
    """

    check: bool
    shared = True

    def estimate(self, sample: Block) -> str | None:
        in_doubt = self.check and sample.facts.geometry_is_trusted and sample.facts.misfit >= _POOR
        if not (in_doubt and CoarseReconstruction.is_possible(sample)):
            return None
        coarse = CoarseReconstruction.of(sample, striped=True)
        fit = coarse.fit(sample.geometry)
        if fit.misfit < _POOR or fit.is_mostly_noise:
            return None
        if coarse.is_shuffled(sample.geometry):
            cause = f"they seem out of order, so list their angles in a file for {named('angles')}"
        else:
            cause = (
                f"check the angles, the distances, {named('axis')} and "
                f"{named('transpose', True)}, and if the sample moved"
            )
        return f"the views contradict each other, by {fit.misfit:.0%} of their contrast: {cause}"

    def apply(self, block: Block, found: str | None) -> None:
        if found is not None:
            block.warnings.append(found)
            block.facts.geometry_is_trusted = False
