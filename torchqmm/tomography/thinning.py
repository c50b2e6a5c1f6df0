"""A few slices that stand for a whole scan, to choose its strength on.

They are the middle ones and, if another height has clearly more detail, some there too.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from ..kernels.runtime import memory
from ..operators.base import LinearOperator
from ..solvers.selection import estimate_noise
from ..storage.vectors import SlabVector, Vector, layers_of
from .filtering import is_circular
from .geometry import FanBeam
from .physics.blurring import blurred_like
from .projector import Projector
from .step import COPIES
from .windows import Windows, couples_slices

STACK_SLICES, _CONE_SLICES = 4, 8
_PROBES, _VIEWS = 16, 128  # Detail is measured at so many heights, in so many views.
_FEWEST_BINS = 16  # A shorter row shows no detail.
_MORE_DETAIL = 0.15  # Rows of an even material differ by less than this in `_detail`.
_THICKEST = 32  # A few rows of a cone are solved as they are if they cross at most so many slices.


def middle(count: int, wanted: int = STACK_SLICES) -> slice:
    """So many in the middle of `count`."""
    first = max(0, (count - wanted) // 2)
    return slice(first, first + wanted)


Part = tuple[LinearOperator, Tensor, Tensor]
"""An operator, with its sinogram and its weights."""
Read = Callable[[range, int], list[Tensor]]
"""Gives the sinogram and the weights of a span along an axis: of views, or of detector rows."""


def around(row: int, count: int, wanted: int = STACK_SLICES) -> slice:
    """So many about that row, among `count`."""
    first = max(0, min(row - wanted // 2, count - wanted))
    return slice(first, first + wanted)


def most_detailed(count: int, read: Callable[[int], Sequence[Tensor]]) -> int | None:
    """One of `count` rows that has clearly more detail than the middle, if there is any.

    `read` returns a row's sinogram and weights.
    """
    if count < 2 * STACK_SLICES:
        return None
    step = max(2, math.ceil(count / _PROBES))
    probes = {}
    for row in range(count // 2 % step, count, step):
        probes[row] = [v.detach()[:: len(v) // _VIEWS + 1].flatten(1).clone() for v in read(row)]
    # Fine detail looks like noise, so the rows with the least show how much there is.
    noise = min(filter(None, (estimate_noise(*each) for each in probes.values())), default=0)
    if not noise or probes[count // 2][0].shape[1] < _FEWEST_BINS:
        return None
    details = {row: _detail(sinogram / noise, w) for row, (sinogram, w) in probes.items()}
    best = max(details, key=details.__getitem__)
    return best if details[best] > details[count // 2] + _MORE_DETAIL else None


def _detail(sinogram: Tensor, weights: Tensor) -> float:
    """How much of a row has structure a few bins wide. The data are in units of their noise.

    By the logarithm, one strong edge counts less than many faint ones.
    """
    pooled, least = avg_pool1d(sinogram, 2), -max_pool1d(-weights, 6, 2)
    # A second difference of the means of two bins has three times the variance of one bin.
    return float((pooled.diff(n=2) ** 2 * least / 3).log1p().mean())


def thin_part(A: LinearOperator, sinogram: Vector, weights: Vector, row: int | None = None) -> Part:
    """The middle of a stack or of a helix, or a cone's rows about its source's plane; or else all.

    With a `row`, it is the rows of a stack or a circular cone that lie about that one.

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
        if is_circular(A.geometry):
            part = (row is not None and _thin_cone(A, read, row)) or _as_fans(A, read, row)
        else:
            part = _middle_views(A, read)
        return part or _part(A, read(range(A.out_shape[0]), 0))
    if middle(count := A.in_shape[0]).start == 0:
        return A, sinogram, weights
    rows = middle(count) if row is None else around(row, count)
    grid = A.geometry, (STACK_SLICES, *A.in_shape[1:]), A.pixel_size, A.model
    few = Projector(*grid, storage=A.storage, memory_budget=A.memory_budget)
    return blurred_like(A, few), sinogram[:, rows], weights[:, rows]


def one_slice(A: LinearOperator, sinogram: Tensor, weights: Tensor) -> Part | None:
    """The middle slice of a part, as an image; `None` if no one detector row stands for it."""

    def read(span: range, axis: int) -> list[Tensor]:
        return [layers_of(each, span, axis) for each in (sinogram, weights)]

    if len(A.in_shape) == 2:
        return A, sinogram, weights
    if not (isinstance(A, Projector) and is_circular(A.geometry)):
        return None
    if couples_slices(A):
        return (fans := _as_fans(A, read, None, 1)) and one_slice(*fans)
    grid, row = (A.geometry, A.in_shape[1:], A.pixel_size[1:], A.model), A.in_shape[0] // 2
    one = Projector(*grid, storage=A.storage, memory_budget=A.memory_budget)
    return blurred_like(A, one), sinogram[:, row], weights[:, row]


def _middle_views(A: Projector, read: Read) -> Part | None:
    """The views that see the middle slice, and the slices that they see."""
    if (windows := Windows(A)).axis:
        return None
    views = windows.lines_of(range(A.in_shape[0])[middle(A.in_shape[0], 1)])
    if not views:
        return None
    return _part(windows.window(windows.slices_of(views), views), read(views, 0))


def _thin_cone(A: Projector, read: Read, row: int) -> Part | None:
    """The rows about that one, and the slices that they see, unless those are too many."""
    windows, count = Windows(A, 1), A.out_shape[1]
    slices = windows.slices_of(rows := range(count)[around(row, count, _CONE_SLICES)])
    is_thin = 0 < len(slices) <= _THICKEST
    return _part(windows.window(slices, rows), read(rows, 1)) if is_thin else None


def _part(A: LinearOperator, data: list[Tensor]) -> Part:
    return A, data[0], data[1]


def _as_fans(A: Projector, read: Read, row: int | None, count: int = _CONE_SLICES) -> Part | None:
    """Near that plane each row is a fan, and elsewhere it is roughly one.

    Of a tilted detector the nearest pixels are taken as they are, since interpolation would smooth
    their noise.
    """
    geometry, (rows, bins) = A.geometry, A.geometry.detector_shape
    if not geometry.divergent or rows <= 2 * count:
        return None
    source, centre, across, up = geometry.view_vectors().unbind(1)
    if source[:, 2].abs().max() > rows * A.pixel_size[0] * 4:  # As in laminography.
        return None
    level, slope = ((source - centre)[:, 2:] / up[:, 2:]), across[:, 2:] / up[:, 2:]
    centre, across = centre + level * up, across - slope * up
    lines = level + (rows - count) / 2 - slope * (torch.arange(bins) - (bins - 1) / 2)
    index = lines.round().long()[:, None] + torch.arange(count)[:, None]
    if row is not None:
        wanted = row - int(index.float().mean())
        index += min(max(wanted, -int(index.min())), rows - 1 - int(index.max()))
    pitch = (up[:, 2] * source[:, :2].norm(dim=1) / (centre - source).norm(dim=1)).abs().mean()
    if index.min() < 0 or index.max() >= rows or not 0.8 < pitch / A.pixel_size[0] < 1.25:
        return None
    fans = FanBeam.from_vectors(torch.cat([v[:, :2] for v in (source, centre, across)], 1), bins)
    few = Projector(fans, (count, *A.in_shape[1:]), A.pixel_size, A.model)
    span = range(index.min(), index.max() + 1)
    data = [v.gather(1, (index - span.start).to(v.device)) for v in read(span, 1)]
    return _part(blurred_like(A, few), data)
