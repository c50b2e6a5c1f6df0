"""Seeded scans with faults: is any image wrong without a warning, and does any sound one warn?

    python -m scripts.reproductions.faulty_scans --first 0 --count 200

Each seed draws an object, a scanner and a dose, and is reconstructed twice: sound, and with one or
two faults. Line integrals are exact chords, so no projector has a part in them. An image is wrong
if its error exceeds 1.5 times that of the sound scan by 0.02.
"""

import argparse
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

import torchqmm as tq


@dataclass
class Setup:
    """A simulated scan. Lengths are in bins at the axis.

    Attributes:
        shapes: Rows of x, y, radius and attenuation, each a rod along the axis.
        degrees: The angles at which the views are taken.
        filed: The angles that the file holds.
        source: The source's distance from the axis; `None` for parallel rays.
        dose: The dose of each view, divided by that of the flats.
        options: What the user states.
    """

    shapes: np.ndarray
    degrees: np.ndarray
    bins: int
    axis: float
    filed: np.ndarray | None = None
    rows: int = 1
    source: float | None = None
    photons: float = 2e4
    gains: float = 0.0
    shifts: np.ndarray | float = 0.0
    tilt: float = 0.0
    curved: bool = False
    dose: np.ndarray | float = 1.0
    options: dict[str, Any] = field(default_factory=dict)

    def integrals(self) -> np.ndarray:
        across = np.arange(self.bins)[:, None] - self.axis + np.linspace(-0.375, 0.375, 4)
        up = (np.arange(self.rows) - (self.rows - 1) / 2)[:, None, None]
        u = across * np.cos(self.tilt) - up * np.sin(self.tilt)
        u = u - np.reshape(self.shifts, (-1, 1, 1, 1))
        t, stretch = np.radians(self.degrees)[:, None, None, None], 1.0
        if self.source:
            slant = u / self.source if self.curved else np.arctan(u / self.source)
            stretch = np.hypot(1, up * np.cos(slant) / self.source)
            u, t = self.source * np.sin(slant), t - slant
        cos, sin, total = np.cos(t), np.sin(t), 0
        for x, y, radius, mu in self.shapes:
            total += 2 * mu * np.sqrt((radius**2 - (u - x * cos - y * sin) ** 2).clip(0))
        return np.mean(total * stretch, -1)

    def write(self, path: Path, seed: int = 0) -> dict[str, Any]:
        """Write the scan as Data Exchange, and return the options that go with it."""
        random, shape = np.random.default_rng(seed), (self.rows, self.bins)
        beam = self.photons * random.normal(1, 0.03, shape)
        seen = beam * random.normal(1, self.gains, shape) * np.reshape(self.dose, (-1, 1, 1))
        with h5py.File(path, "w") as file:
            file["exchange/data"] = random.poisson(seen * np.exp(-self.integrals())).astype("f4")
            file["exchange/data_white"] = random.poisson(beam, (20, *shape)).astype("f4")
            file["exchange/theta"] = self.degrees if self.filed is None else self.filed
        if self.source is None:
            return self.options
        fan = {"bin_size": 2.0, "source_origin": self.source, "source_detector": 2 * self.source}
        return fan | self.options

    def error(self, image: torch.Tensor) -> float:
        """The relative error in the inscribed circle of a slice near the top, either way up."""
        slices = image.reshape(-1, *image.shape[-2:])
        x, side = slices[len(slices) // 5].numpy(), image.shape[-1]
        fine = (np.arange(4 * side) - (4 * side - 1) / 2) / 4
        truth = sum(m * (np.hypot(fine - a, fine[:, None] + b) < r) for a, b, r, m in self.shapes)
        truth = truth.reshape(side, 4, side, 4).mean((1, 3))
        inside = np.hypot(*np.indices(x.shape) - (side - 1) / 2) < side / 2
        errors = [(np.rot90(v, k) - truth)[inside] for v in (x, x.T) for k in range(4)]
        return float(min(map(np.linalg.norm, errors)) / np.linalg.norm(truth[inside]))


def rods(random: np.random.Generator, radius: float) -> np.ndarray:
    """A body with pores and grains that do not touch; or, one time in four, loose grains."""
    body, found = random.random() < 0.75, []
    for _ in range(random.integers(12, 60)):
        size, turn = random.uniform(0.04, 0.25), random.uniform(0, 2 * np.pi)
        x, y = (0.97 - size) * random.random() ** 0.5 * np.array([np.cos(turn), np.sin(turn)])
        if all(np.hypot(x - a, y - b) > size + r for a, b, r, _ in found):
            found.append((x, y, size, random.choice([-1, -0.4, 0.4, 1.5] if body else [1, 2, 3])))
    shapes, free = np.array([(0, 0, 1, 1)] * body + found), random.uniform(0.7, 0.95)
    shapes *= [*[radius * free] * 3, random.uniform(0.2, 1.2) / radius]
    shapes[:, :2] += random.uniform(-0.7, 0.7, 2) * (1 - free) * radius
    return shapes


def sound(random: np.random.Generator, needs: set[str]) -> Setup:
    tall = "rows" in needs or random.random() < 0.1
    bins = int(random.integers(64, 96) if tall else random.integers(96, 256))
    fan = "fan" in needs or ("parallel" not in needs and random.random() < 0.4)
    span = 360 if fan or "full" in needs or random.random() < 0.3 else 180
    views, axis = int(random.integers(90, 300)), (bins - 1) / 2 + random.uniform(-0.04, 0.04) * bins
    return Setup(
        rods(random, 0.42 * bins),
        np.arange(views) * span / views,
        bins,
        axis,
        rows=32 if tall else 1,
        source=random.uniform(1, 4) * bins if fan else None,
        photons=10 ** random.uniform(2.8, 4.7),
        gains=random.choice([0, 0, 0.005]),
    )


Fault = Callable[[Setup, np.random.Generator], Setup]
FAULTS: dict[str, tuple[Fault, set[str]]] = {}


def fault(*needs: str) -> Callable[[Fault], Fault]:
    def register(spoil: Fault) -> Fault:
        FAULTS[spoil.__name__.replace("_", " ")] = spoil, set(needs)
        return spoil

    return register


def _other_span(setup: Setup, random: np.random.Generator) -> float:
    span = setup.degrees[1] * len(setup.degrees)
    return round(random.choice([540 - span, 540 - span, span * 0.9, span * 1.1]))


@fault("angles")
def wrong_span_in_the_file(setup: Setup, random: np.random.Generator) -> Setup:
    filed = np.linspace(0, _other_span(setup, random), len(setup.degrees), endpoint=False)
    return replace(setup, filed=filed)


@fault("angles")
def wrong_span_stated(setup: Setup, random: np.random.Generator) -> Setup:
    return replace(setup, options=setup.options | {"angles": f"0:{_other_span(setup, random)}"})


@fault("angles", "fan")
def reversed_rotation(setup: Setup, random: np.random.Generator) -> Setup:
    return replace(setup, degrees=-setup.degrees, filed=setup.degrees)


@fault("angles")
def views_out_of_order(setup: Setup, random: np.random.Generator) -> Setup:
    count = len(setup.degrees)
    orders = [
        np.array(sorted(range(1, count + 1), key=str)) - 1,
        np.r_[0:count:2, 1:count:2],
        random.permutation(count),
    ]
    return replace(setup, degrees=setup.degrees[orders[random.integers(3)]], filed=setup.degrees)


@fault("axis")
def wrong_axis_stated(setup: Setup, random: np.random.Generator) -> Setup:
    axis = setup.axis + random.choice([-1, 1]) * random.uniform(1.5, 8)
    return replace(setup, options=setup.options | {"axis": axis})


@fault("axis", "shifts", "full")
def axis_near_the_edge(setup: Setup, random: np.random.Generator) -> Setup:
    short = random.uniform(0.1, 0.3) * setup.bins / 2
    bins = round(setup.bins / 2 + short)
    return replace(setup, bins=bins, axis=random.choice([short, bins - 1 - short]))


@fault("parallel", "rows")
def tilted_axis(setup: Setup, random: np.random.Generator) -> Setup:
    return replace(setup, tilt=np.radians(random.choice([-1, 1]) * random.uniform(1, 5)))


def _shifted(setup: Setup, shifts: np.ndarray) -> Setup:
    """Shift the views, leaving out the part that would only move the object."""
    t = np.radians(setup.degrees)
    waves = np.stack([np.ones_like(t), np.cos(t), np.sin(t)], 1)
    return replace(setup, shifts=shifts - waves @ np.linalg.lstsq(waves, shifts, rcond=None)[0])


@fault("shifts")
def jitter(setup: Setup, random: np.random.Generator) -> Setup:
    return _shifted(setup, random.normal(0, random.uniform(0.4, 2.5), len(setup.degrees)))


@fault("shifts")
def drift(setup: Setup, random: np.random.Generator) -> Setup:
    walk = random.normal(size=len(setup.degrees)).cumsum()
    return _shifted(setup, walk / walk.std() * random.uniform(1, 4))


@fault("dose")
def flats_at_another_dose(setup: Setup, random: np.random.Generator) -> Setup:
    return replace(setup, dose=random.choice([random.uniform(0.5, 0.9), random.uniform(1.1, 1.6)]))


@fault("dose")
def unsteady_beam(setup: Setup, random: np.random.Generator) -> Setup:
    count = len(setup.degrees)
    fading = np.linspace(1, random.uniform(0.7, 1), count)
    return replace(setup, dose=fading * random.normal(1, random.uniform(0, 0.04), count))


@fault("fan", "rays")
def curved_detector(setup: Setup, random: np.random.Generator) -> Setup:
    return replace(setup, curved=True, options=setup.options | {"curved": True})


@fault("fan", "rays")
def wrong_distances(setup: Setup, random: np.random.Generator) -> Setup:
    assert setup.source
    source = setup.source * random.choice([2.5, 4])
    stated = {"source_origin": source, "source_detector": 2 * source}
    return replace(setup, options=setup.options | random.choice([stated, dict.fromkeys(stated)]))


def draw(seed: int) -> tuple[Setup, Setup, list[str]]:
    """Draw a sound scan, the same scan with faults, and the faults' names."""
    random = np.random.default_rng(seed)
    names = [str(name) for name in random.choice(list(FAULTS), 2, replace=False)]
    first, second = (FAULTS[name][1] for name in names)
    clash = first & second - {"fan", "full"} or {"fan", "parallel"} <= first | second
    names = names[: 1 if clash or random.random() < 0.7 else 2]
    faulty = setup = sound(random, set().union(*(FAULTS[name][1] for name in names)))
    for name in sorted(names, key=list(FAULTS).index):
        faulty = FAULTS[name][0](faulty, random)
    return setup, faulty, names


def reconstructed(setup: Setup) -> tuple[float, list[str]]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = Path(folder, "scan.h5")
        result = tq.ct.reconstruct(path, **setup.write(path))
    return setup.error(result.x * result.pixel_size), result.warnings


def judge(seed: int) -> tuple[str, str, bool]:
    """The faults, what came of them, and whether the sound scan got a warning."""
    torch.set_num_threads(1)
    setup, faulty, names = draw(seed)
    (usual, alarms), (error, doubts) = reconstructed(setup), reconstructed(faulty)
    outcome = "right" if error <= 1.5 * usual + 0.02 else "warned" if doubts else "silently wrong"
    label = " and ".join(names)
    print(f"{seed}: {label}: {outcome}, {error:.3f} for {usual:.3f}", doubts, alarms, flush=True)
    return names[0] if len(names) == 1 else "two at once", outcome, bool(alarms)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    with get_context("spawn").Pool(arguments.processes) as pool:
        verdicts = pool.map(judge, range(arguments.first, arguments.first + arguments.count), 1)
    counts, outcomes = Counter(v[:2] for v in verdicts), ("right", "warned", "silently wrong")
    print("\n| fault | right | wrong, with a warning | wrong, without |\n|---|---|---|---|")
    for name in (*FAULTS, "two at once"):
        print(f"| {name} |", " | ".join(str(counts[name, outcome]) for outcome in outcomes), "|")
    print(f"\n{sum(v[2] for v in verdicts)} of the {len(verdicts)} sound scans got a warning")


if __name__ == "__main__":
    main()
