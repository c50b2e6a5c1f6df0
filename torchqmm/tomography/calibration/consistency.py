"""Check that the views do not contradict each other, now that the geometry is settled."""

from dataclasses import dataclass
from typing import Any

from ...naming import named
from ..sinograms import has_dense_parts, is_truncated
from ..step import Block, Step
from .coarse import CoarseReconstruction
from .opposites import Opposites
from .turns import changed_turns

# Sound real scans have up to two thirds of this misfit, and of this contradiction of opposites.
_POOR, _CONTRADICTED = 0.05, 0.1
_FEWEST_IN_A_TURN = 4  # Golden-angle steps put fewer views in a turn, which is then no frame.


@dataclass(frozen=True)
class Consistency(Step):
    """Warn of views that are out of order, or whose turns or opposite rays disagree.

    That no image explains the views is not enough to blame the geometry, since metal and an object
    that is too wide have the same effect. It is warned of only where no ray is measured twice.
    The tests are our own.
    """

    check: bool
    shared = True

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        geometry, facts = sample.geometry, sample.facts
        if self.check and (turns := changed_turns(sample)):
            return {"warning": _changed(turns, len(sample.scan.projections))}
        if not (self.check and facts.geometry_is_trusted):
            return None
        if not CoarseReconstruction.is_possible(sample):
            return None
        opposites = Opposites(sample)
        compared = opposites.compare(geometry) if facts.axis_is_known else None
        # Some image explains the views of a wide object even if they are out of order.
        in_doubt = facts.misfit >= _POOR or is_truncated(sample.middle()[0])
        if in_doubt and (warning := _unexplained(sample, compared is not None)):
            return {"warning": warning}
        if change := opposites.growth(geometry):
            return {
                "warning": f"the sample {'grew' if change > 0 else 'shrank'} by about "
                f"{abs(change):.1%} during the scan, and that motion blurs its edges: let it "
                "settle, and scan it again"
            }
        if compared is not None and compared.contradiction >= _CONTRADICTED:
            return {
                "warning": f"opposite rays contradict each other, by {compared.contradiction:.0%} "
                "of the views' contrast. Either the sample moved, or the geometry is wrong: check "
                f"the angles, the distances, {named('axis')} and {named('transpose', True)}"
            }
        return {"confirmed": compared is not None and compared.contradiction < _CONTRADICTED / 2}

    def apply(self, block: Block, found: Any) -> None:
        # An older plan holds only the warning.
        found = found if isinstance(found, dict) else {"warning": found}
        block.facts.opposites_agree = found.get("confirmed", False)
        if found.get("warning"):
            block.warnings.append(found["warning"])
            block.facts.geometry_is_trusted = False


def _changed(turns: int, views: int) -> str:
    """The warning of a change. It suggests a number of frames only if the views make so many."""
    length, spare = divmod(views, turns)
    if length >= _FEWEST_IN_A_TURN and spare <= 1:
        return (
            f"the sample changed or moved between the {turns} turns of this scan, and one image "
            f"blurs that: {named('frames', turns)} gives an image for each turn"
        )
    return (
        "the sample changed or moved during this scan, and one image blurs that: "
        f"{named('frames')} gives an image for each of several equal runs of its {views} views"
    )


def _unexplained(sample: Block, has_opposites: bool) -> str | None:
    """The warning, if the views are out of order, or no image explains them for no known reason."""
    coarse = CoarseReconstruction.of(sample, striped=True)
    if coarse.is_shuffled(sample.geometry):
        return f"the views seem out of order: list their angles in a file for {named('angles')}"
    if has_opposites or not coarse.is_whole or has_dense_parts(coarse.smooth):
        return None
    fit = coarse.fit(sample.geometry)
    if fit.misfit < _POOR or fit.is_mostly_noise:
        return None
    return (
        f"the views contradict each other, by {fit.misfit:.0%} of their contrast, and no cause was "
        f"found: check the angles, the distances, {named('axis')} and {named('transpose', True)}, "
        "and if the sample moved"
    )
