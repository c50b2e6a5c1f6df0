"""A few slices that stand for a whole scan, to choose its strength on."""

from collections.abc import Callable

import torch
from torch import Tensor

from .filtering import is_circular
from .geometry import FanBeam
from .preparation import Prepared
from .projector import Projector
from .windows import Windows

STACK_SLICES, _CONE_SLICES = 4, 8


def middle(count: int, wanted: int = STACK_SLICES) -> slice:
    first = max(0, (count - wanted) // 2)
    return slice(first, first + wanted)


Lines = Callable[[range, int], tuple[Tensor, Tensor]]
"""The sinogram and the weights of a span along an axis: of views, or of detector rows."""


def thin_part(scan: Prepared, read: Lines | None = None) -> Prepared:
    """The middle of a stack or of a helix, or a cone's rows about its source's plane; or else all.

    A cone's data may come from `read`.
    """

    def held(span: range, axis: int) -> tuple[Tensor, Tensor]:
        window = axis, span.start, len(span)
        return scan.sinogram.narrow(*window), scan.weights.narrow(*window)

    A, read = scan.operator, read or held
    if not isinstance(A, Projector) or len(A.in_shape) < 3:
        return scan
    if len(A.geometry.detector_shape) == 2:
        part = _as_fans(A, read) if is_circular(A.geometry) else _middle_views(A, read)
        return part or Prepared(A, *read(range(A.out_shape[0]), 0))
    if (rows := middle(A.in_shape[0])).start == 0:
        return scan
    grid = A.geometry, (STACK_SLICES, *A.in_shape[1:]), A.pixel_size, A.model
    few = Projector(*grid, storage=A.storage, memory_budget=A.memory_budget)
    return Prepared(few, scan.sinogram[:, rows], scan.weights[:, rows])


def _middle_views(A: Projector, read: Lines) -> Prepared | None:
    """Those that see the middle slice, and the slices that they see."""
    if (windows := Windows(A)).axis:
        return None
    views = windows.lines_of(range(A.in_shape[0])[middle(A.in_shape[0], 1)])
    return (
        Prepared(windows.window(windows.slices_of(views), views), *read(views, 0))
        if views
        else None
    )


def _as_fans(A: Projector, read: Lines) -> Prepared | None:
    """Near that plane each row is a fan. Of a tilted detector the nearest pixels are taken as they
    are, since interpolation would smooth their noise."""
    geometry, (rows, bins) = A.geometry, A.geometry.detector_shape
    if not geometry._divergent or rows <= 2 * _CONE_SLICES:
        return None
    source, centre, across, up = geometry._parts().unbind(1)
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
    return Prepared(few, data[0], data[1])
