"""The passes of an iteration over `(batch, ...)` tensors, each fused into one. Sums are float64.

A pair of bounds, or a mask, is `None` if there is none. Bounds are numbers or are shaped like x.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..fusion.fused import fused
from ..runtime import buffers
from ..runtime.dispatch import array, compiled_for
from ..runtime.jit import exact_jit, inline, jit
from ..runtime.threads import run_range
from .vectors import CHUNK, add_scaled, as_arrays, by_item, dot, ratio, spread

Limits = tuple[Tensor, Tensor]


class Measures(NamedTuple):
    """What is measured of the projected gradient g, and of the step s from the point before."""

    free: Tensor | None  # One where descent is not blocked by a bound that x touches.
    gradient: Tensor
    sums: Tensor  # gᵀg, gᵀD⁻¹g, xᵀDx, sᵀs and the two ends' slopes along s, as `(5, batch)`.


@fused
def measure(
    x: Tensor,
    gradient: Tensor,
    diagonal: Tensor,
    limits: Limits | None,
    before: tuple[Tensor, Tensor],
) -> Measures:
    """Project the gradient on the bounds, and take its sums. `before` is the earlier x and its
    gradient."""
    if not compiled_for(x, gradient, diagonal):
        return measure_reference(x, gradient, diagonal, limits, before)
    outputs = [buffers.empty_like(x) for _ in range(2)] if limits else []
    scratch = _rows(*outputs) if limits else [np.empty((0, 0), array(x).dtype)] * 2
    sums = _run(_measure, x, 5, *_rows(x, gradient, diagonal, *before), *_ends(limits, x), *scratch)
    return Measures(outputs[0], outputs[1], sums) if limits else Measures(None, gradient, sums)


def measure_reference(
    x: Tensor,
    gradient: Tensor,
    diagonal: Tensor,
    limits: Limits | None,
    before: tuple[Tensor, Tensor],
) -> Measures:
    free = None if limits is None else unblocked(x, gradient, limits)
    g, step = gradient if free is None else gradient * free, x - before[0]
    pairs = (g, g), (g, g / diagonal), (x, x * diagonal), (step, step), (step, gradient + before[1])
    return Measures(free, g, torch.stack([dot(a, b) for a, b in pairs]))


def unblocked(x: Tensor, gradient: Tensor, limits: Limits) -> Tensor:
    """One where descent is not blocked by a bound that x touches, and zero where it is."""
    if not compiled_for(x, gradient):
        return (torch.where(gradient > 0, *limits) != x).to(x.dtype)
    free = buffers.empty_like(x)
    _run(_unblocked, x, 0, *_rows(x, gradient, free), *_ends(limits, x))
    return free


@fused
def project(
    x: Tensor, direction: Tensor, gradient: Tensor, free: Tensor, limits: Limits
) -> tuple[Tensor, Tensor]:
    """The free part of the direction, cut short at the bounds; and the slopes after and before.

    It overshoots by a rounding, so that clamping lands on the bound itself.
    """
    overshoot = 1 + 2 * torch.finfo(direction.dtype).eps
    if not compiled_for(x, direction):
        wanted = direction * free.to(direction.dtype)
        step = (wanted.clamp(limits[0] - x, limits[1] - x) * overshoot).to(direction.dtype)
        return step, torch.stack([dot(gradient, step), dot(gradient, wanted)])
    step = buffers.empty_like(direction)
    return step, _run(
        _project, x, 2, *_rows(x, direction, gradient, free, step), *_ends(limits, x), overshoot
    )


@fused
def move(x: Tensor, length: Tensor, direction: Tensor, limits: Limits | None) -> Tensor:
    """`x + length * direction`, clamped."""
    if limits is None:
        return add_scaled(x, length, direction)
    if not compiled_for(x, direction):
        return add_scaled(x, length, direction).clamp_(*limits)
    out = buffers.empty_like(x)
    _run(_move, x, 0, *_rows(x, direction, out), *_ends(limits, x), array(length.to(x.dtype)))
    return out


@fused
def gradient_change(
    gradients: tuple[Tensor, Tensor], free: Tensor | None, length: Tensor, directions: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """The free part of the gradient's change over a step, divided by the step's length; and its
    products with some directions, as `(batch, directions)`. It has their precision."""
    like = directions[0]
    factor = ratio(torch.ones_like(length), length).to(gradients[0].dtype)
    if not compiled_for(like, *gradients):
        change = (gradients[1] - gradients[0]) * spread(factor, like)
        change = (change if free is None else change * free).to(like.dtype)
        return change, torch.stack([dot(direction, change) for direction in directions], 1)
    mask = np.ones((1, CHUNK), array(gradients[0]).dtype) if free is None else by_item(free)
    change = buffers.empty_like(like)
    given = *_rows(*gradients, change), mask, as_arrays(directions), array(factor)
    return change, _run(_gradient_change, like, len(directions), *given).T


def _rows(*tensors: Tensor) -> list[np.ndarray]:
    return [by_item(tensor) for tensor in tensors]


def _ends(limits: Limits | None, x: Tensor) -> list[np.ndarray]:
    """The bounds as arrays. A number becomes one chunk, which serves for all."""
    dtype = array(x).dtype
    if limits is None:
        return [np.empty((0, 0), dtype)] * 2
    return [_rows(end)[0] if end.ndim else np.full((1, CHUNK), end.item(), dtype) for end in limits]


def _run(kernel: Any, x: Tensor, count: int, *arguments: Any) -> Tensor:
    """Sums are formed chunk by chunk, so they do not depend on the batch or on the threads."""
    sums = np.empty((count, len(x), math.ceil(x[0].numel() / CHUNK)))
    run_range(kernel, math.prod(sums.shape[1:]), 8 * x.numel(), sums, *arguments)
    return torch.from_numpy(sums.sum(2))


@inline
def _piece(rows: np.ndarray, item: int, chunk: int) -> np.ndarray:
    first = chunk * CHUNK % rows.shape[1]
    return rows[item % len(rows), first : first + CHUNK]


@inline
def _find_free(x: Any, gradient: Any, low: Any, high: Any, free: Any) -> None:
    for i in range(len(x)):
        below, above = low[i], high[i]
        free[i] = (below if gradient[i] > 0 else above) != x[i]


@jit
def _unblocked(
    start: int, stop: int, sums: Any, xs: Any, gradients: Any, frees: Any, lower: Any, upper: Any
) -> None:
    for task in range(start, stop):
        n, c = divmod(task, sums.shape[2])
        low, high = _piece(lower, n, c), _piece(upper, n, c)
        _find_free(_piece(xs, n, c), _piece(gradients, n, c), low, high, _piece(frees, n, c))


@jit
def _measure(
    start: int,
    stop: int,
    sums: np.ndarray,
    xs: np.ndarray,
    gradients: np.ndarray,
    diagonals: np.ndarray,
    earlier_xs: np.ndarray,
    earlier_gradients: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    frees: np.ndarray,
    projections: np.ndarray,
) -> None:
    for task in range(start, stop):
        n, c = divmod(task, sums.shape[2])
        x, whole, d = _piece(xs, n, c), _piece(gradients, n, c), _piece(diagonals, n, c)
        g, x0, g0 = whole, _piece(earlier_xs, n, c), _piece(earlier_gradients, n, c)
        if len(lower):
            free, g = _piece(frees, n, c), _piece(projections, n, c)
            _find_free(x, whole, _piece(lower, n, c), _piece(upper, n, c), free)
            for i in range(len(x)):
                g[i] = whole[i] * free[i]
        square = promise = size = length = slopes = 0.0
        for i in range(len(x)):
            wide, step = np.float64(g[i]), np.float64(x[i] - x0[i])
            square += wide * wide
            promise += wide * (g[i] / d[i])
            size += np.float64(x[i]) * (x[i] * d[i])
            length += step * step
            slopes += step * (whole[i] + g0[i])
        for k, total in enumerate((square, promise, size, length, slopes)):
            sums[k, n, c] = total


@jit
def _project(
    start: int,
    stop: int,
    sums: np.ndarray,
    xs: np.ndarray,
    directions: np.ndarray,
    gradients: np.ndarray,
    frees: np.ndarray,
    steps: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    overshoot: float,
) -> None:
    gain = xs.dtype.type(overshoot)
    for task in range(start, stop):
        n, c = divmod(task, sums.shape[2])
        x, d, g = _piece(xs, n, c), _piece(directions, n, c), _piece(gradients, n, c)
        free, step = _piece(frees, n, c), _piece(steps, n, c)
        low, high = _piece(lower, n, c), _piece(upper, n, c)
        for i in range(len(x)):
            step[i] = _clamped(d[i] * free[i], low[i] - x[i], high[i] - x[i]) * gain
        after = before = 0.0
        for i in range(len(x)):
            after += np.float64(g[i]) * step[i]
            before += np.float64(g[i]) * (d[i] * free[i])
        sums[0, n, c], sums[1, n, c] = after, before


@inline
def _clamped(value: float, low: float, high: float) -> float:
    """The value within those bounds. NaN stays NaN."""
    value = low if value < low else value
    return high if value > high else value


@exact_jit
def _move(
    start: int,
    stop: int,
    sums: np.ndarray,
    xs: np.ndarray,
    directions: np.ndarray,
    outs: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    lengths: np.ndarray,
) -> None:
    for task in range(start, stop):
        n, c = divmod(task, sums.shape[2])
        x, d, out = _piece(xs, n, c), _piece(directions, n, c), _piece(outs, n, c)
        low, high, length = _piece(lower, n, c), _piece(upper, n, c), lengths[n]
        for i in range(len(x)):
            out[i] = _clamped(x[i] + length * d[i], low[i], high[i])


@jit
def _gradient_change(
    start: int,
    stop: int,
    sums: np.ndarray,
    earlier: np.ndarray,
    later: np.ndarray,
    changes: np.ndarray,
    frees: np.ndarray,
    directions: Any,
    factors: np.ndarray,
) -> None:
    for task in range(start, stop):
        n, c = divmod(task, sums.shape[2])
        g0, g1, y = _piece(earlier, n, c), _piece(later, n, c), _piece(changes, n, c)
        free, factor = _piece(frees, n, c), factors[n]
        for i in range(len(y)):
            y[i] = (g1[i] - g0[i]) * factor * free[i]
        for k in range(len(directions)):
            d, total = _piece(directions[k], n, c), 0.0
            for i in range(len(y)):
                total += np.float64(d[i]) * y[i]
            sums[k, n, c] = total
