"""Describe a source and a detector that are given as vectors by angles, distances and offsets.

This undoes what `ScanGeometry.beam` does. Readers use it to turn a scanner's own coordinates into
the fields of a `Scan`, so that no reader has to work out a sign for itself.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_VISIBLE = 0.1  # An angle that moves no pixel's ray by so many pixels is left out.
_LAMINOGRAPHY = math.radians(2)  # With vectors, an axis that leans less counts as ordinary CT.
_LEVEL = 4  # The middle rows see one plane if they stay within so many slices of it.


class Views(NamedTuple):
    """For each view, the numbers that `Scan` names so. The axis is counted from the middle bin.

    Attributes:
        height: Where on the axis the ray to the detector's middle row passes.
    """

    source_origin: np.ndarray
    source_detector: np.ndarray
    axis: np.ndarray
    row_offset: np.ndarray
    tilt: np.ndarray
    slant: np.ndarray
    laminography: np.ndarray
    mirrored: np.ndarray
    height: np.ndarray


def measure(
    parts: np.ndarray, divergent: bool, pivot: ArrayLike = (0, 0, 0), axis: ArrayLike = (0, 0, 1)
) -> Views:
    """Measure views of `(views, source | centre | bin step | row step, 3)` against an axis.

    The axis passes through `pivot`. A view that looks along it gives NaN.
    """
    source, centre, across, up = parts.swapaxes(0, 1)
    centre, pivot, axis = centre - pivot, np.asarray(pivot), _unit(np.asarray(axis, float))
    source = source - pivot if divergent else source
    with np.errstate(all="ignore"):
        # The plane through the source and the axis cuts the detector in the axis's shadow.
        normal = np.cross(across, up)
        sideways = _towards(_unit(np.cross(source, axis)), across)
        shadow = _towards(_unit(np.cross(sideways, normal)), up)
        beam = _towards(np.cross(shadow, sideways), -source) if divergent else -_unit(source)
        level = _towards(_unit(np.cross(shadow, normal)), across)
        square = _unit(np.cross(sideways, axis))  # From the source towards the axis, or back.
        near = -_dot(source, square) / _dot(beam, square)
        start = source if divergent else 0 * source
        far = _dot(centre - start, normal) / _dot(beam, normal)
        aside = centre - start - far[:, None] * beam
        ray = beam * far[:, None] + shadow * _dot(aside, shadow)[:, None]
        middle = start + ray * (near / far)[:, None] if divergent else ray
        slope = ray if divergent else beam
        middle = middle - slope * (_dot(middle, square) / _dot(slope, square))[:, None]
        return Views(
            source_origin=near,
            source_detector=far,
            axis=-_dot(aside, level) / np.linalg.norm(across, axis=1),
            row_offset=_dot(aside, shadow),
            tilt=np.arctan2(_dot(across, shadow), _dot(across, level)),
            slant=np.arcsin(_dot(level, beam)),
            laminography=np.arcsin(_dot(_towards(axis, shadow), beam)),
            mirrored=_dot(np.cross(sideways, beam), shadow) < 0,
            height=_dot(middle, axis),
        )


def fields_of_stage(
    parts: ArrayLike,
    detector_shape: tuple[int, ...],
    pivot: ArrayLike = (0, 0, 0),
    axis: ArrayLike = (0, 0, 1),
    divergent: bool = True,
) -> dict[str, Any]:
    """The fields of `Scan` for a fixed source and detector, and a stage that turns between them.

    `parts` are the four vectors of one view, in any right-handed frame. The field `sense` is for
    angles that count the object's turn anticlockwise, as seen from the tip of `axis`.
    """
    parts = np.asarray(parts, float)
    view = Views(*(each[0] for each in measure(parts[None], divergent, pivot, axis)))
    if not np.isfinite(view[2:]).all():
        raise ValueError("its source, axis and detector are not in line: restore the file")
    (rows, bins), sizes = detector_shape, np.linalg.norm(parts[2:], axis=1)
    fields = {"bin_size": sizes[0], "row_size": sizes[1], "axis": (bins - 1) / 2 + view.axis}
    # How many pixels a radian of each angle is worth.
    reach = {"tilt": max(rows, bins) / 2, "laminography": bins / 2}
    if divergent:
        fields |= {n: getattr(view, n) for n in ("source_origin", "source_detector", "row_offset")}
        reach["slant"] = max(rows, bins) * bins / 4 * sizes[0] / view.source_detector
    fields |= {n: a for n in reach if abs(a := getattr(view, n)) * reach[n] > _VISIBLE}
    source = parts[0] - np.asarray(pivot) * divergent
    sense = -1 if np.cross(np.asarray(axis), source) @ parts[2] > 0 else 1
    mirrored = True if view.mirrored else None
    return {name: float(v) for name, v in fields.items()} | {"sense": sense, "mirrored": mirrored}


def fields_of_views(parts: np.ndarray, bins: int, divergent: bool) -> dict[str, Any]:
    """The fields of `Scan` for the circular scan that is most like these views about the z axis.

    The corrections go by them, and the projector by the vectors themselves.
    """
    views, source = measure(parts, divergent), parts[:, 0]
    usual = Views(*(_median(each) for each in views))
    # Seen from above, the bins run anticlockwise about the axis in `ScanGeometry`.
    is_mirrored = _median(np.cross((0, 0, 1), source)[:, None] @ parts[:, 2, :, None]) < 0
    angles = np.unwrap(np.arctan2(source[:, 0], source[:, 1] * (1 if is_mirrored else -1)))
    width, height = np.linalg.norm(parts[:, 2:], axis=2).mean(0)
    fields = {"bin_size": width, "axis": (bins - 1) / 2 + usual.axis, "tilt": usual.tilt}
    fields |= {"row_offset": usual.row_offset, "row_size": height}
    if abs(usual.laminography) > _LAMINOGRAPHY:
        fields["laminography"] = usual.laminography
    if divergent:
        near = usual.source_origin or np.linalg.norm(source, axis=1).mean()
        far = usual.source_detector or np.linalg.norm(source - parts[:, 1], axis=1).mean()
        fields |= {"source_origin": near, "source_detector": far, "slant": usual.slant}
    fields = {name: float(value) for name, value in fields.items()}
    return fields | {"angles": angles, "mirrored": bool(is_mirrored)}


def heights(parts: np.ndarray, divergent: bool) -> np.ndarray:
    """The z that the middle of each view sees on the axis. It is zero where that has no meaning."""
    return np.nan_to_num(measure(parts, divergent).height, posinf=0, neginf=0)


def is_level(parts: np.ndarray, divergent: bool, thickness: float) -> bool:
    """Whether the middle rows of all views see the same plane, to a few slices so thick."""
    views = measure(parts, divergent)
    rises = views.height, parts[:, 0, 2] * divergent
    return bool(np.isfinite(views.axis).all() and max(map(np.ptp, rises)) < _LEVEL * thickness)


def is_stack(parts: np.ndarray) -> bool:
    """Whether each detector row of these parallel views sees a slice of its own, from below."""
    scale = np.linalg.norm(parts, axis=2)
    leaning = parts[:, 0, 2] / scale[:, 0], parts[:, 2, 2] / scale[:, 2]
    crooked = *leaning, parts[:, 3, 2] / scale[:, 3] - 1, np.diff(parts[:, 1, 2]) / scale[1:, 3]
    return all(np.abs(each).max(initial=0) < 1e-6 for each in crooked)


def _median(values: np.ndarray) -> Any:
    finite = values[np.isfinite(values)].astype(float)
    return np.median(finite) if len(finite) else 0.0


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(-1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _towards(vectors: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The vectors, each reversed if it points away from the other one."""
    return vectors * np.where(_dot(vectors, others) < 0, -1, 1)[:, None]
