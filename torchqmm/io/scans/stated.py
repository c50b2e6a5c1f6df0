"""Bring a file's description into line with what the user states, and check it."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...naming import named
from ...tomography.calibration.orientation import lying_axis
from ...units import in_millimetres
from .flats import typical
from .layout import without_wrapping
from .source import Frames, Source

_LENGTHS = {"bin_size", "row_size", "source_origin", "source_detector", "row_offset", "pitch"}
_LENGTHS |= {"propagation"}
_LEVEL = 87  # An axis that is tilted by more degrees is taken to be meant as horizontal.


def one_channel(source: Source, channel: int) -> Source:
    channels = source.channels or [source.frames]
    if channel not in range(len(channels)):
        raise ValueError(
            f"{named('channel')} counts from 0 to {len(channels) - 1} here, not {channel}"
        )
    return dataclasses.replace(source, frames=channels[channel], channels=[])


def as_counts(source: Source) -> None:
    """Make counts of the views, the flats and the darks, which must be of one size."""
    for name in ("frames", "flats", "darks"):
        if (frames := getattr(source, name)) is not None:
            setattr(source, name, without_wrapping(frames, source.notes))
            if frames.shape[1:] != source.frames.shape[1:]:
                raise ValueError(
                    f"the {name} are {frames.shape[1:]}, but the views {source.frames.shape[1:]}"
                )


def orient(source: Source, transpose: bool | None, may_look: bool) -> None:
    """Make the rotation axis run down the frames."""
    if transpose is None and may_look and not source.upright and min(source.frames.shape) >= 8:
        step = slice(None, None, max(source.frames.shape[1:]) // 512 + 1)

        def few(frames: Frames, most: int) -> Tensor:
            return torch.from_numpy(np.array(frames.some(most).read(step, step), np.float32))

        flat, dark = (
            None if f is None else typical(few(f, 3)) for f in (source.flats, source.darks)
        )
        tilt = lying_axis(few(source.frames, 16), flat, dark)
        if transpose := tilt is not None:
            source.notes.append(
                "the rotation axis is horizontal in the pictures; "
                f"{named('transpose', False)} overrides that"
            )
        if tilt is not None and abs(degrees := math.degrees(tilt)) < _LEVEL:
            source.warnings.append(
                f"the axis is tilted by about {degrees:.0f}° in the pictures, and no views show "
                "which of its ends is up, so the volume may be a mirror image: "
                f"{named('transpose', True)} accepts that, and {named('tilt')} states the angle"
            )
    if transpose:
        source.transpose()


def state(source: Source, stated: dict[str, Any]) -> None:
    """Put what the user states in place of what the file says. Pixels keep their shape."""
    known = source.known
    _convert(source, stated)
    width, height = known.get("bin_size", 0), known.pop("row_size", 0)
    if width and height and not math.isclose(width, height, rel_tol=1e-3):
        known["row_size"] = height / width * stated.get("bin_size", width)
    known |= stated
    for name, what in source.lacks.items():
        if name not in known and "vectors" not in known:
            raise ValueError(f"the file describes {what}: give {named(name)} or {named('vectors')}")


def _convert(source: Source, stated: dict[str, Any]) -> None:
    """Express the file's lengths in the stated unit."""
    known, own, unit = source.known, source.known.get("unit"), stated.get("unit")
    if not (unit and own) or unit == own:
        return
    if not ((before := in_millimetres(own)) and (after := in_millimetres(unit))):
        if (_LENGTHS - {"row_size"} - stated.keys()) & known.keys():
            source.warnings.append(
                f"the file's lengths are in {own}, and cannot be converted to {unit!r}, so they "
                f"only get that name: give a {named('unit')} such as mm, um or nm"
            )
        return
    known |= {name: known[name] * before / after for name in _LENGTHS if name in known}
    if "vectors" in known:  # The direction of parallel rays is no length.
        first = 0 if "source_origin" in known else 3
        known["vectors"] = known["vectors"] * np.where(np.arange(12) < first, 1, before / after)
    source.notes.append(f"the file's lengths are converted from {own} to {unit}")
