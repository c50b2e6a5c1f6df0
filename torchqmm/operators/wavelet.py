"""The orthogonal discrete wavelet transform."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..kernels.filters import banded
from .descriptions import describable
from .kernel import KernelOperator
from .shapes import as_shape


@describable
class Wavelet(KernelOperator):
    """The orthogonal wavelet transform in one to three dimensions, with periodic boundaries.

    The output has the shape of the input, and the adjoint is the inverse. If `2 ** levels` divides
    every size, the output is `pywt.coeffs_to_array(pywt.wavedecn(x, wavelet, "periodization",
    levels))[0]`, with the coarsest approximation first. Wherever a size is odd, its last sample
    passes unchanged to the end of the approximation, so the transform is orthogonal for any shape.

    >>> W = tq.Wavelet((4,), "haar")
    >>> W(torch.tensor([3.0, 3.0, 1.0, 1.0])).round().abs()
    tensor([4., 2., 0., 0.])

    Args:
        shape: The shape of the input.
        wavelet: PyWavelets' name of an orthogonal wavelet: `"haar"`, `"dbN"`, `"symN"` or
            `"coifN"`.
        levels: How often the approximation is split. By default it is as in PyWavelets, the most
            at which the filter fits the shortest axis, but at least one.
    """

    wavelet: str
    levels: int
    _low: np.ndarray

    def __init__(
        self, shape: Sequence[int], wavelet: str = "db4", levels: int | None = None
    ) -> None:
        shape, low = as_shape(shape), _low_pass(wavelet)
        if len(shape) > 3:
            raise ValueError(
                f"Wavelet takes one to three dimensions, not {shape}: leave out those of the batch"
            )
        if levels is None:
            levels = max(1, (min(shape) // (len(low) - 1)).bit_length() - 1)
        most = max(1, (max(shape) - 1).bit_length())
        if not isinstance(levels, Integral) or not 1 <= levels <= most:
            raise ValueError(
                f"levels must be an integer from 1 to {most} for a shape of {shape}, not {levels}"
            )
        super().__init__(shape, shape)
        self.wavelet, self.levels, self._low = wavelet, int(levels), low

    def scratch_values(self, items: int, device: torch.device) -> float:
        return 3 * items * math.prod(self.in_shape)

    def constructor_arguments(self) -> dict[str, Any]:
        return {"shape": self.in_shape, "wavelet": self.wavelet, "levels": self.levels}

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        if squared:
            return self._squared_transpose(x) if transposed else self._squared(x)
        out = x.clone()
        for level in range(self.levels)[:: -1 if transposed else 1]:
            corner = self._corner(level)
            out[corner] = self._level(out[corner], level, transposed, False)
        return out

    def _squared(self, x: Tensor) -> Tensor:
        out = torch.empty_like(x)
        for level in range(self.levels):
            out[self._corner(level)] = self._level(x, level, False, True)
        return out

    def _squared_transpose(self, y: Tensor) -> Tensor:
        out = torch.zeros_like(y)
        for level in range(self.levels):
            bands = y[self._corner(level)].clone()
            if level + 1 < self.levels:  # The later levels have taken the approximation's place.
                bands[self._corner(level + 1)] = 0
            out += self._level(bands, level, True, True)
        return out

    def _corner(self, level: int) -> tuple[slice, ...]:
        """Where the approximation lies after so many levels."""
        return slice(None), *(slice(math.ceil(size / 2**level)) for size in self.in_shape)

    def _level(self, x: Tensor, level: int, transposed: bool, squared: bool) -> Tensor:
        """Apply one level along every axis. The squared one starts from the input itself."""
        for axis, size in enumerate(self.in_shape, -len(self.in_shape)):
            x = self._step(size, level, transposed, squared)(x, axis)
        return x

    def _step(self, size: int, level: int, transposed: bool, squared: bool) -> "_Polyphase":
        def make() -> _Polyphase:
            matrix = _split(self._low, math.ceil(size / 2**level))
            if not squared:
                return _Polyphase(matrix, 2, transposed)
            # The squares of a product's entries are not the product of its factors' squares.
            for earlier in reversed(range(level)):
                matrix = matrix @ _split(self._low, math.ceil(size / 2**earlier))[: matrix.shape[1]]
            return _Polyphase(matrix.power(2), 2 ** (level + 1), transposed)

        return self.cached((size, level, transposed, squared), make)


class _Polyphase:
    """Applies a matrix whose two bands of rows each advance by `stride` columns, or its transpose.

    Such a matrix is not banded, but each block that maps one phase of the input to one band is.
    """

    def __init__(self, matrix: scipy.sparse.csr_array, stride: int, transposed: bool) -> None:
        self._stride, self._transposed = stride, transposed
        self._rows, self._size = math.ceil(matrix.shape[1] / stride), matrix.shape[transposed]
        entries = matrix.tocoo()
        target, row = np.divmod(entries.row.astype(np.int64), self._rows)
        column, source = np.divmod(entries.col.astype(np.int64), stride)
        if transposed:
            target, row, source, column = source, column, target, row
        sources, blocks = 2 if transposed else stride, np.arange(2 * stride)
        offsets, diagonal = np.unique(column - row, return_inverse=True)
        taps = np.zeros((len(blocks), len(offsets), self._rows))
        taps[target * sources + source, diagonal, row] = entries.data
        jobs = np.stack([*np.divmod(blocks, sources), blocks], 1)
        self._bank = banded.Bank(taps, offsets, np.asarray(taps.any(2)), jobs, {})

    def __call__(self, x: Tensor, axis: int) -> Tensor:
        # Bands lie one after the other along the axis, and phases are interleaved.
        parts = (2, self._rows) if self._transposed else (self._rows, self._stride)
        source, target = (axis - 1, axis) if self._transposed else (axis, axis - 1)
        if missing := math.prod(parts) - x.shape[axis]:
            x = torch.nn.functional.pad(x, (0, 0) * (-axis - 1) + (0, missing))
        channels = x.unflatten(axis, parts).movedim(source, 1).contiguous()
        out = banded.apply(self._bank, channels, axis)
        return out.movedim(1, target).flatten(axis - 1, axis).narrow(axis, 0, self._size)


def _split(low: np.ndarray, size: int) -> scipy.sparse.csr_array:
    """The orthogonal matrix of one level: the approximation, any odd sample, then the details."""
    half, odd = divmod(size, 2)
    high = low[::-1] * (-1.0) ** np.arange(1, len(low) + 1)
    rows, taps = np.divmod(np.arange(half * len(low)), len(low))
    columns = (2 * rows + len(low) // 2 - taps) % max(1, 2 * half)
    values = np.r_[low[taps], high[taps], [1.0][:odd]]
    places = (
        np.r_[rows, rows + half + odd, half : half + odd],
        np.r_[columns, columns, 2 * half : size],
    )
    return scipy.sparse.csr_array((values, places), (size, size))


def _low_pass(name: str) -> np.ndarray:
    """The wavelet's low-pass filter, orthogonal to its even shifts in double precision."""
    import pywt

    choices = "use 'haar', 'db1' to 'db38', 'sym2' to 'sym20' or 'coif1' to 'coif17'"
    if not isinstance(name, str) or name not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"{name!r} is not the name of a discrete wavelet: {choices}")
    wavelet = pywt.Wavelet(name)
    low = np.array(wavelet.dec_lo)
    count, padded = len(low), np.pad(low, len(low))
    later, earlier = (
        np.stack([np.roll(padded, sign * shift)[count:-count] for shift in range(0, count, 2)])
        for sign in (1, -1)
    )
    error = later @ low - np.eye(count // 2)[0]
    if not wavelet.orthogonal or np.abs(error).max() > 1e-8:  # "dmey" only claims to be.
        raise ValueError(f"the wavelet {name!r} is not orthogonal: {choices}")
    # The symlets are tabulated to about 11 digits. One step of Newton's method supplies the rest.
    return low - np.linalg.lstsq(later + earlier, error, rcond=1e-6)[0]
