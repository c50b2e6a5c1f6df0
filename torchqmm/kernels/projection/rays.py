"""A scan in index coordinates, where voxel centres are integers: what projection kernels take."""

import contextlib
from typing import NamedTuple

import numpy as np

LINE, LINEAR, STRIP, FOURIER, SEPARABLE = range(5)

# A ray along a pixel edge is shared equally by both sides. So that rounding cannot pick a side,
# slopes under FLAT count as zero and the intercept is then snapped to a multiple of 1 / SNAP.
FLAT, SNAP = 1e-11, 2.0**32
TABULATED = 1 << 22  # A GPU holds the table of so many rays at a time.
# No coordinate may exceed this, so that the product of two is finite even in float32.
_FARTHEST = 1e18
# The most bins that the Fourier model's period may have, unless the scan itself is that large.
_LONGEST_PERIOD = 1 << 18


class Rays(NamedTuple):
    """The rays of a scan, and the grid that they cross.

    A ray is followed along its *major* axis, the one that it is closest to, so that each
    *minor* coordinate is `intercept + slope * step` with `|slope| <= 1`.

    `views[v]` holds the source (or the rays' direction), the centre of the first detector pixel,
    the step between bins and, in 3D, the step between detector rows. If these rows are part of a
    detector, `row_shift` says how many rows above their middle its own lies.
    """

    views: np.ndarray
    n_rows: int
    n_bins: int
    shape: tuple[int, ...]
    pixel_size: tuple[float, ...]
    divergent: bool
    model: int
    row_shift: float = 0.0

    @property
    def n_rays(self) -> int:
        return len(self.views) * self.n_rows * self.n_bins

    def by_row(self) -> np.ndarray:
        """The views, with each detector row as a view of its own."""
        rows = self.views[:, None, :3].repeat(self.n_rows, 1)
        rows[:, :, 1] += np.arange(self.n_rows)[:, None] * self.views[:, None, -1]
        return rows.reshape(-1, 3, len(self.shape))

    def matrices(self) -> np.ndarray:
        """Each view's projection matrix, from `(slice, row, column, 1)` to `w * (1, bin, row)`.

        w is the depth, from zero at the source to one at the detector; for parallel rays, one.
        """
        views, axes = self.views, len(self.shape)
        ray = views[:, 1] - views[:, 0] if self.divergent else views[:, 0]
        inverse = np.linalg.inv(np.concatenate([ray[:, None], views[:, 2:]], 1).swapaxes(1, 2))
        origin = views[:, 0 if self.divergent else 1, :, None]
        matrices = np.zeros((len(views), 3, 4))
        matrices[:, :axes, 3 - axes :] = np.concatenate([inverse, -inverse @ origin], 2)
        if not self.divergent:
            matrices[:, 0] = 0, 0, 0, 1
        return matrices

    def widened(self, before: int, after: int) -> "Rays":
        """The same rays, with so many more bins at each end of the detector."""
        views = self.views.copy()
        views[:, 1] -= before * views[:, 2]
        return self._replace(views=views, n_bins=before + self.n_bins + after)


def require_computable(rays: Rays) -> None:
    """Refuse rays whose numbers would overflow, or cancel to nothing, in a kernel.

    The kernels rely on this check. Within its limits they take any rays, even ones that miss.
    """
    matrices = np.full(1, np.inf)
    if (np.abs(rays.views) < _FARTHEST).all():
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            matrices = rays.matrices()
    if not (np.abs(matrices) < _FARTHEST).all():
        raise ValueError(
            "the geometry's distances, offsets or bins are out of all proportion to the image's "
            "pixels: check them, and give all lengths in one unit"
        )
    if rays.model == FOURIER:
        farthest_bin = (np.abs(matrices[:, 1, 1:]) @ [*rays.shape, 1]).max()
        if farthest_bin > max(_LONGEST_PERIOD, 16 * (rays.n_bins + sum(rays.shape))):
            raise ValueError(
                f'the image\'s shadow reaches bin {farthest_bin:.3g}, too far for model="fourier": '
                'check the offset and the size of the bins, or use "linear"'
            )
