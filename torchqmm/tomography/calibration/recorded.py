"""Undo the displacements across the axis that the scanner has recorded, such as a dither."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage

from ...naming import named
from ..step import Block, Step
from .profiles import moved

_VISIBLE = 0.02  # Shifts under so many bins rms are only rounding.
_SMOOTHER = 0.8  # Other shifts must bring the differences between views under this share.


@dataclass(frozen=True)
class RecordedShifts(Step):
    """Put `Scan.shifts` into the geometry, before anything else is calibrated.

    They are used as they are, unless neighbouring views are clearly more alike with the other sign,
    or with no shifts at all. `Shifts` may refine them later.
    """

    align: bool | None = None
    shared = finds_geometry = True

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        stated = sample.stated_shifts()[:, 1]
        if self.align is False or stated.std() < _VISIBLE:
            return None
        if len(stated) < 8:
            return {"factor": 1}
        # Interpolation smooths noise, so every choice gets the same smoothing first.
        lines = sample.middle()[0].detach().cpu().double().numpy()
        lines = scipy.ndimage.gaussian_filter1d(lines, 2, mode="nearest")

        def roughness(factor: int) -> float:
            apart = np.median(np.diff(moved(lines, factor * stated), 2, axis=0).var(1))
            return float(apart) * (_SMOOTHER if factor == 1 else 1)

        return {"factor": min((1, -1, 0), key=roughness)}

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None:
            return
        stated, off = block.stated_shifts()[:, 1], named("align", False)
        if found["factor"] != 1:
            done = "they are used with the other sign" if found["factor"] else "they are not used"
            block.warnings.append(
                f"the views contradict the shifts across the axis that the file states, so {done}; "
                f"{off} shifts no view"
            )
        else:
            block.notes.append(
                f"the recorded shifts of {stated.std():.2g} bins rms are undone; "
                f"{off} turns that off"
            )
        if found["factor"]:
            block.geometry = block.geometry.but(shifts=found["factor"] * stated)
