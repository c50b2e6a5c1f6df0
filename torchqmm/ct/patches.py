"""A small part of a solved block, as a problem of its own that is cheap to solve again.

The rest of the image is held as it is, and its line integrals are taken out of the data. Each view
keeps only the bins that see the patch.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..spans import as_slice, cut
from ..storage.vectors import SlabVector, Vector, layers_of
from ..tomography.physics.blurring import blurred_like
from ..tomography.projector import Projector, is_separable
from ..tomography.windows import Windows, couples_slices
from .corrected import Corrected

_MARGIN = 3  # Bins at each side of the patch's shadow.
_AT_ONCE = 1 << 24  # Values that are read from a storage at a time.


class Patch(NamedTuple):
    """Its data, its image, and the line integrals that the image predicts."""

    block: Corrected
    x: Tensor
    prediction: Tensor

    @classmethod
    def of(
        cls, block: Corrected, x: Vector, prediction: Vector, voxels: Sequence[range]
    ) -> Self | None:
        """Those voxels of the block, whose image and prediction are given; `None` if unseen."""
        A, own = block.operator, voxels_of(x, voxels)
        if tuple(own.shape) == tuple(A.in_shape) and isinstance(prediction, Tensor):
            return cls(replace(block, coarse_image=None), own, prediction)
        assert isinstance(A, Projector)
        part, lines, axis = A.cropped(voxels), voxels[0], 1
        if couples_slices(A):
            axis = block.A.axis
            if not (lines := block.A.lines_of(voxels[0])):
                return None
            part = Windows(part, axis).window(range(len(voxels[0])), lines)
        elif len(voxels) == 2:
            lines, axis = range(A.out_shape[0]), 0
        first, width = _shadows(part)
        bins = first[:, None] + torch.arange(width, device="cpu")
        sinogram, weights, fitted = (
            _gathered(each, lines, axis, bins.clamp(0, A.out_shape[-1] - 1))
            for each in (block.sinogram, block.weights, prediction)
        )
        is_inside = ((bins >= 0) & (bins < A.out_shape[-1])).to(weights)
        weights *= is_inside[:, None] if weights.ndim == 3 else is_inside
        if (seen := weights.flatten(1).any(1)).sum() < 2:
            return None
        part = blurred_like(A, _narrowed(part, first, width, seen.cpu()))
        sinogram, weights, fitted = sinogram[seen], weights[seen], fitted[seen]
        inner = part(own)
        lines_left = torch.where(weights > 0, sinogram - fitted + inner, 0)
        alone = Corrected(Windows(part), lines_left, weights, is_negative=block.is_negative)
        return cls(alone, own, inner)


def voxels_of(x: Vector, voxels: Sequence[range]) -> Tensor:
    """Those voxels of an image in any storage."""
    if isinstance(x, Tensor):
        return x.detach()[tuple(map(as_slice, voxels))].contiguous()
    inside = slice(None), *map(as_slice, voxels[1:])
    spans = cut(voxels[0], _AT_ONCE / math.prod(x.shape[1:]))
    return torch.cat([x.read(span)[inside].clone() for span in spans])


def _shadows(part: Projector) -> tuple[Tensor, int]:
    """For each view, the first bin that may see the projector's image; and how many do."""
    ends = [(-1, size) for size in (1, *part.rays.shape)[-3:]]
    corners = np.array([*itertools.product(*ends, (1,))]).T
    depth, along, _ = (part.rays.matrices() @ corners).swapaxes(0, 1)
    places = (along / depth.clip(1e-6)).clip(-part.geometry.n_bins, 2 * part.geometry.n_bins)
    width = math.ceil(np.ptp(places, axis=1).max()) + 2 * _MARGIN
    middles = (places.min(1) + places.max(1)) / 2
    return torch.from_numpy(middles - (width - 1) / 2).round().long(), width


def _narrowed(part: Projector, first: Tensor, width: int, views: Tensor) -> Projector:
    """The projector onto so many bins of those views, each from its own first."""
    geometry = part.geometry
    vectors = geometry.view_vectors().clone()
    vectors[:, 1] += (first + (width - geometry.n_bins) / 2)[:, None] * vectors[:, 2]
    detector = *geometry.detector_shape[:-1], width
    grid = (
        geometry.from_vectors(vectors[views].flatten(1), detector),
        part.in_shape,
        part.pixel_size,
    )
    model = "line" if part.model == "separable" and not is_separable(*grid) else part.model
    return Projector(*grid, model, memory_budget=part.memory_budget)


def _gathered(vector: Vector, lines: range, axis: int, bins: Tensor) -> Tensor:
    """Each view's bins, in those lines along that axis."""

    def some(span: range) -> Tensor:
        values = layers_of(vector, span, axis).detach()
        own = (bins if axis else bins[as_slice(span, lines.start)]).to(values.device)
        return values.gather(
            -1, own[:, None].expand(-1, values.shape[1], -1) if values.ndim == 3 else own
        )

    if not isinstance(vector, SlabVector):
        return some(lines)
    layer = math.prod(vector.shape) / vector.shape[axis]
    return torch.cat([some(span) for span in cut(lines, _AT_ONCE / layer)], axis)
