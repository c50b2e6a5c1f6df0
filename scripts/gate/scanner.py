"""A laboratory's scanner, simulated from exact chords, so that no projector has a part in it.

Lengths are in detector bins, as they appear at the axis. An object is an array with one row for
each ellipsoid, in the columns of `body`, and where ellipsoids overlap their attenuations add up.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numba
import numpy as np
from scipy.ndimage import gaussian_filter

ENDLESS = 1e6
_DARK_LEVEL, _READ_NOISE = 100.0, 3.0  # Both are in photons.
_RAYS = 3  # A bin averages the intensity of so many rays, and a pixel so many points each way.


def body(
    x: float,
    y: float,
    radius: float,
    attenuation: complex,
    *,
    other_radius: float | None = None,
    angle: float = 0.0,
    z: float = 0.0,
    half_height: float = ENDLESS,
) -> list[float]:
    """One ellipsoid, which is by default a rod along the axis.

    The attenuation's real part is the same at every energy, as Compton scattering nearly is. Its
    imaginary part is photoelectric absorption, averaged over the open beam.
    """
    sizes = radius, other_radius or radius, half_height
    return [x, y, z, *sizes, angle, attenuation.real, attenuation.imag]


class Frames(NamedTuple):
    """What the scanner writes, and the options that its user states."""

    views: np.ndarray
    flats: np.ndarray
    darks: np.ndarray
    degrees: np.ndarray
    options: dict[str, Any]

    def write(self, path: Path) -> None:
        """Write the frames in the Data Exchange layout."""
        with h5py.File(path, "w") as file:
            for name, values in zip(("data", "data_white", "data_dark", "theta"), self):  # noqa: B905
                file[f"exchange/{name}"] = values


@dataclass(frozen=True)
class Scanner:
    """How an object is scanned.

    Attributes:
        source: The source's distance from the axis, or `None` for parallel rays.
        tube: Whether the beam has a tube's spectrum, and not one energy.
        filter: The optical depth of the tube's filter at the peak energy.
        scatter: Its ratio to the primary signal, in the mean over the object's shadow.
        scatter_form: One of `SCATTER_FORMS`.
        source_blur: The width of a Gaussian that acts before the noise.
        detector_blur: The width of one that acts after it, and so correlates it.
        gain_error: How much the pixels' gains have changed since the flats, which makes rings.
        dose: The dose of each view, over that of the flats.
        shifts: How far each view is displaced along the detector.
        tilt: How far the detector is turned in its plane, in radians.
        growth: The object's size in each view, over its size at rest. It keeps its mass.
    """

    degrees: np.ndarray
    bins: int
    axis: float
    rows: int = 1
    source: float | None = None
    photons: float = 2e4
    tube: bool = False
    filter: float = 0.015
    scatter: float = 0.0
    scatter_form: str = "forward"
    source_blur: float = 0.0
    detector_blur: float = 0.0
    gain_error: float = 0.0
    flats: int = 20
    dose: np.ndarray | float = 1.0
    shifts: np.ndarray | float = 0.0
    tilt: float = 0.0
    growth: np.ndarray | float = 1.0
    stated: dict[str, Any] = field(default_factory=dict)

    def transmission(self, bodies: np.ndarray) -> np.ndarray:
        """The share of the beam that reaches each pixel, `(views, rows, bins)`."""
        views, up = len(self.degrees), 2 if self.rows > 1 else 1
        v, u = np.meshgrid(_points(self.rows, up), _points(self.bins, _RAYS), indexing="ij")
        u = u + (self.bins - 1) / 2 - self.axis
        cos, sin = np.cos(self.tilt), np.sin(self.tilt)
        u, v = u * cos - v * sin, v * cos + u * sin
        energies, shares = _spectrum(self.filter) if self.tube else (np.ones(1), np.ones(1))
        absorbed = energies**-3 / (shares @ energies**-3)
        passed = np.empty((views, self.rows, self.bins))
        each_view = np.broadcast_arrays(np.radians(self.degrees), self.shifts, self.growth)
        for view, (angle, shift, size) in enumerate(zip(*each_view, strict=True)):
            source = (self.source or ENDLESS) / size
            sums = _integrals(bodies, (u - shift) / size, v / size, angle, source) / size
            rays = np.exp(-sums[0, ..., None] - sums[1, ..., None] * absorbed) @ shares
            passed[view] = rays.reshape(self.rows, up, self.bins, _RAYS).mean((1, 3))
        passed = _blurred(passed, self.source_blur)
        haze, shadow = SCATTER_FORMS[self.scatter_form](passed), passed < 0.95
        return passed + haze * self.scatter * passed[shadow].mean() / haze[shadow].mean()

    def scan(self, bodies: np.ndarray, seed: int = 0) -> Frames:
        return self.recording(self.transmission(bodies), seed)

    def recording(self, transmission: np.ndarray, seed: int = 0) -> Frames:
        """What the detector makes of that share of the beam."""
        random, shape = np.random.default_rng(seed), (self.rows, self.bins)
        gain = random.normal(1, 0.02, shape)

        def detected(share: np.ndarray, gain: np.ndarray) -> np.ndarray:
            photons = _blurred(random.poisson(self.photons * share) * 1.0, self.detector_blur)
            return random.normal(gain * photons + _DARK_LEVEL, _READ_NOISE).astype("f4")

        later = gain * random.normal(1, self.gain_error, shape)
        flats, darks = (detected(np.full((self.flats, *shape), lit), gain) for lit in (1, 0))
        views = detected(np.reshape(self.dose, (-1, 1, 1)) * transmission, later)
        return Frames(views, flats, darks, self.degrees, self.distances() | self.stated)

    def distances(self) -> dict[str, Any]:
        """The options that describe the fan. They put the detector twice as far as the axis."""
        if self.source is None:
            return {}
        return {"bin_size": 2.0, "source_origin": self.source, "source_detector": 2 * self.source}


def section(bodies: np.ndarray, side: int, z: float = 0.0) -> np.ndarray:
    """A slice of the object, as the open beam sees it, with partial volumes at its edges."""
    points, image = _points(side, _RAYS), np.zeros((side * _RAYS,) * 2)
    for level in z + np.array([-0.25, 0.25]):
        for x, y, height, a, b, c, angle, *attenuation in bodies[
            abs(bodies[:, 2] - z) < bodies[:, 5] + 1
        ]:
            rows, columns = (np.flatnonzero(abs(points - at) < max(a, b)) for at in (-y, x))
            dx, dy = points[columns] - x, -points[rows, None] - y
            cos, sin = np.cos(angle), np.sin(angle)
            squared = ((dx * cos + dy * sin) / a) ** 2 + ((dy * cos - dx * sin) / b) ** 2
            inside = squared + ((level - height) / c) ** 2 < 1
            image[np.ix_(rows, columns)] += inside * sum(attenuation) / 2
    return image.reshape(side, _RAYS, side, _RAYS).mean((1, 3))


def _points(pixels: int, each: int) -> np.ndarray:
    return (np.arange(pixels * each) + 0.5) / each - pixels / 2


def _blurred(frames: np.ndarray, width: float) -> np.ndarray:
    return gaussian_filter(frames, (0, width, width)) if width else frames


def _with_tails(frames: np.ndarray) -> np.ndarray:
    """Spread by a kernel that falls exponentially, and loses what leaves the detector."""
    for axis in (1, 2):
        places = np.arange(frames.shape[axis])
        kernel = np.exp(-8 * np.abs(places - places[:, None]) / frames.shape[2])
        frames = np.moveaxis(np.tensordot(frames, kernel, (axis, 0)), -1, axis)
    return frames


# The shape of the scatter, from the light that passes. Only the first is in torchqmm's model,
# which has glare too, but with a Gaussian kernel.
SCATTER_FORMS = {
    "forward": lambda passed: _blurred(-passed * np.log(passed + 1e-30), passed.shape[2] / 6),
    "even": np.ones_like,
    "absorbed": lambda passed: _with_tails(1 - passed),
    "glare": _with_tails,
}


def _spectrum(depth: float) -> tuple[np.ndarray, np.ndarray]:
    """Energies, over the tube's peak, and their shares of the signal: Kramers' law, filtered."""
    energies = np.linspace(0.22, 0.94, 8)
    shares = (1 - energies) * np.exp(-depth / energies**3)
    return energies, shares / shares.sum()


@numba.njit(cache=True, nogil=True, fastmath=True)
def _integrals(
    bodies: np.ndarray, u: np.ndarray, v: np.ndarray, angle: float, source: float
) -> np.ndarray:
    """Both parts of the attenuation, summed along the rays through the points (u, v)."""
    sums = np.zeros((2, *u.shape))
    for x, y, z, a, b, c, turned, compton, photoelectric in bodies:
        # In the view's own frame the source lies at (0, −source, 0).
        x, y = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        cos, sin = np.cos(turned - angle), np.sin(turned - angle)
        for row, column in np.ndindex(u.shape):
            du, dv = u[row, column] / source, v[row, column] / source
            px, pz = u[row, column] + du * y - x, (v[row, column] + dv * y - z) / c
            if abs(px) > 1.5 * max(a, b):
                continue
            p0, p1 = px * cos / a, -px * sin / b
            d0, d1, d2 = (du * cos + sin) / a, (cos - du * sin) / b, dv / c
            dd, pd = d0 * d0 + d1 * d1 + d2 * d2, p0 * d0 + p1 * d1 + pz * d2
            inside = pd * pd - dd * (p0 * p0 + p1 * p1 + pz * pz - 1)
            if inside > 0:
                chord = 2 * np.sqrt(inside * (1 + du * du + dv * dv)) / dd
                sums[0, row, column] += chord * compton
                sums[1, row, column] += chord * photoelectric
    return sums
