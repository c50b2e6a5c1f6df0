"""Convolution with any kernel."""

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

from ..kernels.fusion.fused import constant
from ..kernels.runtime.precision import full_precision
from ..tensors import as_tensor, has_values, in_precision, is_transformed
from .base import LinearOperator, keep
from .compiling import as_one_node
from .descriptions import describable
from .separable import Separable
from .shapes import as_shape, batch_shape

Boundary = Literal["reflect", "zero", "periodic", "valid"]
Method = Literal["auto", "direct", "separable", "fft"]
_MOST_DIRECT_TAPS = {torch.float32: 49, torch.float64: 9}  # Beyond these, the FFT is faster.


@describable
class Convolution(LinearOperator):
    """Convolution in one to three dimensions, as `scipy.ndimage.convolve` defines it.

    >>> tq.Convolution((4,), [1.0, 2.0, 3.0], "zero")(torch.tensor([0.0, 1.0, 0.0, 0.0])).round()
    tensor([1., 2., 3., 0.])

    Args:
        shape: The shape of the input.
        kernel: It has as many dimensions, and is no larger. With one more, it is a bank of
            filters and the output gains that dimension. It may be a `Parameter`, and complex.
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
        taps = as_tensor(kernel, "kernel", real=False)
        if not (isinstance(kernel, Tensor) and (taps.is_floating_point() or taps.is_complex())):
            taps = in_precision(taps, torch.empty(0, dtype=torch.float64))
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
        if has_values(taps) and not taps.isfinite().all():
            raise ValueError("the kernel must be finite")
        trim = [k - 1 if boundary == "valid" else 0 for k in self._sizes]
        kept = [n - lost for n, lost in zip(shape, trim, strict=True)]
        super().__init__(shape, (*taps.shape[: -len(shape)], *kept))
        self.boundary, self.method = boundary, method
        keep(self, "kernel", taps)
        self.gives_complex = taps.is_complex()
        self._factored: dict[Any, Separable | None] = {}

    def constructor_arguments(self) -> dict[str, Any]:
        options = {"boundary": self.boundary, "method": self.method}
        return {"shape": self.in_shape, "kernel": self.kernel, **options}

    @as_one_node
    def forward(self, x: Tensor) -> Tensor:
        batch = batch_shape(x, self.in_shape, "the input of Convolution")
        if separable := self._separable(x):
            return separable(x)
        taps = self._taps(x)
        padded = x.reshape(-1, 1, *self.in_shape)
        for axis, sources in enumerate(self._sources(), 2):
            padded = _extend(padded, axis, sources)
        return self._filter(padded, taps, False).reshape(*batch, *self.out_shape)

    @as_one_node
    def adjoint(self, y: Tensor) -> Tensor:
        batch = batch_shape(y, self.out_shape, "the input of Convolution.adjoint")
        if separable := self._separable(y):
            return separable.adjoint(y)
        padded = self._filter(self._channels(y), self._taps(y).conj(), True)
        return self._folded(padded).reshape(*batch, *self.in_shape)

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        if separable := self._separable(x):
            return separable.squared_product(x, transposed)
        if not transposed:
            return None
        weights, taps = self._channels(x), self._taps(x).detach()
        out = self._folded(self._filter(weights, taps.abs() ** 2, True))
        if self.boundary == "reflect":
            # Near an edge a pixel also enters as its own mirror image: add the taps, then square.
            regions = map(_regions, self._sources(), self._sizes)
            for region in itertools.islice(itertools.product(*regions), 1, None):
                outputs, mixes, found, pixels = zip(*region, strict=True)
                mixed = taps
                for axis, mix in enumerate(mixes, 2):
                    with full_precision(x):
                        mixed = mixed.movedim(axis, -1) @ constant(mix, x).to(taps.dtype)
                    mixed = mixed.movedim(-1, axis)
                sums = _by_fft(weights[(..., *outputs)], mixed.abs() ** 2, True)
                out[(..., *pixels)] = sums[(..., *found)]
        return out.clamp(min=0).reshape(*x.shape[: -len(self.out_shape)], *self.in_shape)

    def _taps(self, like: Tensor) -> Tensor:
        """The kernel as `(filters, 1, ...)`, and flipped, since torch's layers correlate."""
        if not (like.is_floating_point() or like.is_complex()):
            raise TypeError(f"Convolution takes floating-point tensors, not {like.dtype}")
        flipped = (
            in_precision(self.kernel, like).to(like.device).flip(tuple(range(-len(self._sizes), 0)))
        )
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
        if taps.is_complex():
            real, imaginary = (self._filter(x, part, transposed) for part in (taps.real, taps.imag))
            return real + 1j * imaginary
        if x.is_complex():
            return torch.complex(
                *self._filter(torch.cat([x.real, x.imag]), taps, transposed).chunk(2)
            )
        cheap = math.prod(self._sizes) <= _MOST_DIRECT_TAPS.get(x.dtype, math.inf)
        if self.method == "fft" or (self.method == "auto" and not cheap):
            return _by_fft(x, taps, transposed)
        name = f"conv{'_transpose' * transposed}{len(self._sizes)}d"
        with full_precision(x):
            return getattr(torch.nn.functional, name)(x, taps)

    def _separable(self, x: Tensor) -> Separable | None:
        """The operator as one matrix an axis, if the kernel is constant and an outer product."""
        kernel, found = self.kernel, None
        fixed = not (kernel.requires_grad or kernel.is_meta)
        fixed = fixed and not (kernel.is_complex() or is_transformed(kernel))
        if self.method in ("auto", "separable") and fixed and kernel.ndim == len(self.in_shape):
            version = None if kernel.is_inference() else kernel._version
            double = x.dtype.to_real() == torch.float64
            if (key := (kernel.data_ptr(), version, double)) not in self._factored:
                self._factored = {key: self._factor(1e-15 if double else 3e-7)}  # A few roundings.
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
        error = np.abs(functools.reduce(np.multiply.outer, lines) - kernel).max()
        if error > tolerance * abs(kernel[peak]):
            return None
        matrices = []
        for line, sources, n in zip(lines, self._sources(), self.in_shape, strict=True):
            windows = np.lib.stride_tricks.sliding_window_view(sources, len(line))
            rows, taps = np.nonzero(windows >= 0)
            entries = line[::-1][taps], (rows, windows[rows, taps])
            matrices.append(scipy.sparse.csr_array(entries, (len(windows), n)))
        return Separable(matrices)


