"""Try the usual mistakes in a scan's geometry on a coarse reconstruction."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.optimize

from ...naming import named
from ...progress import Phase
from ..options import option
from ..scan import is_from_file, unbinned
from ..scan_geometry import ScanGeometry
from ..step import Block, Step
from . import candidates
from .angles import ordered_angles
from .axis import is_axis_stated
from .candidates import Candidate
from .centre import axis_of_block
from .closure import closed_span, confirms
from .coarse import FEWEST_VIEWS, CoarseReconstruction, Fit
from .curvature import flattened
from .opposites import Opposites
from .sense import blur_of_wrong_sense, favoured_climb, favoured_sense
from .turns import repeats_as_stated

_EXPLAINED = 0.008  # A misfit this small leaves nothing to look for.
_BETTER, _FAR_BETTER = 0.8, 0.5  # A candidate must get under such a share of the best misfit.
_BETTER_FAN = 0.65  # The share for another fan, whose width is only a rough guess.
_AGREES = 0.8  # The share of their disagreement that opposite rays must get under.
_OVERLAPPING = 1.3 * math.pi  # A scan of so many radians measures enough rays twice.
_USUAL_FITS = 6  # The progress bar expects so many.


@dataclass(frozen=True)
class Orbit(Step):
    """Keep the geometry unless a candidate explains the views far better. The method is our own.

    Angles from a file are mended. Of what the user stated, only the sense of rotation is mended,
    since scanners count it either way; the rest gets a warning. The sense starts from the format's
    convention, if it has one.
    """

    direction: Literal["auto", "given", "reversed"] = option(
        "auto",
        "the sense of the angles, given or reversed; default: the format's, or what fits",
        "NAME",
        table="geometry",
    )
    check: bool = option(True, "whether to test the angles, axis and distances against the views")
    shared = finds_geometry = True

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        geometry = sample.geometry
        found: dict[str, Any] = {"notes": [], "warnings": [], "trusted": True}
        if self.direction == "reversed":
            geometry = geometry.but(angles=-geometry.angles)
        elif self.direction == "auto" and sample.scan.sense == -1:
            geometry = geometry.but(angles=-geometry.angles)
            found["notes"].append(
                "this format counts its angles the other way, so they are negated; "
                f"{named('direction', 'given')} turns that off"
            )
        if geometry.pitch and is_from_file(sample.scan, "pitch"):
            found["pitch"] = _signed_pitch(sample, geometry, found["warnings"])
        if self.check and CoarseReconstruction.is_possible(sample):
            with Phase("checking the geometry", _USUAL_FITS) as phase:
                geometry, doubt = self._checked(sample, _Search(sample, geometry, phase), found)
            if doubt is not None:
                found["warnings"].append(
                    f"the views fit far better if taken {doubt.claim}: {doubt.remedy}"
                )
                found["trusted"] = False
        if not np.array_equal(geometry.angles, sample.geometry.angles):
            found["radians"] = geometry.angles.tolist()
        is_news = {"radians", "pitch"} & found.keys() or found["warnings"] or found["notes"]
        return found if is_news else None

    def _checked(
        self, sample: Block, search: "_Search", found: dict[str, Any]
    ) -> tuple[ScanGeometry, Candidate | None]:
        """The geometry to use, and any better one that only the user may choose.

        What is mended is said in the notes and warnings of `found`.
        """
        given = search.best
        turned = self.direction == "auto" and search.try_reversal()
        is_convention = self.direction == "auto" and sample.scan.sense is not None
        # Some geometry would hide a part of a change in size, which `Consistency` names.
        is_rigid = not search.opposites.growth(given)
        if is_rigid and (reordered := search.try_angles()) is not None:
            if not is_from_file(sample.scan, "angles"):
                return given, reordered
            found["warnings"].append(
                f"the file's angles do not fit, so the views count as taken {reordered.claim}; "
                f"{named('check', False)} keeps the file's"
            )
        elif turned and is_convention:
            kept = named("direction", "given" if sample.scan.sense == 1 else "reversed")
            found["warnings"].append(
                "the views turn against this format's convention, and their own sense is used. If "
                f"the pictures were flipped, so is the volume: {named('mirrored')} mends that, "
                f"and {kept} keeps the convention"
            )
        elif turned:
            found["notes"].append(
                f"the views turn the other way, so their angles are negated; "
                f"{named('direction', 'given')} turns that off"
            )
        elif self.direction == "auto" and given.source_origin and not search.is_sense_shown:
            # Only where it would blur the image is the doubt worth a warning.
            matters = is_convention and blur_of_wrong_sense(given) > 1
            own = "format's convention" if is_convention else "sense of the angles"
            other = "given" if sample.scan.sense == -1 else "reversed"
            found["warnings" if matters else "notes"].append(
                f"the views do not show which way they turn, so the {own} is kept; if the rim is "
                f"blurred, try {named('direction', other)}"
            )
        mended, doubt = search.best, None
        if self.direction != "auto" and search.try_reversal():
            other = "given" if self.direction == "reversed" else "reversed"
            doubt = candidates.reversed_turn(mended, other)
        if doubt is None and is_rigid:
            doubt = search.try_rays()
        if doubt is None and is_axis_stated(sample.scan):
            doubt = search.try_axis()
        return mended, doubt

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None:
            return
        block.notes += found["notes"]
        block.warnings += found["warnings"]
        block.facts.geometry_is_trusted = found["trusted"]
        geometry = block.geometry.but(pitch=found.get("pitch", block.geometry.pitch))
        if "radians" in found:
            angles, order = ordered_angles(np.array(found["radians"]), bool(geometry.pitch))
            shifts = geometry.shifts[order] if isinstance(geometry.shifts, np.ndarray) else 0.0
            geometry, block.order = geometry.but(angles=angles, shifts=shifts), block.order[order]
            block.sinogram, block.weights = block.sinogram[order], block.weights[order]
        block.geometry = geometry


def _signed_pitch(sample: Block, geometry: ScanGeometry, warnings: list[str]) -> float:
    """A file's pitch, with the sign that the views show. No format's own sign is known."""
    if not (sign := favoured_climb(sample, geometry)):
        warnings.append(
            "the views do not show which way the helix climbs: if the image is blurred, try "
            f"{named('pitch', -geometry.pitch)}"
        )
    return geometry.pitch * (sign or 1)


class _Search:
    """Holds the `best` geometry so far. Each `try_` method returns a better one, if it finds any.

    The views may slide in every fit, so that jitter and an unknown axis count against no candidate.

    Attributes:
        is_sense_shown: Whether `try_reversal` has found evidence for either sense.
    """

    def __init__(self, sample: Block, geometry: ScanGeometry, phase: Phase) -> None:
        self._sample, self._phase = sample, phase
        self._views = sample.order, len(sample.scan.projections)
        self._coarse, self.opposites = (
            CoarseReconstruction.of(sample, striped=True),
            Opposites(sample),
        )
        self.best, self._fit, self.is_sense_shown = geometry, self._fit_of(geometry), False

    def try_reversal(self) -> bool:
        """Turn the other way. Parallel rays would only give the mirror image, and fit as well."""
        if not (self.best.source_origin or self.best.laminography):
            return False
        given, other = self._fit, candidates.reversed_turn(self.best)
        if not (verdict := favoured_sense(self._sample, self.best)):
            if self._by_opposite_rays([other], _AGREES) or self._by_fit([other], _BETTER):
                verdict = -1
            elif self._sample.scan.sense and given.beats(self._fit_of(other.geometry), _BETTER):
                verdict = 1
        elif verdict < 0:
            self.best, self._fit = other.geometry, self._fit_of(other.geometry)
        self.is_sense_shown = verdict != 0
        return verdict < 0

    def try_angles(self) -> Candidate | None:
        """Take the views in another order, or over another span."""
        if repeats_as_stated(self._sample, self.best.angles):
            return None
        span = candidates.span_of(self.best, *self._views)
        whole_turn = [candidates.spanning(self.best, *self._views, 360)] * (abs(span - 360) > 4)
        winner = (
            self._steadier_order()
            or self._closing_span(span)
            or self._by_opposite_rays(whole_turn, _FAR_BETTER)
            or self._fitted_angles(span)
        )
        if winner is not None:
            self.try_reversal()
        return winner

    def try_rays(self) -> Candidate | None:
        """Take a wider or a narrower fan, or a curved detector."""
        geometry, before = self.best, self._fit
        fans = list(candidates.fans(geometry))
        winner = self._by_opposite_rays(fans, _BETTER_FAN)
        if winner or self._is_settled or geometry.laminography:
            return winner
        winner = self._by_fit(fans, _BETTER_FAN, freer=not geometry.is_full_turn)
        focal = geometry.focal_length
        # In a narrow fan an arc is as good as flat, and a very wide one cannot be flattened.
        may_be_curved = self._coarse.is_whole and not self._sample.scan.curved
        if may_be_curved and focal and 0.25 < geometry.bins / focal < 2:
            centred = self._coarse.centred(geometry)
            lines, weights = (data[:, None] for data in self._sample.middle())
            lines, padding = flattened(lines, centred)
            weights = flattened(weights, centred, mode="nearest")[0]
            flat = geometry.but(bins=lines.shape[2], axis=centred.axis + padding)
            fit = self._fit_of(flat, CoarseReconstruction(lines, weights, striped=True))
            if fit.beats(before, _FAR_BETTER) and fit.beats(self._fit, 1):
                return Candidate(geometry, "on a curved detector", f"pass {named('curved', True)}")
        return winner

    def try_axis(self) -> Candidate | None:
        """Take the axis that the views show in place of the stated one."""
        geometry = self.best
        found = axis_of_block(self._sample, geometry)
        if geometry.laminography or not found or abs(found.bin - geometry.axis) < 0.5 + found.error:
            return None
        moved = geometry.but(axis=found.bin)
        given, other = (self.opposites.compare(each, True) for each in (geometry, moved))
        if not (given and other and other.difference < _FAR_BETTER * given.difference):
            coarse = CoarseReconstruction.of(self._sample)  # Free stripes would absorb the error.
            if not (coarse.is_whole and coarse.fit(moved).beats(coarse.fit(geometry), _BETTER)):
                return None
        shown = round(unbinned(self._sample.scan, moved.measured_axis), 1)
        return Candidate(moved, f"about bin {shown}", f"pass {named('axis', shown)}, or no axis")

    @property
    def _has_few_views(self) -> bool:
        return len(self.best.angles) < 2 * FEWEST_VIEWS

    @property
    def _is_settled(self) -> bool:
        """Whether no other geometry could be shown to fit better."""
        return self._fit.misfit < _EXPLAINED or self._fit.is_mostly_noise or self._has_few_views

    def _fit_of(self, geometry: ScanGeometry, coarse: CoarseReconstruction | None = None) -> Fit:
        coarse = coarse or self._coarse
        self._phase.advance()
        return coarse.fit(coarse.centred(geometry), moving=True)

    def _by_fit(
        self, others: list[Candidate], share: float, freer: bool = True
    ) -> Candidate | None:
        """Adopt the candidate that fits best, if it gets under that share of the misfit."""
        others = [other for other in others if self._may_replace(other.geometry)]
        fits = [self._fit_of(other.geometry) for other in others]
        best = min(range(len(fits)), key=lambda k: fits[k].rms, default=None)
        if best is None or not fits[best].beats(self._fit, share, freer):
            return None
        self.best, self._fit = others[best].geometry, fits[best]
        return others[best]

    def _by_opposite_rays(self, others: list[Candidate], share: float) -> Candidate | None:
        """Adopt the candidate whose opposite rays differ by under that share of the best one's.

        They tell what a fit cannot if the object is not all in view, or the detector is offset.
        """
        if not others or np.ptp(self.best.angles) < _OVERLAPPING:
            return None
        axis = self._coarse.centred(self.best).axis
        given, *rest = (
            compared.difference if (compared := self.opposites.compare(each)) else math.inf
            for each in (g.but(axis=axis) for g in (self.best, *(c.geometry for c in others)))
        )
        if not (_EXPLAINED**2 < given < math.inf and min(rest) < share * given):
            return None
        winner = others[int(np.argmin(rest))]
        self.best, self._fit = winner.geometry, self._fit_of(winner.geometry)
        return winner

    def _may_replace(self, other: ScanGeometry) -> bool:
        """Whether a better fit would be evidence for that geometry.

        No image explains an object that is wider than it, and a wrong geometry may hide more of
        that. So the best one must then be faulted by the views alone, and the other must not.
        """
        if self._coarse.is_whole or other.laminography:
            return True
        if self._coarse.is_shuffled(self.best):
            return not self._coarse.is_shuffled(other)
        if (given := self.opposites.compare(self._coarse.centred(self.best))) is None:
            return False
        if given.contradiction < _EXPLAINED:
            return False
        mended = self.opposites.compare(self._coarse.centred(other))
        return mended is not None and mended.contradiction < _FAR_BETTER * given.contradiction

    def _unless_worse(self, candidate: Candidate) -> Candidate | None:
        """Adopt a candidate for which there is other evidence, if it fits in either direction."""
        ways = [candidate.geometry]
        if self.best.source_origin:
            ways.append(candidates.reversed_turn(candidate.geometry).geometry)
        if not any(map(self._may_replace, ways)):
            return None
        fits = [self._fit_of(way) for way in ways]
        is_better = any(fit.is_mostly_noise or fit.rms < self._fit.rms for fit in fits)
        if self._coarse.is_whole and not is_better:
            return None
        self.best, self._fit = candidate.geometry, fits[0]
        return candidate

    def _steadier_order(self) -> Candidate | None:
        """If the centre of mass jumps about, adopt an order of the views in which it does not."""

        def jumps(geometry: ScanGeometry) -> float:
            return float(np.std(self._coarse.centred(geometry).shifts))

        if not self._coarse.is_whole or self._has_few_views or (given := jumps(self.best)) < 1:
            return None
        best = min(candidates.orders(self.best, *self._views), key=lambda c: jumps(c.geometry))
        return self._unless_worse(best) if jumps(best.geometry) < given / 3 else None

    def _closing_span(self, span: float) -> Candidate | None:
        """Adopt the span that the scan's first and last views show."""
        if self.best.laminography or self._has_few_views or self.opposites.in_time is None:
            return None
        if (closed := closed_span(self.opposites.in_time, span)) is None:
            return None
        if candidates.closes_after(self.best, self._views[0], closed):
            return None
        return self._unless_worse(candidates.spanning(self.best, *self._views, closed))

    def _fitted_angles(self, span: float) -> Candidate | None:
        """Adopt an order or a span on the evidence of the fit alone, which must then be strong."""
        if self._is_settled:
            return None
        given, before = self.best, self._fit
        orders = candidates.orders(given, *self._views)
        # Where neighbours are already alike, another order can only fit by chance.
        is_shuffled = self._coarse.is_shuffled
        smooth = [each for each in orders if is_shuffled(given) and not is_shuffled(each.geometry)]
        winner = self._by_fit(smooth, _FAR_BETTER)
        in_time = self.opposites.in_time
        if winner is None and (in_time is None or not confirms(in_time, span)):
            winner = self._fitted_span(span)
        # A shorter span measures fewer rays twice, so it can explain away much of any error.
        freer = np.ptp(self.best.angles) < 0.85 * np.ptp(given.angles)
        if winner is None or not self._fit.beats(before, _FAR_BETTER * (0.6 if freer else 1)):
            self.best, self._fit = given, before
            return None
        return winner

    def _fitted_span(self, span: float) -> Candidate | None:
        """Adopt a half or a whole turn, unless a search beside it finds a far better span."""
        given = self.best

        def over(degrees: float) -> Candidate:
            return candidates.spanning(given, *self._views, degrees)

        usual = [each for each in (180, 360) if abs(each / span - 1) > 0.02]
        winner = self._by_fit([over(each) for each in usual], _BETTER)
        span = span if winner is None else candidates.span_of(winner.geometry, *self._views)
        if self._is_settled:
            return winner
        held = self.best, self._fit
        beside = self._by_fit([over(span * factor) for factor in (0.94, 1.06)], 0.9)
        if beside is None:
            return winner
        wider = candidates.span_of(beside.geometry, *self._views) > span
        best = scipy.optimize.minimize_scalar(
            lambda factor: self._fit_of(over(span * factor).geometry).rms,
            bounds=(1, 1.6) if wider else (0.6, 1),
            options={"xatol": 0.002, "maxiter": 10},
        )
        self.best, self._fit = held
        return self._by_fit([over(round(span * best.x))], _FAR_BETTER) or winner
