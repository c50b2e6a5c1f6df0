"""Try the usual mistakes in a scan's geometry on a small copy of it."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.optimize
import torch

from ...naming import named
from ...progress import Phase
from ..rig import Rig
from ..step import Block, Step
from . import rivals
from .angles import ordered_angles
from .axis import disagreement, find_axis
from .closure import closed_span
from .curvature import flattened
from .rivals import Rival
from .trial import FEWEST_VIEWS, Fit, Trial

Direction = Literal["auto", "given", "reversed"]
_SIZE, _VIEWS = 80, 100
_EXPLAINED = 0.008  # A misfit that leaves nothing to look for.
_BETTER, _FAR_BETTER = 0.8, 0.5  # Shares of the misfit that a rival must get under.
_WIDER = 0.65  # For other rays, which are tried too coarsely to be exact.
_AGREES = 0.9  # The share of their disagreement that opposite rays must get under.
_USUAL_FITS = 6


@dataclass(frozen=True)
class Orbit(Step):
    """Angles from a file are mended. Of what the user stated, only the sense of rotation is, since
    no convention fixes it; the rest gets a warning."""

    direction: Direction = "auto"
    check: bool = True
    shared = True

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        if self.direction not in ("auto", "given", "reversed"):
            raise ValueError(f"{named('direction')} is given or reversed, not {self.direction!r}")
        rig = sample.rig
        rig = rig.but(angles=-rig.angles) if self.direction == "reversed" else rig
        found: dict[str, Any] = {"notes": [], "warnings": [], "trusted": True}
        if self.check and Trial.is_possible(sample):
            with Phase("checking the geometry", _USUAL_FITS) as phase:
                rig = self._checked(sample, _Contest(sample, rig, phase), found)
        if not np.array_equal(rig.angles, sample.rig.angles):
            found["radians"] = rig.angles.tolist()
        return found if "radians" in found or found["warnings"] else None

    def _checked(self, sample: Block, contest: "_Contest", found: dict[str, Any]) -> Rig:
        scan, given = sample.scan, contest.rig
        handed = bool(given.source_origin or given.laminography)
        turned = handed and self.direction == "auto" and contest.won_by_reversal()
        dealt = contest.best_angles(sample.order, len(scan.projections), handed)
        if dealt is None:
            rig = contest.rig
        elif "angles" in scan._from_file:
            rig, turned = contest.rig, False
            found["warnings"].append(
                f"the file's angles do not fit, so the views count as taken {dealt.claim}; "
                f"{named('check', False)} keeps the file's"
            )
        else:
            found["warnings"].append(
                f"the views fit far better if taken {dealt.claim}: {dealt.remedy}"
            )
            found["trusted"] = False
            return given
        if turned:
            found["notes"].append(
                f"the views turn the other way, so their angles are negated; "
                f"{named('direction', 'given')} turns that off"
            )
        doubt = contest.best_rays(sample)
        if doubt is None and handed and self.direction != "auto" and contest.won_by_reversal():
            other = "given" if self.direction == "reversed" else "reversed"
            doubt = Rival(rig, "while turning the other way", f"pass {named('direction', other)}")
        if doubt is None and scan.axis is not None and "axis" not in scan._from_file:
            doubt = contest.best_axis(sample)
        if doubt is not None:
            found["warnings"].append(
                f"the views fit far better if taken {doubt.claim}: {doubt.remedy}"
            )
            found["trusted"] = False
        return rig

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None:
            return
        block.notes += found["notes"]
        block.warnings += found["warnings"]
        block.trusted = found["trusted"]
        if "radians" in found:
            angles, order = ordered_angles(np.array(found["radians"]), bool(block.rig.pitch))
            block.rig, block.order = block.rig.but(angles=angles), block.order[order]
            block.sinogram, block.weights = block.sinogram[order], block.weights[order]


class _Contest:
    """The geometry that explains a trial best so far. Views may slide, so that an axis that is not
    known yet, and jitter, count against none."""

    def __init__(self, sample: Block, rig: Rig, phase: Phase) -> None:
        self._trial, self._phase = Trial.of(sample, _SIZE, _VIEWS, True), phase
        self.rig, self._fit, self._lines = rig, self._fit_of(rig), sample.middle()[0]

    def _fit_of(self, rig: Rig, trial: Trial | None = None) -> Fit:
        trial = trial or self._trial
        self._phase.advance()
        return trial.fit(trial.centred(rig), moving=True)

    @property
    def _is_settled(self) -> bool:
        explained = self._fit.misfit < _EXPLAINED or self._fit.is_mostly_noise
        return explained or len(self.rig.angles) < 2 * FEWEST_VIEWS

    def _winner(self, entries: list[Rival], share: float, freer: bool = True) -> Rival | None:
        fits = [self._fit_of(entry.rig) for entry in entries]
        best = min(range(len(fits)), key=lambda k: fits[k].rms, default=None)
        if best is None or not fits[best].beats(self._fit, share, freer):
            return None
        self.rig, self._fit = entries[best].rig, fits[best]
        return entries[best]

    def won_by_reversal(self) -> bool:
        entries = [rivals.reversed_turn(self.rig)]
        return bool(self._winner(entries, _BETTER) or self._by_opposites(entries, _AGREES))

    def _by_opposites(self, entries: list[Rival], share: float) -> Rival | None:
        """An offset detector measures too few rays twice for the trial's grid: compare those."""
        centred = self._trial.centred(self.rig)
        short, long = centred.reaches
        if centred.laminography or not (entries and centred.is_full_turn and short < long / 2):
            return None
        given, *others = (
            disagreement(self._lines, rig.angles, centred.axis, rig.focal_length)
            for rig in (self.rig, *(entry.rig for entry in entries))
        )
        if not min(others) < share * given:
            return None
        best = entries[int(np.argmin(others))]
        self.rig, self._fit = best.rig, self._fit_of(best.rig)
        return best

    def best_angles(self, order: np.ndarray, count: int, handed: bool) -> Rival | None:
        rig, before = self.rig, self._fit
        span = rivals.span_of(rig, order, count)
        if winner := self._steadying(order, count) or self._closing(order, count, span):
            if handed:
                self.won_by_reversal()
            return winner
        if self._is_settled:
            return None
        smooth = [r for r in rivals.orders(rig, order, count) if not self._trial.is_shuffled(r.rig)]
        winner = self._winner(smooth, _FAR_BETTER)
        winner = winner or self._best_span(rig, order, count, span)
        # Half a turn measures no ray twice, so it can explain away much of any error.
        freer = rig.is_full_turn and np.ptp(self.rig.angles) < 0.7 * np.ptp(rig.angles)
        if winner is None or not self._fit.beats(before, _FAR_BETTER * (0.6 if freer else 1)):
            self.rig, self._fit = rig, before
            return None
        if handed:
            self.won_by_reversal()
        return winner

    def _closing(self, order: np.ndarray, count: int, span: float) -> Rival | None:
        """The span that the scan's ends show, if it fits."""
        if self.rig.laminography or len(order) < 2 * FEWEST_VIEWS:
            return None
        lines = self._trial.smooth[np.argsort(order), 0].numpy()
        if (closed := closed_span(lines, span)) is None:
            return None
        return self._if_it_fits(rivals.spanning(self.rig, order, count, closed))

    def _steadying(self, order: np.ndarray, count: int) -> Rival | None:
        """An order in which the views need not be slid far, if this one needs that, and it fits."""

        def slides(rig: Rig) -> float:
            return float(np.std(self._trial.centred(rig).shifts))

        if (
            not self._trial.is_whole
            or len(order) < 2 * FEWEST_VIEWS
            or (far := slides(self.rig)) < 1
        ):
            return None
        best = min(rivals.orders(self.rig, order, count), key=lambda rival: slides(rival.rig))
        return self._if_it_fits(best) if slides(best.rig) < far / 3 else None

    def _if_it_fits(self, rival: Rival) -> Rival | None:
        turns = [rival.rig, *[rivals.reversed_turn(rival.rig).rig] * bool(self.rig.source_origin)]
        fits = [self._fit_of(rig) for rig in turns]
        if not any(fit.is_mostly_noise or fit.rms < self._fit.rms for fit in fits):
            return None
        self.rig, self._fit = rival.rig, fits[0]
        return rival

    def _best_span(self, rig: Rig, order: np.ndarray, count: int, span: float) -> Rival | None:
        """A usual span, unless one beside it fits far better still."""

        def over(degrees: float) -> Rival:
            return rivals.spanning(rig, order, count, degrees)

        usual = [each for each in (180, 360) if abs(each / span - 1) > 0.02]
        winner = self._winner([over(each) for each in usual], _BETTER)
        span = span if winner is None else rivals.span_of(winner.rig, order, count)
        if self._is_settled:
            return winner
        held = self.rig, self._fit
        beside = self._winner([over(span * factor) for factor in (0.94, 1.06)], 0.9)
        if beside is None:
            return winner
        wider = rivals.span_of(beside.rig, order, count) > span
        best = scipy.optimize.minimize_scalar(
            lambda factor: self._fit_of(over(span * factor).rig).rms,
            bounds=(1, 1.6) if wider else (0.6, 1),
            options={"xatol": 0.002, "maxiter": 10},
        )
        self.rig, self._fit = held
        return self._winner([over(round(span * best.x))], _FAR_BETTER) or winner

    def best_rays(self, sample: Block) -> Rival | None:
        rig, before = self.rig, self._fit
        fans = list(rivals.fans(rig))
        if (winner := self._by_opposites(fans, _WIDER)) or self._is_settled or rig.laminography:
            return winner
        winner = self._winner(fans, _WIDER, freer=not rig.is_full_turn)
        if rig.focal_length and not sample.scan.curved and 0.25 < rig.bins / rig.focal_length < 2:
            centred = self._trial.centred(rig)
            lines, weights = (v[:, None] for v in sample.middle())
            lines, padding = flattened(lines, centred)
            trial = Trial(
                lines, flattened(weights, centred, mode="nearest")[0], _SIZE, _VIEWS, True
            )
            flat = rig.but(bins=lines.shape[2], axis=centred.axis + padding)
            fit = self._fit_of(flat, trial)
            if fit.beats(before, _FAR_BETTER) and fit.beats(self._fit, 1):
                return Rival(rig, "on a curved detector", f"pass {named('curved', True)}")
        return winner

    def best_axis(self, sample: Block) -> Rival | None:
        rig, scan = self.rig, sample.scan
        axis = find_axis(sample.middle()[0], torch.from_numpy(rig.angles), rig.focal_length)
        if rig.laminography or axis is None or abs(axis - rig.axis) < 0.5:
            return None
        trial = Trial.of(sample, _SIZE, _VIEWS)  # Free stripes would take up the error.
        if not trial.fit(rig.but(axis=axis)).beats(trial.fit(rig), _BETTER):
            return None
        unbinned = round((axis - sample.padding + 0.5) * scan._binning - 0.5, 1)
        return Rival(rig, f"about bin {unbinned}", f"pass {named('axis', unbinned)}, or no axis")
