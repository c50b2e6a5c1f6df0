"""The Fourier transform, as MRI samples it."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..kernels.filters.nufft import Nufft
from ..tensors import as_tensor, has_values, in_precision, require_constant
from .base import LinearOperator, keep
from .batches import broadcast
from .compiling import as_one_node
from .descriptions import describable
from .items import PerItem
from .kernel import KernelOperator
from .shapes import Shape, as_shape, batch_shape

Array = Tensor | ArrayLike
_SUSPECT = 0.75  # Cycles per pixel. Points so far beyond 0.5 were probably given in another unit.


@describable
class Fourier(LinearOperator):
    """The centred, orthonormal Fourier transform of each coil's image. Its output is complex.

    That is `fftshift(fftn(ifftshift(coils * x), norm="ortho")) * mask`. Any dimensions that `mask`,
    `coils` or `points` have before their own are a batch.

    >>> tq.Fourier((4,))(torch.ones(4)).abs().round()
    tensor([0., 0., 2., 0.])

    Args:
        shape: The shape of the image.
        mask: Which samples are taken, or a factor for each. It broadcasts against them.
        coils: `(count, *shape)`: each coil's sensitivity. The output then starts with that axis.
            It may require gradients, and so may `mask`.
        points: `(count, len(shape))`: the frequencies to sample, in place of the grid's. They are
            in cycles per pixel, from −0.5 to 0.5, and in the order of the axes.
    """

    mask: Tensor | None
    coils: Tensor | None
    gives_complex = True

    def __init__(
        self,
        shape: Sequence[int],
        mask: Array | None = None,
        coils: Array | None = None,
        points: Array | None = None,
    ) -> None:
        shape = as_shape(shape)
        mask, coils = _checked(mask, "mask"), _checked(coils, "coils")
        scattered = None if points is None else _scattered(shape, points)
        samples = shape if scattered is None else scattered.out_shape[1:]
        batches, count = [], shape[:0]
        if coils is not None:
            if not (leading := batch_shape(coils, shape, "coils")):
                raise ValueError(f"coils must be (count, *{shape}), also for a single one")
            batches, count = [leading[:-1]], leading[-1:]
        if mask is not None:
            sizes = zip(mask.shape[::-1], samples[::-1], strict=False)
            if any(size not in (1, expected) for size, expected in sizes):
                raise ValueError(
                    f"a mask of {tuple(mask.shape)} does not broadcast against {samples}"
                )
            batches.append(tuple(mask.shape[: -len(samples)]))
        super().__init__(shape, (*count, *samples), batch=broadcast(*batches))
        self.scattered, self._axes = scattered, len(samples)
        keep(self, "mask", mask)
        keep(self, "coils", coils)

    def constructor_arguments(self) -> dict[str, Any]:
        factors = {"mask": self.mask, "coils": self.coils}
        return {"shape": self.in_shape, **factors, "points": self.scattered}

    @as_one_node
    def forward(self, x: Tensor) -> Tensor:
        batch_shape(x, self.in_shape, "the input of Fourier")
        before, after = self._factors(x)
        z = self._by_coil(x * before, len(self.in_shape))
        z = z if self.coils is None else z * in_precision(self.coils, x)
        return self._transform(z, False) * after

    @as_one_node
    def adjoint(self, y: Tensor) -> Tensor:
        batch_shape(y, self.out_shape, "the input of Fourier.adjoint")
        before, after = self._factors(y)
        z = self._transform(y * after.conj(), True)
        if self.coils is not None:
            z = (z * in_precision(self.coils, y).conj()).sum(-len(self.in_shape) - 1)
        return z * before.conj()

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        axes, after = len(self.in_shape), self._factors(x)[1].detach().abs() ** 2
        power = 1 if self.coils is None else in_precision(self.coils.detach(), x).abs() ** 2
        source, target = (self._axes, axes) if transposed else (axes, self._axes)
        terms = x * after if transposed else self._by_coil(x, axes) * power
        total = terms.flatten(-source).sum(-1)[(..., *[None] * target)] / math.prod(self.in_shape)
        if not transposed:
            return total * after * x.new_ones(self.out_shape)
        total = total * power * x.new_ones(self.in_shape)
        return total if self.coils is None else total.sum(-axes - 1)

    def _by_coil(self, x: Tensor, axes: int) -> Tensor:
        return x if self.coils is None or x.ndim < axes else x.unsqueeze(-axes - 1)

    def _factors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The factors of the image before the transform, and of the samples after it."""
        if like.dtype.to_real() not in (torch.float32, torch.float64):
            raise TypeError(f"Fourier takes single or double precision, not {like.dtype}")
        shape = self.in_shape if self.scattered is None else ()
        before, after = _centring(shape, like.dtype.to_complex(), like.device)
        if self.mask is not None:
            after = self._by_coil(after * in_precision(self.mask, like), self._axes)
        return before, after

    def _transform(self, z: Tensor, transposed: bool) -> Tensor:
        axes = len(self.in_shape)
        if self.scattered is None:
            transform = torch.fft.ifftn if transposed else torch.fft.fftn
            return transform(z, dim=tuple(range(-axes, 0)), norm="ortho")
        source, target = (1, axes) if transposed else (axes, 1)
        z = z.unsqueeze(-source - 1) if self.coils is None else z
        parts = torch.stack([z.real, z.imag], -source - 1)
        # The coils go first, since a batch of the points' own must be last.
        parts = parts[(None,) * max(0, len(self.scattered.own_batch) + source + 2 - parts.ndim)]
        parts = parts.movedim(-source - 2, 0)
        parts = self.scattered.adjoint(parts) if transposed else self.scattered(parts)
        z = torch.complex(*parts.unbind(-target - 1)).movedim(0, -target - 1)
        return z.squeeze(-target - 1) if self.coils is None else z


