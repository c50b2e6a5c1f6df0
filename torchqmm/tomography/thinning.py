"""A few slices that stand for a whole scan, to choose its strength on."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.runtime import memory
from ..operators.base import LinearOperator
from ..storage.vectors import SlabVector, Vector, layers_of
from .filtering import is_circular
from .geometry import FanBeam
from .projector import Projector
from .step import COPIES
from .windows import Windows, couples_slices

STACK_SLICES, _CONE_SLICES = 4, 8


def middle(count: int, wanted: int = STACK_SLICES) -> slice:
    """So many in the middle of `count`."""
    first = max(0, (count - wanted) // 2)
    return slice(first, first + wanted)


Part = tuple[LinearOperator, Tensor, Tensor]
"""An operator, with its sinogram and its weights."""
Read = Callable[[range, int], list[Tensor]]
"""Gives the sinogram and the weights of a span along an axis: of views, or of detector rows."""


def thin_part(A: LinearOperator, sinogram: Vector, weights: Vector) -> Part:
    """The middle of a stack or of a helix, or a cone's rows about its source's plane; or else all.

    Raises:
        MemoryError: If the data lie in a storage, and that part of them is too large to work on.
    """

    def read(span: range, axis: int) -> list[Tensor]:
        if isinstance(sinogram, SlabVector):
            size = COPIES * len(span) * sinogram.along(axis).layer_bytes
            memory.require(size, sinogram.storage.device, "choosing the strength", "give one")
        return [layers_of(each, span, axis) for each in (sinogram, weights)]

    if not isinstance(A, Projector) or len(A.in_shape) < 3:
        return A, sinogram, weights
    if couples_slices(A):
        part = _as_fans(A, read) if is_circular(A.geometry) else _middle_views(A, read)
        return part or _part(A, read(range(A.out_shape[0]), 0))
    if (rows := middle(A.in_shape[0])).start == 0:
        return A, sinogram, weights
    grid = A.geometry, (STACK_SLICES, *A.in_shape[1:]), A.pixel_size, A.model
    few = Projector(*grid, storage=A.storage, memory_budget=A.memory_budget)
    return few, sinogram[:, rows], weights[:, rows]


def _middle_views(A: Projector, read: Read) -> Part | None:
    """The views that see the middle slice, and the slices that they see."""
    if (windows := Windows(A)).axis:
        return None
    views = windows.lines_of(range(A.in_shape[0])[middle(A.in_shape[0], 1)])
    if not views:
        return None
    return _part(windows.window(windows.slices_of(views), views), read(views, 0))


def _part(A: LinearOperator, data: list[Tensor]) -> Part:
    return A, data[0], data[1]


def _as_fans(A: Projector, read: Read) -> Part | None:
    """Near that plane each row is a fan. Of a tilted detector the nearest pixels are taken as they
    are, since interpolation would smooth their noise."""
    geometry, (rows, bins) = A.geometry, A.geometry.detector_shape
    if not geometry.divergent or rows <= 2 * _CONE_SLICES:
        return None
    source, centre, across, up = geometry.view_vectors().unbind(1)
    if source[:, 2].abs().max() > rows * A.pixel_size[0] * 4:  # As in laminography.
        return None
    level, slope = ((source - centre)[:, 2:] / up[:, 2:]), across[:, 2:] / up[:, 2:]
    centre, across = centre + level * up, across - slope * up
    lines = level + (rows - _CONE_SLICES) / 2 - slope * (torch.arange(bins) - (bins - 1) / 2)
    index = lines.round().long()[:, None] + torch.arange(_CONE_SLICES)[:, None]
    pitch = (up[:, 2] * source[:, :2].norm(dim=1) / (centre - source).norm(dim=1)).abs().mean()
    if index.min() < 0 or index.max() >= rows or not 0.8 < pitch / A.pixel_size[0] < 1.25:
        return None
    fans = FanBeam.from_vectors(torch.cat([v[:, :2] for v in (source, centre, across)], 1), bins)
    few = Projector(fans, (_CONE_SLICES, *A.in_shape[1:]), A.pixel_size, A.model)
    span = range(index.min(), index.max() + 1)
    data = [v.gather(1, (index - span.start).to(v.device)) for v in read(span, 1)]
    return _part(few, data)
