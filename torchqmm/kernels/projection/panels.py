"""Resample between a real detector and the upright one that the separable projector sees.

A tilted detector is read from the upright one by cubic interpolation, which hardly blurs it.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..runtime import lanes
from ..runtime.jit import jit, leaf
from .rays import Rays

_FOUR = (0,) * 4
_UPRIGHT = 1e-9  # A tilt of so many pixels over the whole detector is only rounding.
_MOST_STRETCH = 64  # How much larger than the real detector the upright one may be.
_TOO_OBLIQUE = (
    'the rays meet this tilted detector too obliquely for model="separable": check its offsets, '
    'or use "linear"'
)


def upright(rays: Rays) -> tuple[Rays, np.ndarray]:
    """The rays to a detector whose rows rise along z, and each view's map onto it.

    A map takes a real pixel's `(1, bin, row)` to a multiple of its place on the upright detector.
    If the real one is upright already, there are no maps.
    """
    views, none = rays.views.copy(), np.empty((0, 3, 3))
    if len(rays.shape) == 2:
        return rays, none
    first, across, up = views[:, 1], views[:, 2], views[:, 3]
    tilt = max(np.abs(across[:, 0]).max() * rays.n_bins, np.abs(up[:, 1:]).max() * rays.n_rows)
    if tilt < _UPRIGHT * up[:, 0].min():
        return rays, none

    centre = first + across * (rays.n_bins - 1) / 2 + up * ((rays.n_rows - 1) / 2 + rays.row_shift)
    size = np.array(rays.pixel_size)
    lengths = [np.linalg.norm(step * size, axis=1, keepdims=True) for step in (across, up)]
    if (np.abs(up[:, :1]) * size[0] < 0.7 * lengths[1]).any() or (
        np.abs(across[:, :1]) * size[0] > 0.7 * lengths[0]
    ).any():
        raise ValueError('model="separable" needs a detector within 45° of upright: use "linear"')
    views[:, 1], views[:, 2, 0], views[:, 3] = centre, 0, lengths[1] / size * [1, 0, 0]
    # Each real pixel is a point, and the upright detector's matrices say where its ray falls.
    points = np.zeros((len(views), 4, 3))
    points[:, :3], points[:, 3, 0] = rays.views[:, 1:].swapaxes(1, 2), 1
    places = _places(rays._replace(views=views).matrices() @ points, rays)
    # With the whole detector's parity, so that a slight tilt moves no sample far from a pixel.
    halves = np.array([rays.n_bins - 1, rays.n_rows - 1 + 2 * rays.row_shift]) % 2 / 2
    low, high = np.floor(places.min((0, 2))) - 2 - halves, np.ceil(places.max((0, 2))) + 2 + halves
    bins, rows = (round(count) for count in high - low + 1)
    views[:, 1] += views[:, 2] * low[0] + views[:, 3] * low[1]
    standing = rays._replace(views=views, n_bins=bins, n_rows=rows)
    maps = standing.matrices() @ points
    # `transfer` reads two pixels to each side unchecked, so rounding must not have moved these.
    places, most = _places(maps, rays), rays.n_bins + rays.n_rows + 2 * abs(rays.row_shift)
    inside = (places > 1.5) & (places < np.array([[bins], [rows]]) - 2.5)
    if not inside.all() or max(bins, rows) > _MOST_STRETCH * most:
        raise ValueError(_TOO_OBLIQUE)
    return standing, maps


def _corners(rays: Rays) -> np.ndarray:
    """The detector's four corners, as columns of `(1, bin, row)`."""
    return np.array([[1, u, v] for u in (0, rays.n_bins - 1) for v in (0, rays.n_rows - 1)]).T


def _places(maps: np.ndarray, rays: Rays) -> np.ndarray:
    """Where the real detector's corners fall on the upright one: `(views, bin | row, corners)`.

    All its pixels fall between those, unless some ray runs along the upright detector.
    """
    mapped = maps @ _corners(rays)
    depths = mapped[:, :1]
    if not (depths.min(2) * _MOST_STRETCH > np.abs(depths).max(2)).all():
        raise ValueError(_TOO_OBLIQUE)
    return mapped[:, 1:] / depths


