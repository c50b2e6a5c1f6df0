"""The value and the curvature of the commonest potentials, in one pass on a CPU.

The classes in `objectives/potentials/` define them, and a GPU's pass is traced from those. Here
each formula is rearranged so that the value and the curvature share one division. That saves time.
"""

from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from torch import Tensor

from .runtime import buffers
from .runtime.dispatch import array
from .runtime.jit import exact_jit, intrinsic, jit
from .runtime.threads import run_range

MINIMAL_SURFACES, SQUARE_ROOT, LORENTZIAN, GEMAN_MCCLURE, HUBER = range(5)
_CHUNK = 1024  # So many entries stay in the first cache while each formula passes over them.
_NARROW = 1e15  # Constants within this factor of one leave float32 room to spare.

Recipe = list[tuple[int, float, float]]
"""A sum of `gain * profile(s / scale²)`, as rows (kind, 1 / scale², gain)."""


def weigh(
    recipe: Recipe, values: Tensor, square: bool, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Σ weights · θ for each item, and weights · θ′(t)/t, at t² = `values` or their squares."""
    curvature = buffers.empty_like(values)
    flat = curvature.numpy().reshape(len(values), -1)
    sums = np.empty((len(flat), -(-flat.shape[1] // _CHUNK)))
    factors = flat[:0] if weights is None else array(weights.flatten(1))
    narrow = values.dtype == torch.float32 and all(
        kind != LORENTZIAN and all(1 / _NARROW < abs(v) < _NARROW for v in (k, gain, k * gain))
        for kind, k, gain in recipe
    )
    rows = np.array(recipe, np.float32 if narrow else np.float64)
    arguments = rows, array(values.flatten(1)), square, factors, flat, sums
    run_range(_weigh, sums.size, 4 * flat.size, *arguments)
    return torch.from_numpy(sums.sum(1)), curvature


@intrinsic
def _split(_: Any, number: Any) -> Any:
    """Split a float64 into `(m, e)`, with `number = m * 2**e` and m between √½ and √2."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        long, double = ir.IntType(64), ir.DoubleType()
        bits = builder.bitcast(arguments[0], long)
        root_half = long(int(np.sqrt(0.5).view(np.int64)))
        exponent = builder.ashr(builder.sub(bits, root_half), long(52))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, long(52))), double)
        small = builder.sitofp(builder.trunc(exponent, ir.IntType(32)), double)
        return context.make_tuple(builder, signature.return_type, [mantissa, small])

    return types.UniTuple(types.float64, 2)(types.float64), generate


@exact_jit
def _add_lorentzian(s: np.ndarray, k: float, gain: float, v: np.ndarray, q: np.ndarray) -> None:
    """Add ln(1 + k s) and its curvature. The C library's logarithm would not be vectorized."""
    for i in range(len(q)):
        z = s[i] * k
        mantissa, exponent = _split(1 + z)
        excess = z if exponent == 0 else mantissa - 1
        # ln(1 + excess) = 2 artanh(w), whose series converges to rounding in ten terms.
        w = excess / (2 + excess)
        a = w * w
        b = a * a
        even = 1 + b * (1 / 5 + b * (1 / 9 + b * (1 / 13 + b * (1 / 17))))
        odd = 1 / 3 + b * (1 / 7 + b * (1 / 11 + b * (1 / 15 + b * (1 / 19))))
        value = 2 * w * (even + a * odd) + exponent * 0.6931471805599453
        v[i] += gain * (value if z < np.inf else z)
        q[i] += 2 * gain * k / (1 + z)


@jit
def _weigh(
    start: int,
    stop: int,
    recipe: np.ndarray,
    values: np.ndarray,
    square: bool,
    weights: np.ndarray,
    curvature: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Weigh those chunks. Each entry has the recipe's precision, and their sum is float64."""
    real, work = recipe.dtype.type, np.empty((3, _CHUNK), recipe.dtype)
    one, two, s, v, scratch = real(1), real(2), work[0], work[1], work[2]
    for task in range(start, stop):
        item, chunk = divmod(task, sums.shape[1])
        given = values[item, chunk * _CHUNK : (chunk + 1) * _CHUNK]
        q = scratch[: len(given)]
        for i in range(len(q)):
            t = real(given[i])
            s[i], v[i], q[i] = t * t if square else t, 0, 0
        for row in range(len(recipe)):
            kind, k, gain = recipe[row, 0], recipe[row, 1], recipe[row, 2]
            if kind == MINIMAL_SURFACES:
                for i in range(len(q)):
                    root = np.sqrt(one + s[i] * k)
                    inverse = gain * k / (root * (one + root))
                    v[i] += (s[i] * inverse) * root
                    q[i] += inverse * (one + root)
            elif kind == SQUARE_ROOT:
                for i in range(len(q)):
                    root = np.sqrt(one + s[i] * k)
                    fourth = np.sqrt(root)
                    v[i] += gain * k * s[i] / ((one + root) * (one + fourth))
                    q[i] += gain * k / (two * root * fourth)
            elif kind == LORENTZIAN:
                _add_lorentzian(s, k, gain, v, q)
            elif kind == GEMAN_MCCLURE:
                for i in range(len(q)):
                    inverse = one / (one + s[i] * k)
                    v[i] += gain * k * s[i] * inverse
                    q[i] += two * gain * k * inverse * inverse
            else:
                for i in range(len(q)):
                    z = s[i] * k
                    root = np.sqrt(max(z, one))
                    v[i] += gain * (root - one / two if z > 1 else z / two)
                    q[i] += gain * k / root
        out, total = curvature[item, chunk * _CHUNK :], 0.0
        if len(weights):
            weight = weights[item % len(weights), chunk * _CHUNK :]
            for i in range(len(q)):
                v[i] *= weight[i]
                q[i] *= weight[i]
        for i in range(len(q)):
            total += np.float64(v[i])
            out[i] = q[i]
        sums[item, chunk] = total
