"""`bank.sweep` on a CPU, in one pass that stores no response.

A window is folded about both axes into four kinds of sum, even or odd along each. A filter's four
responses are sums and differences of its products with those, which takes a quarter of the work.
A padded plane is one long row, cut into strips whose responses stay in the first-level cache.
"""

import math
from functools import lru_cache
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from ..runtime import buffers, lanes
from ..runtime.dispatch import array
from ..runtime.jit import jit, leaf
from ..runtime.threads import run_range
from .bank import SIDE, Asked, Plane, Swept, mirrored
from .patches import Cover

BLOCK = 4  # The number of filters must be a multiple of it.
_STRIP, _HALF = 32, SIDE // 2  # A strip is at least two of the widest vectors.
_TAPS = _HALF**2
_GRADIENT, _ENERGY, _PRODUCT, _HESSIAN = range(4)


def sweep(
    x: Tensor, v: Tensor | None, plane: Plane, filters: Tensor, gains: Tensor, asked: Asked
) -> Swept:
    """Do what `bank.sweep` does."""
    cover, inside, pitch = _layout(tuple(x.shape[1:]), plane)
    here = cover.extract(x.flatten(1))
    along = here if v is None else cover.extract(v.flatten(1))
    planes, length = len(x) * here.shape[1], here.shape[2]
    out = buffers.empty_like(here).zero_() if asked != "energy" else here
    diagonal = buffers.empty_like(here) if v is None else here
    # Bands that are two apart never write to the same place, whatever the number of threads.
    band = _STRIP * max(64, math.ceil((SIDE * pitch + _STRIP) / _STRIP))
    totals = np.zeros((planes, math.ceil(len(inside) / band)))
    rows = tuple(each.numpy().reshape(planes, length) for each in (here, along, out, diagonal))
    taps, dtype = _folded(array(filters)), rows[0].dtype
    sizes = array(filters.square().sum((1, 2)))
    bank = taps, np.ascontiguousarray(taps.swapaxes(1, 2)), array(gains.T), sizes
    given = rows, bank, inside.astype(dtype), totals, pitch, band, get_args(Asked).index(asked)
    for parity in range(min(2, totals.shape[1])):
        tasks = planes * len(range(parity, totals.shape[1], 2))
        run_range(_sweep, tasks, 50 * x.numel(), parity, *given, lanes.widest(dtype))

    total = torch.from_numpy(totals.reshape(len(x), -1).sum(1))
    image = None if asked == "energy" else cover.add_back(out).view(x.shape)
    if v is not None:
        return Swept(total, image, None)
    shape = x.movedim(plane, (-2, -1)).shape
    grid = diagonal[..., : shape[-2] * pitch].unflatten(-1, (-1, pitch))[..., : shape[-1]]
    return Swept(total, image, grid.reshape(shape).movedim((-2, -1), plane))