def lengths(rays: Rays) -> np.ndarray:
    """The quadratic form G of each view, which gives the length of a ray in a voxel.

    For the ray to `p = (1, bin, row)`, that is √(pᵀGp) times the voxel's footprint at p.
    """
    views, size = rays.views, np.array(rays.pixel_size)
    ray = views[:, 1] - views[:, 0] if rays.divergent else views[:, 0]
    frame = np.concatenate([ray[:, None], views[:, 2:]], 1)
    spans = np.zeros((len(views), 3, len(size)))
    spans[:, : len(size)] = frame * size / np.abs(np.linalg.det(frame))[:, None, None]
    spans[:, 1:] *= rays.divergent
    return spans @ spans.swapaxes(1, 2)


def taps(maps: np.ndarray, rays: Rays) -> int:
    """The most real pixels in a line that read one upright pixel; zero if there are no maps."""
    if not len(maps):
        return 0
    corners = _corners(rays)
    mapped, reach = maps @ corners, 0.0
    for step in itertools.product([0], (-2, 2), (-2, 2)):
        back = np.linalg.solve(maps, mapped / mapped[:, :1] + np.array(step)[:, None])
        reach = max(reach, np.abs(back / back[:, :1] - corners).max())
    return math.ceil(2.02 * reach)


def entries(
    forms: Tensor, maps: Tensor | None, real: Sequence[int], rows: int, squared: bool
) -> tuple[Tensor, Tensor]:
    """One view's flat indices into the upright `(bins, rows)` and weights, as `(taps, *real)`."""
    v, u = torch.meshgrid([torch.arange(n).to(forms) for n in real], indexing="ij")
    points = torch.stack([torch.ones_like(u), u, v], -1)
    if maps is not None:
        points = points @ maps.T
        points = points / points[..., :1]
    gain = ((points @ forms) * points).sum(-1) ** (1 if squared else 0.5)
    if maps is None:
        return (u * rows + v).long()[None], gain[None]
    cells = points[..., 1:].floor() + torch.arange(-1, 3).to(forms).view(4, 1, 1, 1)
    t = (cells - points[..., 1:]).abs()
    shares = torch.where(t <= 1, (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)
    index = cells[:, None, ..., 0] * rows + cells[..., 1]
    return index.long().flatten(0, 1), (shares[:, None, ..., 0] * shares[..., 1] * gain).flatten(
        0, 1
    )


@leaf
def _cubic(t: float) -> tuple[float, float, float, float]:
    """The weights of cubic convolution (Keys, 1981) for the samples at −1, 0, 1 and 2."""
    s = 1 - t
    return (
        -0.5 * t * s * s,
        (1.5 * t - 2.5) * t * t + 1,
        (1.5 * s - 2.5) * s * s + 1,
        -0.5 * s * t * t,
    )


@leaf
def _gain(g: np.ndarray, u: float, v: float, squared: bool) -> float:
    square = (
        g[0, 0] + u * (2 * g[0, 1] + u * g[1, 1]) + v * (2 * (g[0, 2] + u * g[1, 2]) + v * g[2, 2])
    )
    return square if squared else math.sqrt(square)


@jit
def transfer(
    start: int,
    stop: int,
    forms: np.ndarray,
    maps: np.ndarray,
    real: np.ndarray,
    standing: np.ndarray,
    transposed: bool,
    squared: bool,
) -> None:
    """Write the views of `real` from those of `standing`, or the transpose."""
    _, rows, bins = real.shape
    gains = np.empty(bins, real.dtype)
    for view in range(start, stop):
        g, panel = forms[view], standing[view]
        if transposed:
            panel[:] = 0
        for r in range(rows):
            line = real[view, r]
            if not len(maps):
                for k in range(bins):
                    gains[k] = _gain(g, k, r, squared)
                for k in range(bins):
                    if transposed:
                        panel[k, r] = gains[k] * line[k]
                    else:
                        line[k] = gains[k] * panel[k, r]
                continue
            m = maps[view]
            for k in range(bins):
                inverse = 1 / (m[0, 0] + m[0, 1] * k + m[0, 2] * r)
                u = (m[1, 0] + m[1, 1] * k + m[1, 2] * r) * inverse
                v = (m[2, 0] + m[2, 1] * k + m[2, 2] * r) * inverse
                gain, total = _gain(g, u, v, squared), lanes.zeros(panel, _FOUR)
                down, at = _cubic(v - int(v)), (int(u) - 1) * panel.shape[1] + int(v) - 1
                along = lanes.of(panel, down) * gain
                for share in _cubic(u - int(u)):
                    if transposed:
                        lanes.store(
                            panel, at, lanes.load(panel, at, _FOUR) + along * (share * line[k])
                        )
                    else:
                        total = total + share * lanes.load(panel, at, _FOUR)
                    at += panel.shape[1]
                if not transposed:
                    line[k] = lanes.total(total * along)
