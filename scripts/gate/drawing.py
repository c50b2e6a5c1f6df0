"""From a seed to an object, a scanner and a flaw."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from scripts.gate.flaws import FLAWS
from scripts.gate.objects import FAMILIES, Family
from scripts.gate.scanner import Frames, Scanner, section


@dataclass(frozen=True)
class Case:
    """A drawn scan. `zoom` is the object's width over the field's: above one it is interior."""

    seed: int
    family: str
    bodies: np.ndarray
    scanner: Scanner
    zoom: float
    centred: bool
    flaw: str

    def sound(self) -> Frames:
        return self.scanner.scan(self.bodies, self.seed)

    def flawed(self) -> Frames:
        flaw, random = FLAWS[self.flaw], np.random.default_rng([self.seed, 1])
        frames = flaw.in_scanner(self.scanner, random).scan(self.bodies, self.seed)
        return flaw.in_frames(frames, random)

    def __str__(self) -> str:
        scanner = self.scanner
        effects = "tube", "scatter", "source_blur", "detector_blur", "gain_error"
        return (
            f"{self.seed} {'centred ' * self.centred}{self.family}, zoom {self.zoom:.1f}, "
            f"{len(scanner.degrees)} views to {scanner.degrees[-1]:.0f}° of {scanner.rows} × "
            f"{scanner.bins}, {'fan' if scanner.source else 'parallel'}, "
            f"{scanner.photons:.0f} photons"
            + "".join(f", {name}" for name in effects if getattr(scanner, name))
        )


def draw(seed: int, families: dict[str, Family] = FAMILIES) -> Case:
    """The seeds take the families and the flaws in turn, so that a few of them cover all."""
    random = np.random.default_rng(seed)
    family, flaw = [*families][seed % len(families)], [*FLAWS][seed // 2 % len(FLAWS)]
    zoom = random.uniform(1.2, 4.5) if random.random() < 0.3 else random.uniform(0.55, 0.85)
    scanner = _scanner(random, FLAWS[flaw].needs, zoom)
    if family == "tube":  # The inside of a wide one would be empty.
        zoom = min(zoom, 1.5)
    radius = zoom * scanner.bins / 2
    while True:  # An error relative to the contrast means nothing if the field is uniform.
        bodies = np.array(families[family](random, radius, scanner.rows // 2))
        if not (centred := random.random() < 0.4):
            room = 0.2 * scanner.bins / 2 if zoom > 1 else 0.9 * scanner.bins / 2 - radius
            bodies[:, :2] += random.uniform(-0.7, 0.7, 2) * room * random.choice([0.1, 1, 1])
        if zoom < 1 or np.ptp(section(bodies, round(0.6 * scanner.bins))) > 0.01:
            break
    bodies[:, -2:] *= random.uniform(0.4, 2.2) / (2 * radius)
    return Case(seed, family, bodies, scanner, zoom, centred, flaw)


def _scanner(random: Generator, needs: tuple[str, ...], zoom: float) -> Scanner:
    def sometimes(chance: float, low: float, high: float) -> float:
        return (random.random() < chance) * random.uniform(low, high)

    tall = "rows" in needs or random.random() < 0.08
    bins = int(random.integers(64, 80) if tall else random.integers(96, 200))
    fan = "fan" in needs or random.random() < 0.45
    span = 360 if fan or random.random() < 0.3 else 180
    views = round(bins * random.uniform(0.5, 1.6))
    return Scanner(
        np.arange(views) * span / views,
        bins,
        (bins - 1) / 2 + random.uniform(-0.03, 0.03) * bins,
        rows=24 if tall else 1,
        source=random.uniform(1.5, 4) * bins * max(1, zoom / 2) if fan else None,
        photons=10 ** random.uniform(2.8, 4.8),
        tube=random.random() < 0.4,
        scatter=sometimes(0.2, 0.03, 0.25),
        source_blur=sometimes(0.3, 0.3, 0.8),
        detector_blur=sometimes(0.4, 0.3, 0.9),
        gain_error=sometimes(0.35, 0.002, 0.02),
        flats=int(random.choice([5, 20, 100])),
    )
