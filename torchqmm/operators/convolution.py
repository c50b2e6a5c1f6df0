"""Convolution with any kernel."""

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
import scipy.fft
import scipy.sparse
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..kernels.runtime.dispatch import full_precision
from ..tensors import as_tensor
from .base import LinearOperator, keep
from .separable import Separable
from .shapes import as_shape, batch_shape

Boundary = Literal["reflect", "zero", "periodic", "valid"]
Method = Literal["auto", "direct", "separable", "fft"]
_MOST_DIRECT_TAPS = {torch.float32: 49, torch.float64: 9}  # Beyond these, the FFT is faster.


class Convolution(LinearOperator):
    """Convolution in one to three dimensions, as `scipy.ndimage.convolve` defines it.

    >>> tq.Convolution((4,), [1.0, 2.0, 3.0], "zero")(torch.tensor([0.0, 1.0, 0.0, 0.0])).round()
    tensor([1., 2., 3., 0.])

    Args:
        shape: Of the input.
        kernel: With as many dimensions, and no larger. With one more, it is a bank of filters and
            the output gains that dimension. It may be a `Parameter`.
        boundary: What lies beyond the edge: its mirror image, zeros, or the opposite edge.
            `"valid"` keeps only the outputs that do not depend on it.
        method: By default the cheapest. Results differ only by rounding.
    """

    kernel: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        kernel: Tensor | ArrayLike,
        boundary: Boundary = "reflect",
        *,
        method: Method = "auto",
    ) -> None:
        shape = as_shape(shape)
        taps = kernel if isinstance(kernel, Tensor) else as_tensor(kernel, "kernel").double()
        if boundary not in get_args(Boundary) or method not in get_args(Method):
            raise ValueError(
                f"boundary must be one of {get_args(Boundary)} and method one of "
                f"{get_args(Method)}, not {boundary!r} and {method!r}"
            )
        if len(shape) > 3 or taps.ndim - len(shape) not in (0, 1) or not taps.numel():
            raise ValueError(
                f"a kernel of shape {tuple(taps.shape)} does not suit an input of {shape}"
            )
        self._sizes = tuple(taps.shape[-len(shape) :])
        if any(k > n for k, n in zip(self._sizes, shape, strict=True)):
            raise ValueError(
                f"the kernel, {self._sizes}, is larger than the image, {shape}: use a smaller one"
            )
        if not taps.is_meta and not taps.isfinite().all():
            raise ValueError("the kernel must be finite")
        trim = [k - 1 if boundary == "valid" else 0 for k in self._sizes]
        kept = [n - lost for n, lost in zip(shape, trim, strict=True)]
        super().__init__(shape, (*taps.shape[: -len(shape)], *kept))
        self.boundary, self.method = boundary, method
        keep(self, "kernel", taps if taps.is_floating_point() else taps.double())
        self._factored: dict[Any, Separable | None] = {}

    def forward(self, x: Tensor) -> Tensor:
        batch = batch_shape(x, self.in_shape, "the input of Convolution")
        if separable := self._separable(x):
            return separable(x)
        padded = x.reshape(-1, 1, *self.in_shape)
        for axis, sources in enumerate(self._sources(), 2):
            padded = _extend(padded, axis, sources)
        return self._filter(padded, self._taps(x), False).reshape(*batch, *self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        batch = batch_shape(y, self.out_shape, "the input of Convolution.adjoint")
        if separable := self._separable(y):
            return separable.adjoint(y)
        return self._folded(self._filter(self._channels(y), self._taps(y), True)).reshape(
            *batch, *self.in_shape
        )

    def _squared(self, x: Tensor, transposed: bool) -> Tensor | None:
        if separable := self._separable(x):
            return separable._squared(x, transposed)
        if not transposed:
            return None
        weights, taps = self._channels(x), self._taps(x).detach()
        out = self._folded(self._filter(weights, taps**2, True))
        if self.boundary == "reflect":
            # Near an edge a pixel also enters as its own mirror image: add the taps, then square.
            regions = [
                _regions(sources, k)
                for sources, k in zip(self._sources(), self._sizes, strict=True)
            ]
            for region in itertools.islice(itertools.product(*regions), 1, None):
                outputs, mixes, found, pixels = zip(*region, strict=True)
                mixed = taps
                for axis, mix in enumerate(mixes, 2):
                    mixed = (mixed.movedim(axis, -1) @ torch.from_numpy(mix).to(x)).movedim(
                        -1, axis
                    )
                out[(..., *pixels)] = _by_fft(weights[(..., *outputs)], mixed**2, True)[
                    (..., *found)
                ]
        return out.clamp(min=0).reshape(*x.shape[: -len(self.out_shape)], *self.in_shape)

    def _taps(self, like: Tensor) -> Tensor:
        """`(filters, 1, ...)`, flipped, since torch's layers correlate."""
        if not like.is_floating_point():
            raise TypeError(f"Convolution takes floating-point tensors, not {like.dtype}")
        flipped = self.kernel.to(like).flip(tuple(range(-len(self._sizes), 0)))
        return flipped.reshape(-1, 1, *self._sizes)

    def _channels(self, y: Tensor) -> Tensor:
        filters = self.kernel.numel() // math.prod(self._sizes)
        return y.reshape(-1, filters, *self.out_shape[-len(self._sizes) :])

    def _sources(self) -> list[np.ndarray]:
        """For each axis, which pixel each place of the padded image shows; -1 for a zero."""
        found = []
        for n, k in zip(self.in_shape, self._sizes, strict=True):
            margins = (0, 0) if self.boundary == "valid" else ((k - 1) // 2, k // 2)
            mode: Any = {"reflect": "symmetric", "periodic": "wrap"}.get(self.boundary, "constant")
            found.append(np.pad(np.arange(1, n + 1), margins, mode) - 1)
        return found

    def _folded(self, padded: Tensor) -> Tensor:
        for axis, sources in enumerate(self._sources(), 2):
            padded = _fold(padded, axis, sources)
        return padded

    def _filter(self, x: Tensor, taps: Tensor, transposed: bool) -> Tensor:
        cheap = math.prod(self._sizes) <= _MOST_DIRECT_TAPS.get(x.dtype, math.inf)
        if self.method == "fft" or (self.method == "auto" and not cheap):
            return _by_fft(x, taps, transposed)
        name = f"conv{'_transpose' * transposed}{len(self._sizes)}d"
        # TF32 would make the adjoint inexact.
        with (
            full_precision(x),
            torch.backends.cudnn.flags(enabled=False) if x.is_cuda else contextlib.nullcontext(),
        ):
            return getattr(torch.nn.functional, name)(x, taps)

    def _separable(self, x: Tensor) -> Separable | None:
        """The operator as one matrix an axis, if the kernel is constant and an outer product."""
        kernel, found = self.kernel, None
        constant = not (kernel.requires_grad or kernel.is_meta or torch.compiler.is_compiling())
        if self.method in ("auto", "separable") and constant and kernel.ndim == len(self.in_shape):
            version = None if kernel.is_inference() else kernel._version
            if (
                key := (kernel.data_ptr(), version, x.dtype == torch.float64)
            ) not in self._factored:
                self._factored = {key: self._factor(1e-15 if key[2] else 3e-7)}
            found = self._factored[key]
        if found is None and self.method == "separable" and not kernel.is_meta:
            raise ValueError("this kernel is trainable, or not an outer product: use method='auto'")
        return found

    def _factor(self, tolerance: float) -> Separable | None:
        kernel = self.kernel.cpu().double().numpy()
        peak = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
        lines = [
            kernel[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(kernel.ndim)
        ]
        lines[1:] = [line / (kernel[peak] or 1) for line in lines[1:]]
        if np.abs(functools.reduce(np.multiply.outer, lines) - kernel).max() > tolerance * abs(
            kernel[peak]
        ):
            return None
        matrices = []
        for line, sources, n in zip(lines, self._sources(), self.in_shape, strict=True):
            windows = np.lib.stride_tricks.sliding_window_view(sources, len(line))
            rows, taps = np.nonzero(windows >= 0)
            matrices.append(
                scipy.sparse.csr_array(
                    (line[::-1][taps], (rows, windows[rows, taps])), (len(windows), n)
                )
            )
        return Separable(matrices)


def _extend(x: Tensor, axis: int, sources: np.ndarray) -> Tensor:
    before, inside, after = _split(sources, x.device)
    margins = [
        x.index_select(axis, index.clamp(min=0)) * bool(sources.min() >= 0)
        for index in (before, after)
    ]
    return x if inside == len(sources) else torch.cat([margins[0], x, margins[1]], axis)


def _fold(padded: Tensor, axis: int, sources: np.ndarray) -> Tensor:
    """The adjoint of `_extend`."""
    before, inside, after = _split(sources, padded.device)
    first, middle, last = padded.split([len(before), inside, len(after)], axis)
    if sources.min() < 0 or inside == len(sources):
        return middle
    return middle.index_add(axis, before, first).index_add_(axis, after, last)


def _split(sources: np.ndarray, device: torch.device) -> tuple[Tensor, int, Tensor]:
    inside = int(sources.max()) + 1
    before = (len(sources) - inside) // 2
    index = torch.as_tensor(sources, device=device)
    return index[:before], inside, index[before + inside :]


def _by_fft(x: Tensor, taps: Tensor, transposed: bool) -> Tensor:
    """What torch's `conv` and `conv_transpose` compute."""
    dims = tuple(range(2, x.ndim))
    sizes = [
        n + (k - 1 if transposed else 1 - k)
        for n, k in zip(x.shape[2:], taps.shape[2:], strict=True)
    ]
    padded = [
        scipy.fft.next_fast_len(max(pair), real=True)
        for pair in zip(sizes, x.shape[2:], strict=True)
    ]
    spectrum, response = (torch.fft.rfftn(v, padded, dims) for v in (x, taps.transpose(0, 1)))
    product = (
        (spectrum * response).sum(1, keepdim=True) if transposed else spectrum * response.conj()
    )
    return torch.fft.irfftn(product, padded, dims)[(..., *map(slice, sizes))]


def _regions(sources: np.ndarray, taps: int) -> list[tuple[slice, np.ndarray, slice, slice]]:
    """Along one axis, the interior and then each mirrored pixel: the outputs that see it, how
    their taps add up, where its sum lies in the full convolution, and the pixel itself."""
    size, before = int(sources.max()) + 1, (taps - 1) // 2
    regions = [(slice(None), np.eye(taps), slice(before, before + size), slice(None))]
    for pixel in np.flatnonzero(np.bincount(sources) > 1):
        places = np.flatnonzero(sources == pixel)
        outputs = np.arange(max(0, places[0] - taps + 1), min(size, places[-1] + 1))
        mix = (np.arange(taps)[:, None, None] == places[:, None] - outputs[::-1]).sum(1) * 1.0
        window = slice(outputs[0], outputs[-1] + 1)
        regions.append(
            (window, mix, slice(len(outputs) - 1, len(outputs)), slice(pixel, pixel + 1))
        )
    return regions
