"""Whether any image explains the views, now that the geometry is settled."""

from dataclasses import dataclass

from ...naming import named
from ..step import Block, Step
from .trial import Trial

_SIZE, _VIEWS = 80, 100
_POOR = 0.05  # Sound real scans leave up to two thirds of this.


@dataclass(frozen=True)
class Consistency(Step):
    """Binning takes most of the noise away, so this sees what the result's residual would hide."""

    check: bool = True
    shared = True

    def estimate(self, sample: Block) -> str | None:
        if sample.misfit < _POOR or not (
            self.check and sample.trusted and Trial.is_possible(sample)
        ):
            return None
        trial = Trial.of(sample, _SIZE, _VIEWS, striped=True)
        fit = trial.fit(sample.rig)
        if fit.misfit < _POOR or fit.is_mostly_noise:
            return None
        if trial.is_shuffled(sample.rig):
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
            block.trusted = False
