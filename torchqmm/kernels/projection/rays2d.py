"""The entries of a 2D projection matrix: `entries` defines them in torch; `fill` is compiled."""

import math

import numpy as np
import torch
from torch import Tensor

from ..runtime.jit import exact_jit
from .rays import FLAT, LINE, SNAP, STRIP, Rays

_NEGLIGIBLE = 1e-12  # A smaller share of a pixel is rounding, and is not stored.
_WIDEST = 1 << 30  # A strip's width in pixels has to fit a 32-bit integer.


def entries(rays: Rays, views: Tensor) -> tuple[Tensor, Tensor]:
    """The flat pixel indices and float64 weights, as `(views, bins, n)`, padded with zeros."""
    source, first, step = views[:, None].unbind(2)
    size = views.new_tensor(rays.pixel_size)
    centre = first + torch.arange(rays.n_bins, device=views.device)[:, None] * step

    def direction(point: Tensor) -> Tensor:
        return point - source if rays.divergent else source.expand_as(point)

    along = direction(centre)
    upright = (along[..., :1].abs() >= along[..., 1:].abs())[..., None]

    def split(pair: Tensor) -> tuple[Tensor, Tensor]:
        row, column = pair[..., :1, None], pair[..., 1:, None]
        return torch.where(upright, row, column), torch.where(upright, column, row)

    major = torch.arange(max(rays.shape), device=views.device)[:, None]

    def follow(point: Tensor) -> tuple[Tensor, Tensor]:
        (at_major, at_minor), (run, rise) = split(point), split(direction(point))
        slope = rise / run
        intercept, flat = at_minor - slope * at_major, slope.abs() < FLAT
        intercept = torch.where(flat, (intercept * SNAP).round() / SNAP, intercept)
        slope = torch.where(flat, 0, slope)
        return intercept + slope * major, slope.abs()

    major_size, minor_size = split(size)
    if rays.model == STRIP:
        (one, one_slope), (other, other_slope) = (
            follow(centre - step / 2),
            follow(centre + step / 2),
        )
        low = (torch.minimum(one - one_slope / 2, other - other_slope / 2) + 0.5).floor()
        span = min(strip_span(rays), max(rays.shape))
        minor = low.clamp(min=0) + torch.arange(span, device=views.device)
        area = _area(one - minor + 0.5, one_slope) - _area(other - minor + 0.5, other_slope)
        length = (along * size).norm(dim=-1)[..., None, None]
        cross = (along[..., 0] * step[..., 1] - along[..., 1] * step[..., 0]).abs()[..., None, None]
        weights = area.abs() * length / cross
        if rays.divergent:  # The strip widens in proportion to the distance from the source.
            from_major, from_minor = split(source)
            reach = ((major - from_major) * major_size).hypot((minor - from_minor) * minor_size)
            weights = weights * length / reach
    else:
        position, slope = follow(centre)
        low = position.floor()
        width = slope.clamp(min=FLAT) if rays.model == LINE else 1
        share = (0.5 + (low + 0.5 - position) / width).clamp(0, 1)
        minor = torch.cat([low, low + 1], -1)
        weights = torch.cat([share, 1 - share], -1) * major_size.hypot(slope * minor_size)

    row = torch.where(upright, major, minor.long())
    column = torch.where(upright, minor.long(), major)
    inside = (row >= 0) & (row < rays.shape[0]) & (column >= 0) & (column < rays.shape[1])
    pixels = torch.where(inside, row * rays.shape[1] + column, 0)
    return pixels.flatten(2), torch.where(inside, weights, 0).flatten(2)


def _area(offset: Tensor, slope: Tensor) -> Tensor:
    """The part of a pixel before a line that crosses its middle `offset` from its first edge."""
    entering = (slope / 2 - offset.abs()).clamp(min=0)
    leaving = (slope / 2 - (offset - 1).abs()).clamp(min=0)
    return offset.clamp(0, 1) + (entering**2 - leaving**2) / (2 * slope.clamp(min=FLAT))


def strip_width(rays: Rays) -> float:
    """An upper bound on a strip's width inside the image, in pixels."""
    source, first, step = rays.views.transpose(1, 0, 2)
    width = np.hypot(*step.T)
    if rays.divergent:
        farthest = np.hypot(
            *(np.abs(source - np.divide(rays.shape, 2)) + np.divide(rays.shape, 2)).T
        )
        towards = first - source
        width *= farthest * width / np.abs(towards[:, 0] * step[:, 1] - towards[:, 1] * step[:, 0])
    return float(width.max())


def strip_span(rays: Rays) -> int:
    """The most pixels that one strip meets in one step."""
    return math.ceil(min(_WIDEST, 1.5 * strip_width(rays))) + 2


@exact_jit
def _bins_through(view: np.ndarray, box: np.ndarray, n_bins: int, divergent: bool) -> range:
    """The bins whose rays can meet a box of pixels."""
    low, high, side = np.inf, -np.inf, 0.0
    for row in (box[0] - 0.5, box[1] - 0.5):
        for column in (box[2] - 0.5, box[3] - 0.5):
            down = row - view[0, 0] if divergent else view[0, 0]
            right = column - view[0, 1] if divergent else view[0, 1]
            cross = view[2, 0] * right - view[2, 1] * down
            if cross == 0 or cross * side < 0:  # The box reaches behind the source.
                return range(n_bins)
            position = ((row - view[1, 0]) * right - (column - view[1, 1]) * down) / cross
            low, high, side = min(low, position), max(high, position), cross
    return range(int(min(max(low, 0), n_bins)), int(max(min(high + 2, n_bins), 0)))


