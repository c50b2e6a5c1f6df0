"""Where an image is even, and faint round features to plant there."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .physics.composition import MOST_MATERIALS, find_levels
from .projector import Projector

DIAMETERS = {16: 1, 8: 3, 4: 6, 2: 8}  # In voxels, each with the most features of that size.
_EVEN = 0.2  # The main material lies within this share of its level, once it is smoothed.
_SMOOTHING = 1.5  # Pixels.
_GAP = 2  # Voxels between a feature and anything else, if there is room.
_POINTS = 4  # A voxel's share of a feature is found from so many points each way.

_WITHIN = -0.25, 0.25  # The rays of a detector pixel, each way.
_WIDEST = 8  # No shadow is taken to have more pixels across than so many for each voxel.


class Feature(NamedTuple):
    """A disc or a ball, which is bright or dark. It has those `shares` of the voxels in a `box`."""

    diameter: int
    sign: int
    centre: np.ndarray
    box: tuple[slice, ...]
    shares: np.ndarray


def main_level(image: np.ndarray) -> float:
    """The value of the material that fills most of a slice, or zero if there is none."""
    smooth = scipy.ndimage.gaussian_filter(image, _SMOOTHING)
    levels, host = find_levels(smooth, np.ones(image.shape, bool), MOST_MATERIALS)
    if levels:
        return levels[host]
    solid = smooth[smooth > np.quantile(smooth, 0.999) / 2]
    return max(0.0, float(np.median(solid))) if len(solid) else 0.0


def is_even(image: np.ndarray, level: float) -> np.ndarray:
    """Where it holds only the material of that level."""
    return np.abs(scipy.ndimage.gaussian_filter(image, _SMOOTHING) - level) < _EVEN * level


def clearance(even: np.ndarray) -> np.ndarray:
    """Each voxel's distance from anything uneven, and from the sides of a slice."""
    sides = [(0, 0)] * (even.ndim - 2) + [(1, 1)] * 2
    return scipy.ndimage.distance_transform_edt(np.pad(even, sides))[..., 1:-1, 1:-1]


def features_in(room: np.ndarray) -> list[Feature]:
    """Features for an image with that `clearance`, which keep clear of each other too.

    They are bright and dark in turn. A size for which there is no room is left out.
    """
    random, places, found = np.random.default_rng(0), np.indices(room.shape), list[Feature]()
    room = room.copy()
    for diameter, count in DIAMETERS.items():
        radius, allowed = diameter / 2, np.ones(room.shape, bool)
        if room.ndim == 3:  # A ball is cut off only by a volume that is too thin for it.
            middle = (len(room) - 1) / 2
            allowed = np.abs(places[0] - middle) <= max(0.5, middle - radius - _GAP)
        for number in range(count):
            best = np.unravel_index(np.where(allowed, room, 0).argmax(), room.shape)
            if room[best] * allowed[best] < radius + (_GAP if number else -radius / 4):
                break
            centre = best + random.uniform(-0.5, 0.5, room.ndim)
            sign = (-1) ** len(found)
            found.append(Feature(diameter, sign, centre, *_ball(centre, radius, room.shape)))
            distances = np.sqrt(sum((p - c) ** 2 for p, c in zip(places, centre, strict=True)))
            np.minimum(room, distances - radius, out=room)
    return found


def _ball(
    centre: np.ndarray, radius: float, shape: tuple[int, ...]
) -> tuple[tuple[slice, ...], np.ndarray]:
    box = tuple(
        slice(max(0, math.floor(at - radius)), min(size, math.ceil(at + radius) + 1))
        for at, size in zip(centre, shape, strict=True)
    )
    offsets = [
        (np.arange(_POINTS * span.start, _POINTS * span.stop) + 0.5) / _POINTS - 0.5 - at
        for span, at in zip(box, centre, strict=True)
    ]
    inside = sum(each**2 for each in np.ix_(*offsets)) < radius**2
    split = [n for span in box for n in (span.stop - span.start, _POINTS)]
    return box, np.reshape(inside, split).mean(tuple(range(1, len(split), 2)))


def planted(features: list[Feature], shape: tuple[int, ...]) -> np.ndarray:
    """The image of those features, at a contrast of one."""
    image = np.zeros(shape)
    for feature in features:
        image[feature.box] += feature.sign * feature.shares
    return image


def line_integrals(features: list[Feature], A: Projector) -> np.ndarray:
    """Those of the features, at a contrast of one, from exact chords and with no blur.

    Projecting their image would blur them twice more than a real feature is.
    """
    rays, axes = A.rays, len(A.rays.shape)
    views, bins, rows = len(rays.views), A.out_shape[-1], math.prod(A.out_shape[1:-1])
    out, every = np.zeros((views, rows, bins)), np.arange(views)[:, None, None]
    source, first, *steps = rays.views.swapaxes(0, 1)[:, :, None, None].astype(np.float64)
    for feature in features:
        radius, centre = feature.diameter / 2, feature.centre[-axes:]
        at_bins, at_rows = _shadow(feature, rays.matrices())
        if axes == 2:  # Each row of a stack sees one slice.
            at_rows = np.arange(rows)[None, :, None]
        total = np.zeros(np.broadcast_shapes(at_bins.shape, at_rows.shape))
        for across, down in itertools.product(_WITHIN, _WITHIN if len(A.in_shape) > 2 else [0]):
            ends, left = first + (at_bins + across)[..., None] * steps[0], radius**2
            if axes == 3:
                ends = ends + (at_rows + down)[..., None] * steps[1]
            elif len(A.in_shape) == 3:
                left = left - (at_rows + down - feature.centre[0]) ** 2
            along = ends - source if rays.divergent else source
            along = along / np.linalg.norm(along, axis=-1, keepdims=True)
            apart = centre - ends
            left = left - (apart**2).sum(-1) + (apart * along).sum(-1) ** 2
            length = np.linalg.norm(along * A.pixel_size[-axes:], axis=-1)
            total += 2 * length * np.sqrt(left.clip(0))
        is_seen = (at_bins >= 0) & (at_bins < bins) & (at_rows >= 0) & (at_rows < rows)
        places = every, at_rows.clip(0, rows - 1), at_bins.clip(0, bins - 1)
        np.add.at(out, places, feature.sign * total * is_seen)
    return out.reshape(A.out_shape) / len(_WITHIN) ** (len(A.in_shape) - 1)


def _shadow(feature: Feature, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bins and the rows that may see it in each view, to broadcast to `(views, rows, bins)`."""
    ends = [(at - feature.diameter / 2, at + feature.diameter / 2) for at in feature.centre]
    corners = np.array([*itertools.product(*[(0,), *ends][-3:], (1,))]).T
    depth, *places = (matrices @ corners).swapaxes(0, 1)
    spans = []
    for each in places / depth.clip(1e-6):
        width = min(math.ceil(np.ptp(each, axis=1).max()) + 2, _WIDEST * feature.diameter)
        spans.append((each.mean(1, keepdims=True) - (width - 1) / 2).round() + np.arange(width))
    return spans[0][:, None].astype(int), spans[1][..., None].astype(int)


def kept(features: list[Feature], change: np.ndarray) -> dict[str, float | None]:
    """For each diameter, the mean share of their contrast that the change in an image shows."""
    found: dict[str, float | None] = {}
    for diameter in sorted(DIAMETERS):
        shares = [
            each.sign * (change[each.box] * each.shares).sum() / (each.shares**2).sum()
            for each in features
            if each.diameter == diameter
        ]
        found[str(diameter)] = round(float(np.mean(shares)), 3) + 0.0 if shares else None
    return found
