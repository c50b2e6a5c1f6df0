"""A few slices that stand for a whole scan, to choose its strength on."""

import torch

from .filtering import is_circular
from .geometry import FanBeam
from .preparation import Prepared
from .projector import Projector

STACK_SLICES, _CONE_SLICES = 4, 8


def middle(count: int, wanted: int = STACK_SLICES) -> slice:
    first = max(0, (count - wanted) // 2)
    return slice(first, first + wanted)


def thin_part(scan: Prepared) -> Prepared:
    """The middle of a stack, or a cone's rows about its source's plane; failing those, all."""
    A = scan.operator
    if not isinstance(A, Projector) or len(A.in_shape) < 3:
        return scan
    if len(A.geometry.detector_shape) == 2:
        return _as_fans(scan, A) or scan
    if (rows := middle(A.in_shape[0])).start == 0:
        return scan
    grid = A.geometry, (STACK_SLICES, *A.in_shape[1:]), A.pixel_size, A.model
    few = Projector(*grid, storage=A.storage, memory_budget=A.memory_budget)
    return Prepared(few, scan.sinogram[:, rows], scan.weights[:, rows])


def _as_fans(scan: Prepared, A: Projector) -> Prepared | None:
    """Near that plane each row is a fan. Of a tilted detector the nearest pixels are taken as they
    are, since interpolation would smooth their noise."""
    geometry, (rows, bins) = A.geometry, A.geometry.detector_shape
    if not (geometry._divergent and is_circular(geometry)) or rows <= 2 * _CONE_SLICES:
        return None
    source, centre, across, up = geometry._parts().unbind(1)
    level, slope = ((source - centre)[:, 2:] / up[:, 2:]), across[:, 2:] / up[:, 2:]
    centre, across = centre + level * up, across - slope * up
    lines = level + (rows - _CONE_SLICES) / 2 - slope * (torch.arange(bins) - (bins - 1) / 2)
    index = lines.round().long()[:, None] + torch.arange(_CONE_SLICES)[:, None]
    pitch = (up[:, 2] * source[:, :2].norm(dim=1) / (centre - source).norm(dim=1)).abs().mean()
    if index.min() < 0 or index.max() >= rows or not 0.8 < pitch / A.pixel_size[0] < 1.25:
        return None
    fans = FanBeam.from_vectors(torch.cat([v[:, :2] for v in (source, centre, across)], 1), bins)
    few = Projector(fans, (_CONE_SLICES, *A.in_shape[1:]), A.pixel_size, A.model)
    data = [v.gather(1, index.to(v.device)) for v in (scan.sinogram, scan.weights)]
    return Prepared(few, data[0], data[1])
