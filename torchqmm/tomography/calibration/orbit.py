"""Try the usual mistakes in a scan's geometry on a small copy of it."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.optimize
import torch

from ...naming import named
from ...progress import Phase
from ..scan import is_from_file, unbinned
from ..scan_geometry import ScanGeometry
from ..step import Block, Step
from . import candidates
from .angles import ordered_angles
from .axis import disagreement, find_axis
from .candidates import Candidate
from .closure import closed_span
from .coarse import FEWEST_VIEWS, CoarseReconstruction, Fit
from .curvature import flattened

Direction = Literal["auto", "given", "reversed"]
_SIZE, _VIEWS = 80, 100
_EXPLAINED = 0.008  # A misfit that leaves nothing to look for.
_BETTER, _FAR_BETTER = 0.8, 0.5  # Shares of the misfit that a candidate must get under.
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
        geometry = sample.geometry
        geometry = (
            geometry.but(angles=-geometry.angles) if self.direction == "reversed" else geometry
        )
        found: dict[str, Any] = {"notes": [], "warnings": [], "trusted": True}
        if self.check and CoarseReconstruction.is_possible(sample):
            with Phase("checking the geometry", _USUAL_FITS) as phase:
                geometry = self._checked(sample, _Contest(sample, geometry, phase), found)
        if not np.array_equal(geometry.angles, sample.geometry.angles):
            found["radians"] = geometry.angles.tolist()
        return found if "radians" in found or found["warnings"] else None

    def _checked(self, sample: Block, contest: "_Contest", found: dict[str, Any]) -> ScanGeometry:
        scan, given = sample.scan, contest.geometry
        handed = bool(given.source_origin or given.laminography)
        turned = handed and self.direction == "auto" and contest.won_by_reversal()
        dealt = contest.best_angles(sample.order, len(scan.projections), handed)
        if dealt is None:
            geometry = contest.geometry
        elif is_from_file(scan, "angles"):
            geometry, turned = contest.geometry, False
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
            doubt = Candidate(
                geometry, "while turning the other way", f"pass {named('direction', other)}"
            )
        if doubt is None and scan.axis is not None and not is_from_file(scan, "axis"):
            doubt = contest.best_axis(sample)
        if doubt is not None:
            found["warnings"].append(
                f"the views fit far better if taken {doubt.claim}: {doubt.remedy}"
            )
            found["trusted"] = False
        return geometry

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None:
            return
        block.notes += found["notes"]
        block.warnings += found["warnings"]
        block.facts.geometry_is_trusted = found["trusted"]
        if "radians" in found:
            angles, order = ordered_angles(np.array(found["radians"]), bool(block.geometry.pitch))
            block.geometry, block.order = block.geometry.but(angles=angles), block.order[order]
            block.sinogram, block.weights = block.sinogram[order], block.weights[order]


class _Contest:
    """The geometry that explains a trial best so far. Views may slide, so that an axis that is not
    known yet, and jitter, count against none."""

    def __init__(self, sample: Block, geometry: ScanGeometry, phase: Phase) -> None:
        self._trial, self._phase = CoarseReconstruction.of(sample, _SIZE, _VIEWS, True), phase
        self.geometry, self._fit, self._lines = geometry, self._fit_of(geometry), sample.middle()[0]

    def _fit_of(self, geometry: ScanGeometry, trial: CoarseReconstruction | None = None) -> Fit:
        trial = trial or self._trial
        self._phase.advance()
        return trial.fit(trial.centred(geometry), moving=True)

    @property
    def _is_settled(self) -> bool:
        explained = self._fit.misfit < _EXPLAINED or self._fit.is_mostly_noise
        return explained or len(self.geometry.angles) < 2 * FEWEST_VIEWS

    def _winner(
        self, entries: list[Candidate], share: float, freer: bool = True
    ) -> Candidate | None:
        fits = [self._fit_of(entry.geometry) for entry in entries]
        best = min(range(len(fits)), key=lambda k: fits[k].rms, default=None)
        if best is None or not fits[best].beats(self._fit, share, freer):
            return None
        self.geometry, self._fit = entries[best].geometry, fits[best]
        return entries[best]

    def won_by_reversal(self) -> bool:
        entries = [candidates.reversed_turn(self.geometry)]
        return bool(self._winner(entries, _BETTER) or self._by_opposites(entries, _AGREES))

    def _by_opposites(self, entries: list[Candidate], share: float) -> Candidate | None:
        """An offset detector measures too few rays twice for the trial's grid: compare those."""
        centred = self._trial.centred(self.geometry)
        short, long = centred.reaches
        if centred.laminography or not (entries and centred.is_full_turn and short < long / 2):
            return None
        given, *others = (
            disagreement(self._lines, geometry.angles, centred.axis, geometry.focal_length)
            for geometry in (self.geometry, *(entry.geometry for entry in entries))
        )
        if not min(others) < share * given:
            return None
        best = entries[int(np.argmin(others))]
        self.geometry, self._fit = best.geometry, self._fit_of(best.geometry)
        return best

    def best_angles(self, order: np.ndarray, count: int, handed: bool) -> Candidate | None:
        geometry, before = self.geometry, self._fit
        span = candidates.span_of(geometry, order, count)
        if winner := self._steadying(order, count) or self._closing(order, count, span):
            if handed:
                self.won_by_reversal()
            return winner
        if self._is_settled:
            return None
        smooth = [
            r
            for r in candidates.orders(geometry, order, count)
            if not self._trial.is_shuffled(r.geometry)
        ]
        winner = self._winner(smooth, _FAR_BETTER)
        winner = winner or self._best_span(geometry, order, count, span)
        # Half a turn measures no ray twice, so it can explain away much of any error.
        freer = geometry.is_full_turn and np.ptp(self.geometry.angles) < 0.7 * np.ptp(
            geometry.angles
        )
        if winner is None or not self._fit.beats(before, _FAR_BETTER * (0.6 if freer else 1)):
            self.geometry, self._fit = geometry, before
            return None
        if handed:
            self.won_by_reversal()
        return winner

    def _closing(self, order: np.ndarray, count: int, span: float) -> Candidate | None:
        """The span that the scan's ends show, if it fits."""
        if self.geometry.laminography or len(order) < 2 * FEWEST_VIEWS:
            return None
        lines = self._trial.smooth[np.argsort(order), 0].numpy()
        if (closed := closed_span(lines, span)) is None:
            return None
        return self._if_it_fits(candidates.spanning(self.geometry, order, count, closed))

    def _steadying(self, order: np.ndarray, count: int) -> Candidate | None:
        """An order in which the views need not be slid far, if this one needs that, and it fits."""

        def slides(geometry: ScanGeometry) -> float:
            return float(np.std(self._trial.centred(geometry).shifts))

        if (
            not self._trial.is_whole
            or len(order) < 2 * FEWEST_VIEWS
            or (far := slides(self.geometry)) < 1
        ):
            return None
        best = min(
            candidates.orders(self.geometry, order, count),
            key=lambda candidate: slides(candidate.geometry),
        )
        return self._if_it_fits(best) if slides(best.geometry) < far / 3 else None

    def _if_it_fits(self, candidate: Candidate) -> Candidate | None:
        turns = [
            candidate.geometry,
            *[candidates.reversed_turn(candidate.geometry).geometry]
            * bool(self.geometry.source_origin),
        ]
        fits = [self._fit_of(geometry) for geometry in turns]
        if not any(fit.is_mostly_noise or fit.rms < self._fit.rms for fit in fits):
            return None
        self.geometry, self._fit = candidate.geometry, fits[0]
        return candidate

    def _best_span(
        self, geometry: ScanGeometry, order: np.ndarray, count: int, span: float
    ) -> Candidate | None:
        """A usual span, unless one beside it fits far better still."""

        def over(degrees: float) -> Candidate:
            return candidates.spanning(geometry, order, count, degrees)

        usual = [each for each in (180, 360) if abs(each / span - 1) > 0.02]
        winner = self._winner([over(each) for each in usual], _BETTER)
        span = span if winner is None else candidates.span_of(winner.geometry, order, count)
        if self._is_settled:
            return winner
        held = self.geometry, self._fit
        beside = self._winner([over(span * factor) for factor in (0.94, 1.06)], 0.9)
        if beside is None:
            return winner
        wider = candidates.span_of(beside.geometry, order, count) > span
        best = scipy.optimize.minimize_scalar(
            lambda factor: self._fit_of(over(span * factor).geometry).rms,
            bounds=(1, 1.6) if wider else (0.6, 1),
            options={"xatol": 0.002, "maxiter": 10},
        )
        self.geometry, self._fit = held
        return self._winner([over(round(span * best.x))], _FAR_BETTER) or winner

    def best_rays(self, sample: Block) -> Candidate | None:
        geometry, before = self.geometry, self._fit
        fans = list(candidates.fans(geometry))
        if (
            (winner := self._by_opposites(fans, _WIDER))
            or self._is_settled
            or geometry.laminography
        ):
            return winner
        winner = self._winner(fans, _WIDER, freer=not geometry.is_full_turn)
        if (
            geometry.focal_length
            and not sample.scan.curved
            and 0.25 < geometry.bins / geometry.focal_length < 2
        ):
            centred = self._trial.centred(geometry)
            lines, weights = (v[:, None] for v in sample.middle())
            lines, padding = flattened(lines, centred)
            trial = CoarseReconstruction(
                lines, flattened(weights, centred, mode="nearest")[0], _SIZE, _VIEWS, True
            )
            flat = geometry.but(bins=lines.shape[2], axis=centred.axis + padding)
            fit = self._fit_of(flat, trial)
            if fit.beats(before, _FAR_BETTER) and fit.beats(self._fit, 1):
                return Candidate(geometry, "on a curved detector", f"pass {named('curved', True)}")
        return winner

    def best_axis(self, sample: Block) -> Candidate | None:
        geometry, scan = self.geometry, sample.scan
        axis = find_axis(
            sample.middle()[0], torch.from_numpy(geometry.angles), geometry.focal_length
        )
        if geometry.laminography or axis is None or abs(axis - geometry.axis) < 0.5:
            return None
        trial = CoarseReconstruction.of(
            sample, _SIZE, _VIEWS
        )  # Free stripes would take up the error.
        if not trial.fit(geometry.but(axis=axis)).beats(trial.fit(geometry), _BETTER):
            return None
        shown = round(unbinned(scan, axis - sample.padding), 1)
        return Candidate(geometry, f"about bin {shown}", f"pass {named('axis', shown)}, or no axis")