@exact_jit
def _follow(view: np.ndarray, position: float, major: int, divergent: bool) -> tuple[float, float]:
    """The intercept and slope of the ray through a position on the detector."""
    at_major = view[1, major] + position * view[2, major]
    at_minor = view[1, 1 - major] + position * view[2, 1 - major]
    run = at_major - view[0, major] if divergent else view[0, major]
    rise = at_minor - view[0, 1 - major] if divergent else view[0, 1 - major]
    slope = rise / run
    intercept = at_minor - slope * at_major
    return (np.rint(intercept * SNAP) / SNAP, 0.0) if abs(slope) < FLAT else (intercept, slope)


@exact_jit
def _area_before(offset: float, slope: float, inverse: float) -> float:
    entering, leaving = max(slope / 2 - abs(offset), 0), max(slope / 2 - abs(offset - 1), 0)
    return min(max(offset, 0), 1) + (entering * entering - leaving * leaving) * inverse


@exact_jit
def fill(
    rays: Rays,
    box: np.ndarray,
    pitch: int,
    segment: int,
    ray_of: np.ndarray,
    starts: np.ndarray,
    pixels: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Append, from `segment` on, a segment for each ray that meets `box`.

    The box is (first row, end row, first column, end column), and a pixel's index is relative to
    it. Segments are padded to a multiple of four entries. Returns the new number of segments, or
    -1 if the arrays are too small.
    """
    count = np.uint64(starts[segment])
    size, one = rays.pixel_size, np.uint64(1)
    for v in range(len(rays.views)):
        view = rays.views[v]
        for k in _bins_through(view, box, rays.n_bins, rays.divergent):
            down, right = view[0, 0], view[0, 1]
            if rays.divergent:
                down = view[1, 0] + k * view[2, 0] - down
                right = view[1, 1] + k * view[2, 1] - right
            major = 0 if abs(down) >= abs(right) else 1
            begin, end = box[2 * major], box[2 * major + 1]
            low, high = box[2 - 2 * major], box[3 - 2 * major]
            major_pitch, minor_pitch = (pitch, 1) if major == 0 else (1, pitch)
            if segment + 2 > len(starts) or count + (end - begin) * (high - low) + 4 > len(pixels):
                return -1

            if rays.model == STRIP:
                a, a_slope = _follow(view, k - 0.5, major, rays.divergent)
                b, b_slope = _follow(view, k + 0.5, major, rays.divergent)
                a_abs, b_abs = abs(a_slope), abs(b_slope)
                a_inverse, b_inverse = 0.5 / max(a_abs, FLAT), 0.5 / max(b_abs, FLAT)
                length = math.hypot(down * size[0], right * size[1])
                scale = length / abs(down * view[2, 1] - right * view[2, 0])
                for i in range(begin, end):
                    at_a, at_b = a + a_slope * i + 0.5, b + b_slope * i + 0.5
                    first = max(math.floor(min(at_a - a_abs / 2, at_b - b_abs / 2)), low)
                    last = min(math.floor(max(at_a + a_abs / 2, at_b + b_abs / 2)), high - 1)
                    for j in range(first, last + 1):
                        area = abs(
                            _area_before(at_a - j, a_abs, a_inverse)
                            - _area_before(at_b - j, b_abs, b_inverse)
                        )
                        weight = area * scale
                        if rays.divergent:
                            p = (i - view[0, major]) * size[major]
                            q = (j - view[0, 1 - major]) * size[1 - major]
                            weight *= length / math.sqrt(p * p + q * q)
                        pixels[count] = (i - begin) * major_pitch + (j - low) * minor_pitch
                        weights[count] = weight
                        count += np.uint64(area > _NEGLIGIBLE)
            else:
                intercept, slope = _follow(view, float(k), major, rays.divergent)
                inverse = 1 / max(abs(slope), FLAT) if rays.model == LINE else 1.0
                length = math.hypot(size[major], slope * size[1 - major])
                enter, leave = begin, end
                if slope != 0:
                    p, q = (low - 1 - intercept) / slope, (high - intercept) / slope
                    enter = int(min(max(min(p, q), begin), end))
                    leave = int(max(min(max(p, q) + 2, end), begin))
                for i in range(enter, leave):
                    position = intercept + slope * i
                    floor = np.floor(position)
                    share = min(max(0.5 + (floor + 0.5 - position) * inverse, 0.0), 1.0)
                    j = int(floor)
                    pixel = (i - begin) * major_pitch + (j - low) * minor_pitch
                    # Written always and kept conditionally: a branch would be unpredictable.
                    pixels[count], weights[count] = pixel, share * length
                    count += np.uint64((share > _NEGLIGIBLE) & (low <= j) & (j < high))
                    pixels[count], weights[count] = pixel + minor_pitch, (1 - share) * length
                    count += np.uint64((share < 1 - _NEGLIGIBLE) & (low <= j + 1) & (j + 1 < high))

            if count > np.uint64(starts[segment]):
                while count & np.uint64(3):
                    pixels[count], weights[count] = pixels[count - one], 0
                    count += one
                ray_of[segment] = v * rays.n_bins + k
                segment += 1
                starts[segment] = count
    return segment
