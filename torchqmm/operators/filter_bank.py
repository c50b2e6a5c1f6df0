"""The filters of a learnt prior."""

import itertools
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..kernels.filters import bank, butterflies
from ..kernels.runtime.dispatch import compiled_for
from ..kernels.runtime.precision import full_precision
from .base import LinearOperator, keep
from .compiling import as_one_node
from .descriptions import describable
from .shapes import Shape, batch_shape

# Brightness, red against blue, and green against both, as an orthonormal matrix.
_OPPONENT = [[v / math.hypot(*row) for v in row] for row in ((1, 1, 1), (1, 0, -1), (1, -2, 1))]


@describable
class FilterBank(LinearOperator):
    """Filters, less their means, on each plane of a picture or a volume: `(2, norms, *in_shape)`.

    The image is mirrored at its border. Three channels are first turned into opponent colours.

    Attributes:
        planes: The pairs of axes. One that is a single pixel thick is left out.
    """

    group_dims, slice_reach = 1, bank.SIDE // 2
    is_kernel = True
    filters: Tensor

    def __init__(self, shape: Shape, filters: Tensor, channels: int | None = None) -> None:
        axes = itertools.combinations(range(-len(shape), 0), 2)
        planes = [(a, b) for a, b in axes if (a, b) == (-2, -1) or min(shape[a], shape[b]) > 1]
        whole = shape if channels is None else (channels, *shape)
        super().__init__(whole, (2, 2 * len(filters) * len(planes), *whole))
        self.planes, self._channels, self.coloured = planes, channels, channels == 3
        keep(self, "filters", filters)

    def constructor_arguments(self) -> dict[str, Any]:
        shape = self.in_shape[self._channels is not None :]
        return {"shape": shape, "filters": self.filters, "channels": self._channels}

    @as_one_node
    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self(x.real), self(x.imag))
        batch = batch_shape(x, self.in_shape, "the input of FilterBank")
        x, pairs, found = self._mixed(x.reshape(-1, *self.in_shape)), self._pairs(x), []
        for plane in self.planes:
            turned = x.movedim(plane, (-2, -1))
            with full_precision(x):
                each = bank.responses(turned.flatten(0, -3), pairs).unflatten(0, turned.shape[:-2])
            found.append(each.movedim((-4, -3, -2, -1), (1, 2, *plane)))
        return torch.cat(found, 2).reshape(*batch, *self.out_shape)

    @as_one_node
    def adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self.adjoint(y.real), self.adjoint(y.imag))
        return self._mixed(self._gathered(y, self._pairs(y)), transposed=True)

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        """It is exact except near the border, where the mirror shows a filter some pixels twice."""
        sums = self._gathered(weights, self._pairs(weights) ** 2)
        return self._mixed(sums, transposed=True, power=2)

    def sweep(
        self, x: Tensor, v: Tensor | None, scale: float, gains: Tensor, asked: bank.Asked
    ) -> bank.Swept:
        """Run `bank.sweep` over all planes, with the responses divided by `scale`."""
        kernel = butterflies.sweep if compiled_for(x) else bank.sweep
        x, v = self._mixed(x), None if v is None else self._mixed(v.to(x.dtype))
        filters, shares = self._centred(x).detach() / scale, gains.chunk(len(self.planes), 1)
        pairs = zip(self.planes, shares, strict=True)
        sweeps = (kernel(x, v, plane, filters, share, asked) for plane, share in pairs)
        sums = [None if each is None else each.contiguous() for each in next(sweeps)]
        for more in sweeps:
            sums = [
                a if a is None or b is None else a.add_(b) for a, b in zip(sums, more, strict=True)
            ]
        total, image, diagonal = sums
        assert total is not None
        back = partial(self._mixed, transposed=True)
        return bank.Swept(
            total,
            None if image is None else back(image),
            None if diagonal is None else back(diagonal, power=2),
        )

    def scratch_values(self, items: int, device: torch.device) -> float:
        """Off the CPU, a pass holds several copies of the responses of some whole planes."""
        plane = max(self.in_shape[a] * self.in_shape[b] for a, b in self.planes)
        pixels = min(max(bank.CHUNK, plane), items * math.prod(self.in_shape))
        return 0 if device.type == "cpu" else 8 * 4 * len(self.filters) * pixels

    def _centred(self, like: Tensor) -> Tensor:
        filters = self.filters.to(like)
        return filters - filters.mean((1, 2), keepdim=True)

    def _pairs(self, like: Tensor) -> Tensor:
        return bank.paired(self._centred(like))

    def _gathered(self, y: Tensor, pairs: Tensor) -> Tensor:
        batch = batch_shape(y, self.out_shape, "the input of FilterBank.adjoint")
        shares, found = y.reshape(-1, *self.out_shape).chunk(len(self.planes), 2), []
        for plane, share in zip(self.planes, shares, strict=True):
            turned = share.movedim((1, 2, *plane), (-4, -3, -2, -1))
            with full_precision(y):
                each = bank.gathered(turned.flatten(0, -5), pairs).unflatten(0, turned.shape[:-4])
            found.append(each.movedim((-2, -1), plane))
        return sum(found[1:], found[0]).reshape(*batch, *self.in_shape)

    def _mixed(self, x: Tensor, transposed: bool = False, power: int = 1) -> Tensor:
        if not self.coloured:
            return x
        matrix = [[entry**power for entry in row] for row in _OPPONENT]
        a, b, c = x.unbind(axis := -len(self.in_shape))
        rows = zip(*matrix, strict=True) if transposed else matrix
        return torch.stack([(u * a).add(b, alpha=v).add(c, alpha=w) for u, v, w in rows], axis)
