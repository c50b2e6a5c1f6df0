"""Small scans of rods, from exact chords."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch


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
