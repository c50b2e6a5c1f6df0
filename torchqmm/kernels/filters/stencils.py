"""The CPU's loop for `differences`, over arrays `(batch, slices, rows, columns)`.

At an edge the step to the neighbour is zero, which makes that difference zero. All arithmetic has
the output's precision, so a float32 direction is differenced exactly under a float64 iterate.
"""

from typing import Any

import numpy as np

from ..runtime import lanes
from ..runtime.jit import leaf

INNER, NORMAL, RELAX = range(3)
_ONE = (0,)
Steps = tuple[int, int, int]


@leaf
def _read(table: np.ndarray, at: int, out: np.ndarray, width: tuple[int, ...]) -> Any:
    return lanes.cast(out, lanes.load(table, at, width))


@leaf
def _pixels(
    kind: int, k: np.ndarray, arrays: Any, at: int, back: Steps, on: Steps, width: tuple[int, ...]
) -> Any:
    """Compute one vector of the output, from the flat index `at` on."""
    a, b, (right, local, inverse), out = arrays
    p, here, total = _read(a, at, out, width), _read(b, at, out, width), lanes.zeros(out, width)
    for axis in range(3):
        ahead = _read(b, at + on[axis], out, width) - here
        if kind == INNER:
            total = total + k[axis] * ((_read(a, at + on[axis], out, width) - p) * ahead)
        else:
            behind = here - _read(b, at - back[axis], out, width)
            total = total + k[axis] * (_read(a, at - back[axis], out, width) * behind - p * ahead)
    if kind == RELAX:
        total = total + (_read(local, at, out, width) * here - _read(right, at, out, width))
        return here - k[3] * _read(inverse, at, out, width) * total
    return total if kind == INNER else total + lanes.load(out, at, width)


@leaf
def sweep(
    start: int, stop: int, kind: int, k: np.ndarray, arrays: Any, width: tuple[int, ...]
) -> None:
    """Make that kind of pass over those lines. `k` holds each axis's factor, and a step length."""
    out, n = arrays[3], len(width)
    _, slices, rows, columns = out.shape
    for line in range(start, stop):
        z, y, first, last = line // rows % slices, line % rows, line * columns, columns - 1
        back = rows * columns * (z > 0), columns * (y > 0)
        on = rows * columns * (z < slices - 1), columns * (y < rows - 1)
        for x in range(0, columns, last if last > n else 1):
            steps = (back[0], back[1], int(x > 0)), (on[0], on[1], int(x < last))
            lanes.store(
                out, first + x, _pixels(kind, k, arrays, first + x, steps[0], steps[1], _ONE)
            )
        if last > n:
            steps, end = ((back[0], back[1], 1), (on[0], on[1], 1)), first + last - n
            # The last vector overlaps the one before, so it must read the output first.
            tail = _pixels(kind, k, arrays, end, steps[0], steps[1], width)
            for at in range(first + 1, end, n):
                lanes.store(out, at, _pixels(kind, k, arrays, at, steps[0], steps[1], width))
            lanes.store(out, end, tail)
