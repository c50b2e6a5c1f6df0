"""Raw scans of a porous rod, from exact chords: no projector takes part."""

from dataclasses import dataclass

import h5py
import numba
import numpy as np
import torch

import torchqmm as tq
from scripts.benchmarks.problems import turn

_ENDLESS = 1e7


def porous_rod(width, height, seed=0, count=500):
    """Rows of x, y, z, radius, half height and attenuation: the rod, then its pores and grains."""
    random, radius, attenuation = np.random.default_rng(seed), 0.43 * width, 1.6 / width
    bodies = np.array([[0, 0, 0, radius, _ENDLESS, attenuation]])
    for size in np.sort(np.clip(random.lognormal(-4.6, 0.7, count) * width, 1.5, width / 12))[::-1]:
        place = random.uniform(-1, 1, 3) * [radius, radius, (height + size) / 2]
        clear = np.linalg.norm(bodies[1:, :3] - place, axis=1) > bodies[1:, 3] + size + 1
        if np.hypot(*place[:2]) + size + 2 < radius and clear.all():
            contrast = attenuation * random.choice([-1, -0.2, 0.2, 0.8])
            bodies = np.vstack([bodies, [*place, size, size, contrast]])
    return bodies


def chords(bodies, geometry, view):
    """One view of a 3D geometry, each pixel the mean of four rays."""
    source, centre, across, up = geometry.vectors[view].view(4, 3).numpy()
    out = np.zeros([2 * n for n in geometry.detector_shape])
    steps = np.stack([up, across]) / 2
    first = centre - (np.array(out.shape) - 1) / 2 @ steps
    source = source if isinstance(geometry, tq.ConeBeam) else source * _ENDLESS
    # A point falls on row a and bin b if it lies along first − source + (a, b) @ steps.
    ways = (bodies[:, :3] - source) @ np.linalg.inv(np.vstack([first - source, steps]))
    reach = 1.5 * bodies[:, 4:5] / ways[:, :1] / np.linalg.norm(steps, axis=1) + 2
    ends = [np.clip(ways[:, 1:] / ways[:, :1] + k * reach, 0, out.shape) for k in (-1, 1)]
    _add_bodies(out, bodies, np.hstack(ends).astype(int), source, first, steps)
    return (out[::2, ::2] + out[1::2, ::2] + out[::2, 1::2] + out[1::2, 1::2]) / 4


@numba.njit(cache=True, nogil=True, fastmath=True)
def _add_bodies(out, bodies, windows, source, first, steps):
    for n in range(len(bodies)):
        for a in range(windows[n, 0], windows[n, 2]):
            for b in range(windows[n, 1], windows[n, 3]):
                pp = pd = dd = length = 0.0
                for k in range(3):
                    point = first[k] + a * steps[0, k] + b * steps[1, k]
                    size = bodies[n, 3 + k // 2]
                    p, d = (point - bodies[n, k]) / size, (point - source[k]) / size
                    pp, pd, dd, length = (
                        pp + p * p,
                        pd + p * d,
                        dd + d * d,
                        length + (d * size) ** 2,
                    )
                inside = max(pd * pd - dd * (pp - 1), 0)
                out[a, b] += 2 * bodies[n, 5] * np.sqrt(inside * length) / dd


def section(bodies, width, z):
    """A slice of the object, with partial volumes at its edges."""
    image, grid = np.zeros((width, width)), np.arange(width) - (width - 1) / 2
    for x, y, level, radius, half, value in bodies[np.abs(bodies[:, 2] - z) < bodies[:, 4] + 1]:
        down, along = (np.flatnonzero(np.abs(grid - at) < radius + 1) for at in (-y, x))
        rise = (z - level) * radius / half
        distance = np.sqrt((grid[down, None] + y) ** 2 + (grid[along] - x) ** 2 + rise**2)
        image[np.ix_(down, along)] += value * np.clip(radius - distance + 0.5, 0, 1)
    return image


@dataclass(frozen=True)
class Simulated:
    """A scan whose voxels are of size one, and whose axis is 3.3 bins off centre."""

    bins: int
    rows: int
    views: int
    cone: bool = False
    photons: float = 5000

    @property
    def distances(self):
        known = {"bin_size": 1.5, "source_origin": 4 * self.bins, "source_detector": 6 * self.bins}
        return known if self.cone else {}

    @property
    def angles(self):
        return turn(self.views, 360 if self.cone else 180)

    def geometry(self):
        shape = self.rows, self.bins
        if self.cone:
            return tq.ConeBeam(self.angles, shape, **self.distances, detector_offset=-3.3 * 1.5)
        planar = tq.ParallelBeam(self.angles, self.bins, detector_offset=-3.3).vectors
        vectors = torch.nn.functional.pad(planar.view(-1, 3, 2), (0, 1, 0, 1))
        vectors[:, 3, 2] = 1
        return tq.ParallelBeam.from_vectors(vectors.flatten(1), shape)

    def write(self, path):
        """Write the scan as Data Exchange, with uneven gains, 20 flat fields and a dark level."""
        bodies, geometry = porous_rod(self.bins, self.rows), self.geometry()
        random, shape = np.random.default_rng(1), (self.rows, self.bins)
        beam = self.photons * random.normal(1, 0.03, shape)
        with h5py.File(path, "w") as file:
            data = file.create_dataset("exchange/data", (self.views, *shape), "u2")
            for view in range(self.views):
                data[view] = 90 + random.poisson(beam * np.exp(-chords(bodies, geometry, view)))
            file["exchange/data_white"] = (90 + random.poisson(beam, (20, *shape))).astype("u2")
            file["exchange/data_dark"] = np.full((1, *shape), 90, "u2")
            file["exchange/theta"] = self.angles.rad2deg().numpy()

    def volume(self):
        bodies, heights = (
            porous_rod(self.bins, self.rows),
            np.arange(self.rows) - (self.rows - 1) / 2,
        )
        return np.stack([section(bodies, self.bins, z) for z in heights])

    def psnr(self, volume):
        """The PSNR over up to 16 slices clear of the ends, and inside the field of view."""
        bodies, margin = porous_rod(self.bins, self.rows), self.rows // 8
        slices = np.unique(np.linspace(margin, self.rows - 1 - margin, 16).astype(int))
        truth = np.stack([section(bodies, self.bins, k - (self.rows - 1) / 2) for k in slices])
        inside = np.hypot(*np.indices(truth.shape[1:]) - (self.bins - 1) / 2) < 0.48 * self.bins
        error = (np.stack([np.asarray(volume[k]) for k in slices.tolist()]) - truth)[:, inside]
        return 10 * np.log10(np.ptp(truth) ** 2 / np.mean(error**2))