@lru_cache(12)
def _layout(shape: tuple[int, ...], plane: Plane) -> tuple[Cover, np.ndarray, int]:
    """The copier of the padded planes, which of their places start a window, and their width."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    down, across = (mirrored(shape[axis], "cpu").numpy() * strides[axis] for axis in plane)
    starts = np.zeros(1, int)
    for axis in range(-len(shape), 0):
        if axis not in plane:
            starts = np.add.outer(starts, np.arange(shape[axis]) * strides[axis]).ravel()
    (rows, columns), pitch = (shape[axis] for axis in plane), len(across)
    inside = np.tile(np.arange(pitch) < columns, rows)
    inside = np.pad(inside, (0, -len(inside) % _STRIP))
    places = np.pad(np.add.outer(down, across).ravel(), (0, _STRIP + SIDE), "edge")
    return (
        Cover(torch.from_numpy(starts), torch.from_numpy(places), math.prod(shape)),
        inside,
        pitch,
    )


def _folded(filters: np.ndarray) -> np.ndarray:
    """Fold the filters into `(4 kinds, count, 16 taps)`, in the order of `_fold`."""
    a, b, c, d = (filters[:, ::i, ::j][:, :_HALF, :_HALF] for i in (1, -1) for j in (1, -1))
    kinds = np.stack([a + b + c + d, a - b - c + d, a + b - c - d, a - b + c - d]) / 4
    return kinds.reshape(4, len(filters), _TAPS)


@jit
def _sweep(
    start: int,
    stop: int,
    parity: int,
    rows: Any,
    bank: Any,
    inside: np.ndarray,
    totals: np.ndarray,
    pitch: int,
    band: int,
    asked: int,
    width: Any,
) -> None:
    (x, v, out, diagonal), (taps, back, gains, sizes) = rows, bank
    folds = _aligned(4 * _TAPS * _STRIP, x)
    at, change = _aligned(4 * len(sizes) * _STRIP, x), _aligned(4 * len(sizes) * _STRIP, x)
    for task in range(start, stop):
        plane, number = divmod(task, (totals.shape[1] + 1 - parity) // 2)
        number = 2 * number + parity
        for place in range(number * band, min((number + 1) * band, len(inside)), _STRIP):
            first = plane * x.shape[1] + place
            _fold(x, first, pitch, folds, width)
            _mix(taps, folds, at, width)
            if asked == _GRADIENT:
                total = _weigh(at, gains, sizes, inside, place, diagonal, first, width)
            else:
                _fold(v, first, pitch, folds, width)
                _mix(taps, folds, change, width)
                total = _apply_curvature(at, change, gains, inside, place, asked == _HESSIAN, width)
            totals[plane, number] += total
            if asked != _ENERGY:
                _mix(back, at, folds, width)
                _unfold(folds, out, first, pitch, width)


@jit
def _aligned(size: int, like: np.ndarray) -> np.ndarray:
    room = np.empty(size + 16, like.dtype)
    skipped = (64 - np.int64(room.ctypes.data) % 64) % 64 // room.itemsize
    return room[skipped : skipped + size]


@leaf
def _fold(x: np.ndarray, first: int, pitch: int, folds: np.ndarray, width: Any) -> None:
    """Fold a strip's windows into sums: even along both axes, odd along both, down, and across."""
    kind = _TAPS * _STRIP
    for tap in range(_TAPS):
        i, j = tap // _HALF, tap % _HALF
        top, bottom = first + i * pitch, first + (SIDE - 1 - i) * pitch
        for s in range(0, _STRIP, len(width)):
            left, right, to = s + j, s + SIDE - 1 - j, tap * _STRIP + s
            a, b = lanes.load(x, top + left, width), lanes.load(x, top + right, width)
            c, d = lanes.load(x, bottom + left, width), lanes.load(x, bottom + right, width)
            lanes.store(folds, to, (a + b) + (c + d))
            lanes.store(folds, to + kind, (a - b) - (c - d))
            lanes.store(folds, to + 2 * kind, (a + b) - (c + d))
            lanes.store(folds, to + 3 * kind, (a - b) + (c - d))


@leaf
def _unfold(folds: np.ndarray, out: np.ndarray, first: int, pitch: int, width: Any) -> None:
    """The adjoint of `_fold`. It goes by columns, since a load waits for a store it overlaps."""
    kind = _TAPS * _STRIP
    for column in range(SIDE):
        j, sign = (column, 1) if column < _HALF else (SIDE - 1 - column, -1)
        for i in range(_HALF):
            top, bottom = first + i * pitch + column, first + (SIDE - 1 - i) * pitch + column
            for s in range(0, _STRIP, len(width)):
                at = (i * _HALF + j) * _STRIP + s
                even = lanes.load(folds, at, width) + sign * lanes.load(folds, at + 3 * kind, width)
                odd = sign * lanes.load(folds, at + kind, width)
                odd = odd + lanes.load(folds, at + 2 * kind, width)
                lanes.store(out, top + s, lanes.load(out, top + s, width) + (even + odd))
                lanes.store(out, bottom + s, lanes.load(out, bottom + s, width) + (even - odd))


@leaf
def _mix(matrices: np.ndarray, source: np.ndarray, target: np.ndarray, width: Any) -> None:
    """Multiply each kind by its matrix, on four rows and two vectors at a time."""
    _, rows, inner = matrices.shape
    step = len(width)
    for kind in range(4):
        for row in range(0, rows, BLOCK):
            for s in range(0, _STRIP, 2 * step):
                a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = lanes.zeros(source, width)
                for k in range(inner):
                    at = (kind * inner + k) * _STRIP + s
                    u0, u1 = lanes.load(source, at, width), lanes.load(source, at + step, width)
                    a, b = matrices[kind, row, k], matrices[kind, row + 1, k]
                    c, d = matrices[kind, row + 2, k], matrices[kind, row + 3, k]
                    a0, a1, b0, b1 = a0 + a * u0, a1 + a * u1, b0 + b * u0, b1 + b * u1
                    c0, c1, d0, d1 = c0 + c * u0, c1 + c * u1, d0 + d * u0, d1 + d * u1
                to = (kind * rows + row) * _STRIP + s
                _put(target, to, _STRIP, a0, b0, c0, d0)
                _put(target, to + step, _STRIP, a1, b1, c1, d1)


