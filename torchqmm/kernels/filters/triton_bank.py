"""`bank.on_planes` on a GPU, in two launches that store no filter's response.

The first takes each pixel's window through the filters, the potential, and back through the
filters. In the second, each pixel gathers its shares of the windows that hold it.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..runtime.triton_launch import kernel, launch
from . import bank

_ASKED = {"gradient": 0, "energy": 1, "product": 2, "hessian": 3}
GRADIENT, ENERGY, PRODUCT, HESSIAN = map(tl.constexpr, _ASKED.values())
SIDE, BEFORE, TAPS = map(tl.constexpr, (bank.SIDE, bank.BEFORE, bank.SIDE**2))
_PIXELS = 16  # A program takes so many pixels, and their norms so many at a time.
PIXELS, NORMS = tl.constexpr(_PIXELS), tl.constexpr(16)


def on_planes(
    x: Tensor, v: Tensor | None, pairs: Tensor, gains: Tensor, asked: bank.Asked
) -> bank.Swept:
    x, norms = x.contiguous(), pairs.shape[1]
    costs, diagonal, image = (torch.empty_like(x) for _ in range(3))
    windows = x.new_empty(x.numel() if asked != "energy" else 1, bank.SIDE**2)
    given = x if v is None else v.contiguous(), pairs.contiguous(), gains.contiguous()
    programs, sizes = triton.cdiv(x.numel(), _PIXELS), (x.numel(), *x.shape[1:])
    launch(_weigh, programs, x, *given, costs, diagonal, windows, *sizes, norms, _ASKED[asked])
    if asked != "energy":
        launch(_gather, programs, image, windows, *sizes)
    return bank.Swept(
        costs.sum((1, 2), dtype=torch.float64),
        None if asked == "energy" else image,
        diagonal if asked == "gradient" else None,
    )


@triton.jit
def _pixels(count: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> tl.tensor:
    """This program's pixels, as a column: their flat indices, those of their planes' first pixels,
    their rows and their columns. Beyond the `count` they repeat the last."""
    pixel = tl.minimum(tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)[:, None], count - 1)
    within = pixel % (rows * columns)
    return pixel, pixel - within, within // columns, within % columns


@triton.jit
def _mirrored(place: tl.tensor, size: tl.tensor) -> tl.tensor:
    place = (place + size * (2 * SIDE)) % (2 * size)
    return tl.minimum(place, 2 * size - 1 - place)


@triton.jit
def _halves(x: tl.tensor, near: tl.tensor, far: tl.tensor) -> tl.tensor:
    """The sums and the differences of the pixels that a half turn of the window exchanges."""
    a, b = tl.load(x + near), tl.load(x + far)
    return a + b, a - b


@triton.jit
def _times(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.dot(a, b, input_precision="ieee", out_dtype=a.dtype)


@kernel
def _weigh(
    x: tl.tensor,
    v: tl.tensor,
    pairs: tl.tensor,
    gains: tl.tensor,
    costs: tl.tensor,
    diagonal: tl.tensor,
    windows: tl.tensor,
    count: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    norms: tl.tensor,
    asked: tl.constexpr,
) -> None:
    pixel, plane, row, column = _pixels(count, rows, columns)
    tap = tl.arange(0, TAPS // 2)[None, :]  # Each filter's other half follows from its symmetry.
    down, across, last = tap // SIDE - BEFORE, tap % SIDE - BEFORE, SIDE - 1 - 2 * BEFORE
    near = plane + _mirrored(row + down, rows) * columns + _mirrored(column + across, columns)
    far = plane + _mirrored(row + last - down, rows) * columns
    far += _mirrored(column + last - across, columns)
    sums, differences = _halves(x, near, far)
    if asked != GRADIENT:
        sums_of_v, differences_of_v = _halves(v, near, far)

    cost, size = tl.zeros((PIXELS, NORMS), sums.dtype), tl.zeros((PIXELS, NORMS), sums.dtype)
    back_even, back_odd = tl.zeros(sums.shape, sums.dtype), tl.zeros(sums.shape, sums.dtype)
    for first in range(0, norms, NORMS):
        norm = first + tl.arange(0, NORMS)[None, :]
        live, taps = norm < norms, pairs + norm * TAPS + tl.trans(tap)
        even, odd = tl.load(taps, live, 0), tl.load(taps + norms * TAPS, live, 0)
        g0, g1 = tl.load(gains + norm, live, 0), tl.load(gains + norms + norm, live, 0)
        g2, g3 = (
            tl.load(gains + 2 * norms + norm, live, 0),
            tl.load(gains + 3 * norms + norm, live, 0),
        )
        a, b = _times(sums, even), _times(differences, odd)
        squared = a * a + b * b
        root = tl.sqrt(tl.sqrt(1 + squared))
        p = 1 / root
        q = p * p * (g0 + p * (g1 + p * p * (g2 + p * p * p * g3)))
        if asked == GRADIENT:
            rise = squared / ((root + 1) * (root * root + 1))
            cost += rise * (g0 * (root + 1) + 2 * g1 + 2 * g2 * p) + g3 / 2 * squared / (
                1 + squared
            )
            size += 2 * q * tl.sum(even * even + odd * odd, 0)[None, :]
            c, d = q * a, q * b
        else:
            c, d = _times(sums_of_v, even), _times(differences_of_v, odd)
            cost += q * (c * c + d * d)
            along, c, d = a * c + b * d, q * c, q * d
            if asked == HESSIAN:  # Each gain is multiplied by twice one minus its power.
                falling = p * p * (g0 + p * (1.5 * g1 + p * p * (2.5 * g2 + p * p * p * 4 * g3)))
                radial = falling / (1 + squared) * along
                c, d = c - radial * a, d - radial * b
        if asked != ENERGY:
            back_even += _times(c, tl.trans(even))
            back_odd += _times(d, tl.trans(odd))

    tl.store(costs + pixel, tl.sum(cost, 1)[:, None])
    if asked == GRADIENT:
        tl.store(diagonal + pixel, tl.sum(size, 1)[:, None])
    if asked != ENERGY:
        window = windows + pixel.to(tl.int64) * TAPS
        tl.store(window + tap, back_even + back_odd)
        tl.store(window - tap + (TAPS - 1), back_even - back_odd)


@triton.jit
def _copy(place: tl.tensor, size: tl.tensor, number: tl.tensor) -> tl.tensor:
    """Where a pixel lies in the mirror image with that number. Number zero is the plane itself."""
    return number * size + tl.where(number % 2 == 0, place, size - 1 - place)


@kernel
def _gather(
    image: tl.tensor, windows: tl.tensor, count: tl.tensor, rows: tl.tensor, columns: tl.tensor
) -> None:
    pixel, plane, row, column = _pixels(count, rows, columns)
    tap = tl.arange(0, TAPS)[None, :]
    total = tl.zeros((PIXELS, TAPS), image.dtype.element_ty)
    above, beside = (rows + BEFORE) // rows, (columns + BEFORE) // columns
    for i in range(-above, above + 1):
        for j in range(-beside, beside + 1):
            y = _copy(row, rows, i) + BEFORE - tap // SIDE
            x = _copy(column, columns, j) + BEFORE - tap % SIDE
            inside = (y >= 0) & (y < rows) & (x >= 0) & (x < columns)
            total += tl.load(
                windows + (plane + y * columns + x).to(tl.int64) * TAPS + tap, inside, 0
            )
    tl.store(image + pixel, tl.sum(total, 1)[:, None])
