"""A scan in index coordinates, where voxel centres are integers: what projection kernels take."""

from typing import NamedTuple

import numpy as np

LINE, LINEAR, STRIP = range(3)

# A ray along a pixel edge is shared equally by both sides. So that rounding cannot pick a side,
# slopes under FLAT count as zero and the intercept is then snapped to a multiple of 1 / SNAP.
FLAT, SNAP = 1e-11, 2.0**32


class Rays(NamedTuple):
    """A ray is followed along its *major* axis, the one that it is closest to, so that each
    *minor* coordinate is `intercept + slope * step` with `|slope| <= 1`.

    `views[v]` holds the source (or the rays' direction), the centre of the first detector pixel,
    the step between bins and, in 3D, the step between detector rows.
    """

    views: np.ndarray
    n_rows: int
    n_bins: int
    shape: tuple[int, ...]
    pixel_size: tuple[float, ...]
    divergent: bool
    model: int

    @property
    def n_rays(self) -> int:
        return len(self.views) * self.n_rows * self.n_bins

    def by_row(self) -> np.ndarray:
        """Each detector row as a view of its own."""
        rows = self.views[:, None, :3].repeat(self.n_rows, 1)
        rows[:, :, 1] += np.arange(self.n_rows)[:, None] * self.views[:, None, -1]
        return rows.reshape(-1, 3, len(self.shape))