def _extend(x: Tensor, axis: int, sources: np.ndarray) -> Tensor:
    """Pad x along an axis with the pixels that `sources` names."""
    before, inside, after = _split(sources)
    if inside == len(sources):
        return x
    later = x.ndim - 1 - axis
    if sources.min() < 0:
        return torch.nn.functional.pad(x, (0, 0) * later + (len(before), len(after)))
    if not x.is_cpu:  # One launch, where a CPU would rather copy whole lines.
        return x.index_select(axis, constant(sources, x))
    first, last = (x.index_select(axis, constant(index, x)) for index in (before, after))
    return torch.cat([first, x, last], axis)


def _fold(padded: Tensor, axis: int, sources: np.ndarray) -> Tensor:
    """The adjoint of `_extend`."""
    before, inside, after = _split(sources)
    first, middle, last = padded.split([len(before), inside, len(after)], axis)
    if sources.min() < 0 or inside == len(sources):
        return middle
    out = middle.index_add(axis, constant(before, padded), first)
    return out.index_add_(axis, constant(after, padded), last)


def _split(sources: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
    inside = int(sources.max()) + 1
    before = (len(sources) - inside) // 2
    return sources[:before], inside, sources[before + inside :]


def _by_fft(x: Tensor, taps: Tensor, transposed: bool) -> Tensor:
    """Compute what torch's `conv` or `conv_transpose` would, by the FFT."""
    dims = tuple(range(2, x.ndim))
    lengths = [*zip(x.shape[2:], taps.shape[2:], strict=True)]
    sizes = [n + k - 1 if transposed else n - k + 1 for n, k in lengths]
    padded = [scipy.fft.next_fast_len(n, real=True) for n in (sizes if transposed else x.shape[2:])]
    spectrum = torch.fft.rfftn(x.contiguous(), padded, dims)
    response = torch.fft.rfftn(taps.transpose(0, 1), padded, dims)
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