@describable
class _Scattered(KernelOperator):
    """The transform at scattered points, as a real operator on real and imaginary parts."""

    def __init__(self, shape: Shape, points: Tensor) -> None:
        super().__init__((2, *shape), (2, len(points)))
        self._points = points.to("cpu", torch.float64)

    def constructor_arguments(self) -> dict[str, Any]:
        return {"shape": self.in_shape[1:], "points": self._points}

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        shape = self.in_shape[1:]
        if x.is_meta:
            return x.new_empty(len(x), *(self.in_shape if transposed else self.out_shape))
        nufft = self.cached((x.device, x.dtype), lambda: Nufft.stored(shape, self._points, x))
        z = (nufft.adjoint if transposed else nufft.forward)(torch.complex(x[:, 0], x[:, 1]))
        return torch.stack([z.real, z.imag], 1) / math.sqrt(math.prod(shape))


def _scattered(shape: Shape, points: Array) -> LinearOperator:
    if isinstance(points, LinearOperator):  # From a description, which keeps its tables.
        return points
    require_constant(points, "points", "a trajectory")
    places = as_tensor(points, "points")
    if places.ndim < 2 or places.shape[-1] != len(shape) or places.is_complex():
        raise ValueError(
            f"points must be real and (count, {len(shape)}), not {tuple(places.shape)}"
        )
    if not (places.numel() and places.isfinite().all()):
        raise ValueError("points must be finite and not empty")
    if (largest := float(places.abs().max())) > _SUSPECT:
        warnings.warn(
            f"points reach {largest:.3g} cycles per pixel, and are aliased beyond 0.5: divide "
            "radians by 2π, and cycles per image by its size",
            stacklevel=3,
        )
    each = [_Scattered(shape, own) for own in places.reshape(-1, *places.shape[-2:])]
    return PerItem(each, places.shape[:-2]) if places.ndim > 2 else each[0]


def _checked(values: Array | None, name: str) -> Tensor | None:
    if values is None:
        return None
    tensor = as_tensor(values, name, real=False)
    if has_values(tensor) and not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return tensor


@functools.lru_cache(16)
def _centring(shape: Shape, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Phases that stand for the two shifts, and take no pass over the coils."""
    with torch.inference_mode(False):
        before = after = torch.ones((), dtype=torch.complex128, device="cpu")
        for n in shape:
            index = torch.arange(n, dtype=torch.float64, device="cpu")
            turns = (n // 2 * each % n / n for each in (index, index - n // 2))
            first, second = ((2j * math.pi * each).exp() for each in turns)
            before, after = before[..., None] * first, after[..., None] * second
        return before.to(device, dtype), after.to(device, dtype)
