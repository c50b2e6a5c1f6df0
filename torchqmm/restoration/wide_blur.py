"""The blur of a volume by a point spread function that may be as large as the volume."""

import scipy.fft
import torch
from torch import Tensor

from ..operators.kernel import KernelOperator
from ..operators.shapes import Shape

_LEAST_MARGIN = 8  # Voxels. A thinner margin could not stand in for what lies beyond it.


class WideBlur(KernelOperator):
    """Blurs a volume that has `margins` around it, and crops those off.

    To hold all that can shine into it would take up to eight times the unknowns. A thinner margin
    stands in for what is further out.
    """

    def __init__(self, shape: Shape, kernel: Tensor) -> None:
        pairs = [*zip(shape, kernel.shape, strict=True)]
        self.margins = [min(k // 2, max(_LEAST_MARGIN, n // 8)) for n, k in pairs]
        super().__init__([n + 2 * m for n, m in zip(shape, self.margins, strict=True)], shape)
        self._kernel = kernel.cpu()
        # What wraps around misses the part that is kept.
        self._sizes = [
            scipy.fft.next_fast_len(max(k, n + m + k // 2), real=True)
            for (n, k), m in zip(pairs, self.margins, strict=True)
        ]

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        def response() -> Tensor:
            taps = (self._kernel**2 if squared else self._kernel).to(x)
            padded = x.new_zeros(self._sizes)
            padded[tuple(map(slice, taps.shape))] = taps
            shifts = [-(k // 2 + m) for k, m in zip(taps.shape, self.margins, strict=True)]
            return torch.fft.rfftn(padded.roll(shifts, (0, 1, 2)))

        factors = self.cached((x.device, x.dtype, squared), response)
        # One axis at a time, so that no line of zeros is transformed, and none that is dropped.
        z = torch.fft.rfft(x, self._sizes[2])
        for axis in (2, 1):
            z = torch.fft.fft(z, self._sizes[axis - 1], axis)
        z *= factors.conj() if transposed else factors
        target = self.in_shape if transposed else self.out_shape
        for axis in (1, 2):
            z = torch.fft.ifft(z, dim=axis).narrow(axis, 0, target[axis - 1])
        out = torch.fft.irfft(z, self._sizes[2])[..., : target[2]]
        return out.clamp(min=0) if squared else out
