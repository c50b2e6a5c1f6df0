"""The flaws that a scan can have, each with the words by which a warning would name it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from scripts.gate.scanner import Frames, Scanner


@dataclass(frozen=True)
class Flaw:
    """One of the two functions makes the flaw: either in the scanner, or in what it wrote.

    Attributes:
        cause: A regular expression that a warning with the true cause matches.
        needs: What the scan must be for the flaw to be possible, as `drawing.draw` names it.
    """

    cause: str
    needs: tuple[str, ...] = ()
    in_scanner: Callable[[Scanner, Generator], Scanner] = lambda scanner, _: scanner
    in_frames: Callable[[Frames, Generator], Frames] = lambda frames, _: frames


def _either_way(random: Generator, low: float, high: float) -> float:
    return random.choice([-1, 1]) * random.uniform(low, high)


def _stating(frames: Frames, **options: object) -> Frames:
    return frames._replace(options=frames.options | options)


def _other_span(frames: Frames, random: Generator) -> int:
    span = frames.degrees[1] * len(frames.degrees)
    return round(random.choice([540 - span, 540 - span, span * 0.9, span * 1.1]))


def span_in_file(frames: Frames, random: Generator) -> Frames:
    span = _other_span(frames, random)
    return frames._replace(degrees=np.linspace(0, span, len(frames.degrees), endpoint=False))


def span_stated(frames: Frames, random: Generator) -> Frames:
    return _stating(frames, angles=f"0:{_other_span(frames, random)}")


def reversed_rotation(frames: Frames, random: Generator) -> Frames:
    return frames._replace(degrees=-frames.degrees)


def out_of_order(frames: Frames, random: Generator) -> Frames:
    count = len(frames.degrees)
    alphabetical = np.array(sorted(range(1, count + 1), key=str)) - 1
    orders = alphabetical, np.r_[0:count:2, 1:count:2], random.permutation(count)
    return frames._replace(views=frames.views[orders[random.integers(3)]])


def axis_stated(scanner: Scanner, random: Generator) -> Scanner:
    return replace(scanner, stated={"axis": scanner.axis + _either_way(random, 1.5, 8)})


def distances_stated(frames: Frames, random: Generator) -> Frames:
    source = frames.options["source_origin"] * random.choice([2.5, 4])
    return _stating(frames, source_origin=source, source_detector=2 * source)


def tilted_axis(scanner: Scanner, random: Generator) -> Scanner:
    return replace(scanner, tilt=np.radians(_either_way(random, 1, 5)))


def _shifted(scanner: Scanner, shifts: np.ndarray) -> Scanner:
    """Shift the views, leaving out the part that would only move the object."""
    t = np.radians(scanner.degrees)
    waves = np.stack([np.ones_like(t), np.cos(t), np.sin(t)], 1)
    return replace(scanner, shifts=shifts - waves @ np.linalg.lstsq(waves, shifts, rcond=None)[0])


def jitter(scanner: Scanner, random: Generator) -> Scanner:
    return _shifted(scanner, random.normal(0, random.uniform(0.4, 2.5), len(scanner.degrees)))


def drift(scanner: Scanner, random: Generator) -> Scanner:
    walk = random.normal(size=len(scanner.degrees)).cumsum()
    return _shifted(scanner, walk / walk.std() * random.uniform(1, 4))


def shrinking(scanner: Scanner, random: Generator) -> Scanner:
    change = random.uniform(0.015, 0.04)
    return replace(scanner, growth=np.linspace(1 + change, 1 - change, len(scanner.degrees)))


def other_dose(scanner: Scanner, random: Generator) -> Scanner:
    return replace(scanner, dose=np.exp(_either_way(random, 0.1, 0.6)))


def unsteady_beam(scanner: Scanner, random: Generator) -> Scanner:
    fading = np.linspace(1, random.uniform(0.7, 1), len(scanner.degrees))
    return replace(scanner, dose=fading * random.normal(1, random.uniform(0, 0.04), len(fading)))


def shaded_views(scanner: Scanner, random: Generator) -> Scanner:
    dose, count = np.ones(len(scanner.degrees)), random.integers(2, 9)
    first = random.integers(len(dose) - count)
    dose[first : first + count] = 10 ** random.uniform(-3, -1)
    return replace(scanner, dose=dose)


def stray_field(frames: Frames, random: Generator) -> Frames:
    """One dark was taken with the beam on; or one flat with it off, or with the object in it."""
    flats, darks, kind = frames.flats.copy(), frames.darks.copy(), random.integers(3)
    (darks if kind == 0 else flats)[0] = (flats[0], darks[0], frames.views[0])[kind]
    return frames._replace(flats=flats, darks=darks)


def module_gap(frames: Frames, random: Generator) -> Frames:
    gain, bins = 3e4 / frames.flats.max(), frames.views.shape[2]
    views, flats, darks = ((gain * each).round().astype("u2") for each in frames[:3])
    first = round(bins / 2 + _either_way(random, 0.1, 0.4) * bins)
    gap = slice(first, first + random.integers(2, 6))
    views[..., gap] = flats[..., gap] = 65535
    return frames._replace(views=views, flats=flats, darks=darks)


def saturated_air(frames: Frames, random: Generator) -> Frames:
    gain = 65535 * random.uniform(1.15, 1.8) / np.median(frames.flats)
    views, flats, darks = ((gain * each).clip(0, 65535).astype("u2") for each in frames[:3])
    return frames._replace(views=views, flats=flats, darks=darks)


def shaded_ends(frames: Frames, random: Generator) -> Frames:
    """Slits cover some bins at each end, in the flats as in the views."""
    views, flats, bins = frames.views.copy(), frames.flats.copy(), frames.views.shape[2]
    ends = np.r_[: random.integers(2, bins // 16), -random.integers(2, bins // 16) : 0]
    for each in (views, flats):
        each[..., ends] = random.normal(frames.darks.mean() + 2, 3, each[..., ends].shape)
    return frames._replace(views=views, flats=flats)


def zingers(frames: Frames, random: Generator) -> Frames:
    hit = random.random(frames.views.shape) < 0.003
    return frames._replace(views=np.where(hit, 2 * frames.flats.max(), frames.views))


_ANGLES, _MOTION = "angles|order", "moved|motion|displaced|shr[au]nk"
FLAWS = {
    "a wrong span in the file": Flaw(_ANGLES, in_frames=span_in_file),
    "a wrong span, stated": Flaw(_ANGLES, in_frames=span_stated),
    "reversed rotation": Flaw("other way", ("fan",), in_frames=reversed_rotation),
    "views out of order": Flaw(_ANGLES, in_frames=out_of_order),
    "a wrong axis, stated": Flaw("axis", in_scanner=axis_stated),
    "wrong distances": Flaw("fan|distances", ("fan",), in_frames=distances_stated),
    "a tilted axis": Flaw("tilt", ("rows",), in_scanner=tilted_axis),
    "jitter": Flaw(_MOTION, in_scanner=jitter),
    "drift": Flaw(_MOTION, in_scanner=drift),
    "a shrinking sample": Flaw(_MOTION, in_scanner=shrinking),
    "flats at another dose": Flaw("flat|dose", in_scanner=other_dose),
    "an unsteady beam": Flaw("flat|dose", in_scanner=unsteady_beam),
    "shaded views": Flaw("shaded|dark|blank", in_scanner=shaded_views),
    "a stray flat or dark": Flaw("flat|dark", in_frames=stray_field),
    "a module gap": Flaw("gap|largest", in_frames=module_gap),
    "saturated air": Flaw("satur", in_frames=saturated_air),
    "shaded ends": Flaw("shaded|no beam", in_frames=shaded_ends),
    "zingers": Flaw("zinger", in_frames=zingers),
}
