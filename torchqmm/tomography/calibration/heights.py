"""Align views that are displaced along the axis."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import torch

from ...naming import named
from ...solvers.selection import estimate_noise
from ..step import Block, Step
from .profiles import displacements, moved, spread

_FEWEST_ROWS = 16  # A shorter profile shows no displacement.
_VISIBLE = 0.2  # Shifts under so many rows rms do not show in the image.
_BETTER = 0.7  # Shifts that were found must get under this share of the profiles' spread.


@dataclass(frozen=True)
class Heights(Step):
    """The mass in each slice is the same in every view, so its profile shows how far a view moved.

    This follows Guizar-Sicairos et al. (2011), "Phase tomography from x-ray coherent diffractive
    imaging projections". It takes all the rows. If they are not at hand, they are read only if the
    sample's views jump, or the file says that they moved.
    """

    align: bool | None
    shared = True

    def estimate(self, sample: Block) -> list[float] | None:
        stated, geometry = sample.stated_shifts()[:, 0], sample.geometry
        rows, height = sample.detector.rows, sample.detector.height
        if self.align is False or height == 1 or geometry.pitch:
            return None
        candidates = [stated, -stated] if stated.std() > _VISIBLE else []
        moving = self.align or candidates or len(rows) == height or _jumps(sample)
        if not moving or len(stated) < 4 or height < _FEWEST_ROWS or geometry.laminography:
            return stated.tolist() if candidates else None
        bands = [band.mean(2) for _, band in sample.bands(range(height))]
        masses = torch.cat(bands, 1).cpu().double().numpy()
        found = displacements(masses)
        if geometry.source_origin:  # A cone's perspective moves the profile too, slowly.
            waves = np.exp(1j * geometry.angles[:, None] * np.arange(-3, 4))
            found -= (waves @ np.linalg.lstsq(waves, found, rcond=None)[0]).real

        def left(shifts: np.ndarray) -> float:
            """The spread that remains after those shifts."""
            return spread(moved(smooth, shifts))

        # Interpolation smooths noise, so every choice gets the same smoothing first.
        smooth = scipy.ndimage.gaussian_filter1d(masses, 1.5, mode="nearest")
        best = min(
            [*candidates, 0 * stated],
            key=lambda shifts: left(shifts) * (1 if shifts is stated else 1.1),
        )
        if found.std() > _VISIBLE and left(found) < _BETTER * left(best):
            best = found
        return best.tolist() if best.any() else None

    def apply(self, block: Block, found: list[float] | None) -> None:
        if found is None:
            return
        shifts = torch.tensor(found)[:, None, None]
        rows = torch.tensor(block.detector.rows)[:, None] + shifts
        block.resample(rows, torch.arange(block.geometry.bins), halo=int(shifts.abs().max()) + 3)
        block.notes.append(
            f"the views are displaced along the axis by {shifts.std():.2g} rows rms, and are moved "
            f"back; {named('align', False)} turns that off"
        )


def _jumps(sample: Block) -> bool:
    """Whether the views' mass, or its centre, changes from one to the next as noise cannot."""
    middle, weights = sample.middle()
    lines, noise = middle.cpu().double().numpy(), estimate_noise(middle, weights)
    noise *= float(weights[weights > 0].reciprocal().mean()) ** 0.5
    bins, mass = lines.shape[1], abs(lines.sum(1).mean())
    probes = (np.ones(bins), 0.005), (np.arange(bins) - (bins - 1) / 2, 0.3)
    return any(
        np.median(np.abs(np.diff(lines @ probe, 3))) / 3
        > 3 * noise * np.linalg.norm(probe) + visible * mass
        for probe, visible in probes
    )
