"""Align views that are displaced along the axis."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.signal
import torch

from ...naming import named
from ...solvers.selection import estimate_noise
from ..sinograms import is_truncated
from ..step import Block, Step
from .profiles import displacements, moved, unexplained

_FEWEST_ROWS = 16  # A shorter profile shows no displacement.
_VISIBLE = 0.2  # Shifts under so many rows rms do not show in the image.
_BETTER = 0.7  # Shifts that were found must get under this share of the profiles' differences.
_ALIKE = 0.6  # Noise that is slid onto noise leaves more than this share of the mean's detail.
_LONG = 48  # That holds from so many rows on. Shorter profiles are more often alike by chance.
_TAPER = 0.5  # This share of the detector's width fades out, if the object is wider.


@dataclass(frozen=True)
class Heights(Step):
    """The mass in each slice is the same in every view, so its profile shows how far a view moved.

    This follows Guizar-Sicairos et al. (2011), "Phase tomography from x-ray coherent diffractive
    imaging projections". It takes all the rows. If they are not at hand, they are read only if the
    sample's views jump, or the file says that they moved.

    An object that is wider than the field can make its profile wander, but not jump. So its views
    are moved slowly only if they jitter too, or if `align` asks for it.
    """

    align: bool | None
    shared = finds_geometry = True

    def estimate(self, sample: Block) -> list[float] | None:
        stated, geometry = sample.stated_shifts()[:, 0], sample.geometry
        rows, height = sample.detector.rows, sample.detector.height
        if self.align is False or height == 1:
            return None
        candidates = [stated, -stated] if stated.std() > _VISIBLE else []
        can_tell = len(stated) >= 4 and height >= _FEWEST_ROWS and geometry.has_plane
        if not (can_tell and (self.align or candidates or len(rows) == height or _jumps(sample))):
            return stated.tolist() if candidates else None
        masses, seen, is_whole = _profiles(sample)
        if seen.sum() < 4:
            return stated.tolist() if candidates else None
        found = np.zeros(len(seen))
        found[seen] = displacements(masses[seen])
        jitters = np.median(np.abs(np.diff(found[seen], 3))) / 3 > _VISIBLE
        if geometry.source_origin or not (is_whole or jitters or self.align):
            # A cone's perspective moves the profile too, and so does a sloping layer that passes
            # through the field. Both do so slowly.
            waves = np.exp(1j * geometry.angles[seen, None] * np.arange(-3, 4))
            found[seen] -= (waves @ np.linalg.lstsq(waves, found[seen], rcond=None)[0]).real

        def left(shifts: np.ndarray) -> float:
            """How much the profiles differ after those shifts."""
            return float(unexplained(moved(smooth, shifts[seen])).std())

        # Interpolation smooths noise, so every choice gets the same smoothing first.
        smooth = scipy.ndimage.gaussian_filter1d(masses[seen], 1.5, mode="nearest")
        best = min(
            [*candidates, 0 * stated],
            key=lambda shifts: left(shifts) * (_BETTER if shifts is stated else 1),
        )
        detail = moved(smooth, found[seen]).mean(0).std() * min(1, height / _LONG)
        if found.std() > _VISIBLE and left(found) < min(_BETTER * left(best), _ALIKE * detail):
            best = found
        return best.tolist() if best.any() or candidates else None

    def apply(self, block: Block, found: list[float] | None) -> None:
        if found is None:
            return
        if (shifts := torch.tensor(found)[:, None, None]).any():
            rows, halo = torch.tensor(block.detector.rows)[:, None], int(shifts.abs().max()) + 3
            block.resample(rows + shifts, torch.arange(block.geometry.bins), halo)
            block.notes.append(
                f"the views are displaced along the axis by {shifts.std():.2g} rows rms, and are "
                f"moved back; {named('align', False)} turns that off"
            )
        stated = block.stated_shifts()[:, 0]
        if _VISIBLE < stated.std() < 2 * min(np.std(found - sign * stated) for sign in (1, -1)):
            block.warnings.append(
                "the views contradict the shifts along the axis that the file states, so those "
                f"that they show are used; {named('align', False)} uses neither"
            )


def _profiles(sample: Block) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each view's mass along the axis, whether it has any data, and whether the object is whole.

    Parts of a wider object enter and leave as it turns. So the detector's ends then count less,
    and only the profiles' detail is kept.
    """
    height, bins = sample.detector.height, sample.geometry.bins
    taper = torch.from_numpy(scipy.signal.windows.tukey(bins, _TAPER)).to(sample.sinogram)
    plain, tapered, outlines, seen = [], [], [], np.zeros(len(sample.sinogram), bool)
    for band in sample.in_bands(range(height)):
        sinogram, has_data = sample.filled(band)
        plain.append(sinogram.mean(2))
        tapered.append(sinogram @ taper / bins)
        outlines.append(sinogram.sum(1))
        seen |= has_data
    is_whole = not is_truncated(torch.stack(outlines).sum(0))
    masses = torch.cat(plain if is_whole else tapered, 1).detach().cpu().double().numpy()
    if not is_whole:
        masses -= scipy.ndimage.gaussian_filter1d(masses, max(4, height / 32), mode="nearest")
    return masses, seen, is_whole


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