@leaf
def _put(target: np.ndarray, to: int, stride: int, a: Any, b: Any, c: Any, d: Any) -> None:
    lanes.store(target, to, a)
    lanes.store(target, to + stride, b)
    lanes.store(target, to + 2 * stride, c)
    lanes.store(target, to + 3 * stride, d)


@leaf
def _responses(kinds: np.ndarray, at: int, stride: int, width: Any) -> Any:
    """The two parts of a filter, and those of its mirror image."""
    a, b = lanes.load(kinds, at, width), lanes.load(kinds, at + stride, width)
    c, d = lanes.load(kinds, at + 2 * stride, width), lanes.load(kinds, at + 3 * stride, width)
    return a + b, c + d, a - b, c - d


@leaf
def _cost(even: Any, odd: Any, gains: np.ndarray, norm: int) -> Any:
    """Compute `bank.profile` and `bank.curvature`, with one division."""
    g0, g1, g2, g3 = gains[norm, 0], gains[norm, 1], gains[norm, 2], gains[norm, 3]
    squared = even * even + odd * odd
    half = lanes.sqrt(squared + 1)
    root = lanes.sqrt(half)
    sums = (root + 1) * (half + 1)
    inverse = 1 / (root * sums)
    p = inverse * sums
    p2 = p * p
    cost = inverse * (g0 * (half + root) + 2 * (g1 * root + g2)) + 0.5 * (g3 * (p2 * p2))
    return squared * cost, p2 * (g0 + p * (g1 + p2 * (g2 + p2 * p * g3)))


@leaf
def _weigh(
    at: np.ndarray,
    gains: np.ndarray,
    sizes: np.ndarray,
    inside: np.ndarray,
    place: int,
    diagonal: np.ndarray,
    first: int,
    width: Any,
) -> float:
    """Return a strip's value, store its diagonal, and multiply its responses by Q."""
    count, total = len(sizes), lanes.zeros(at, width)
    for s in range(0, _STRIP, len(width)):
        live = lanes.load(inside, place + s, width)
        costs = entries = lanes.zeros(at, width)
        for k in range(count):
            a, b, c, d = _responses(at, k * _STRIP + s, count * _STRIP, width)
            (one, q), (other, r) = _cost(a, b, gains, k), _cost(c, d, gains, count + k)
            costs, entries = costs + (one + other), entries + sizes[k] * (q + r)
            q, r = q * live, r * live
            a, b, c, d = q * a, q * b, r * c, r * d
            _put(at, k * _STRIP + s, count * _STRIP, a + c, a - c, b + d, b - d)
        total = total + live * costs
        lanes.store(diagonal, first + s, entries)
    return lanes.total(total)


@leaf
def _product(a: Any, b: Any, u: Any, v: Any, gains: np.ndarray, norm: int, exact: bool) -> Any:
    """The energy and the product, from the responses (a, b) of x and (u, v) of a direction."""
    g0, g1, g2, g3 = gains[norm, 0], gains[norm, 1], gains[norm, 2], gains[norm, 3]
    p2 = 1 / lanes.sqrt(a * a + b * b + 1)
    p = lanes.sqrt(p2)
    q = p2 * (g0 + p * (g1 + p2 * (g2 + p2 * p * g3)))
    energy, first, second = q * (u * u + v * v), q * u, q * v
    if exact:
        radial = p2 * p2 * p2 * (g0 + p * (1.5 * g1 + p2 * (2.5 * g2 + p2 * p * (4 * g3))))
        radial = radial * (a * u + b * v)
        first, second = first - radial * a, second - radial * b
    return energy, first, second


@leaf
def _apply_curvature(
    at: np.ndarray,
    change: np.ndarray,
    gains: np.ndarray,
    inside: np.ndarray,
    place: int,
    exact: bool,
    width: Any,
) -> float:
    """Return the energy of `change`, and store its product with W, or the Hessian, in `at`."""
    count, total = len(gains) // 2, lanes.zeros(at, width)
    for s in range(0, _STRIP, len(width)):
        live = lanes.load(inside, place + s, width)
        for k in range(count):
            a, b, c, d = _responses(at, k * _STRIP + s, count * _STRIP, width)
            t, u, v, w = _responses(change, k * _STRIP + s, count * _STRIP, width)
            one, a, b = _product(a, b, live * t, live * u, gains, k, exact)
            other, c, d = _product(c, d, live * v, live * w, gains, count + k, exact)
            total = total + (one + other)
            _put(at, k * _STRIP + s, count * _STRIP, a + c, a - c, b + d, b - d)
    return lanes.total(total)
