"""A geometry for each view, from the user's table or from the scanner's file."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...naming import named
from ...tomography.geometry import measured
from ...tomography.orbits import is_level
from ...tomography.scan import Scan
from ..files import existing, reading
from ..tables import read_table
from .source import Source

# The vectors say all of this.
_GEOMETRY = {"bin_size", "row_size", "source_origin", "source_detector", "axis", "tilt", "slant"}
_GEOMETRY |= {"row_offset", "laminography", "pitch", "mirrored", "sense", "shifts", "angles"}


def take_vectors(source: Source, vectors: Any, stated: Collection[str]) -> None:
    """Put the user's vectors in place of the file's geometry. Their unit is the stated one."""
    if both := sorted(_GEOMETRY.intersection(stated)):
        raise ValueError(f"{named('vectors')} gives the whole geometry: drop {named(both[0])}")
    if isinstance(vectors, str | Path):
        with reading(path := existing(vectors)):
            is_array = path.suffix.lower() == ".npy"
            vectors = np.load(path, allow_pickle=False) if is_array else read_table(path)[0]
        source.unread = [each for each in source.unread if each.resolve() != path.resolve()]
    table = np.atleast_2d(measured(vectors, "vectors").detach().numpy())
    table = table.reshape(len(table), -1)
    dropped = _GEOMETRY | ({"unit"} & {*stated})
    source.known = {name: value for name, value in source.known.items() if name not in dropped}
    # The first column may only count the views.
    source.known["vectors"] = table[:, 1:] if table.shape[1] in (7, 13) else table
    source.degrees, source.world, source.doubt_of_angles = np.zeros(len(table)), None, None


def describe_vectors(
    source: Source, transpose: bool | None, stated: Collection[str], has_angles: bool
) -> None:
    """Add the angles, distances and offsets that the vectors amount to.

    If the user has stated any of those, the vectors give way, and the rest describes the scan. The
    frames are transposed here if the axis lies along their rows.
    """

    def described(vectors: Any) -> Scan:
        return Scan(torch.zeros(()).expand(source.frames.shape), vectors=vectors)

    parts = np.asarray(described(source.known["vectors"]).vectors).reshape(-1, 4, 3)
    across, up = np.abs(parts[:, 2:, 2] / np.linalg.norm(parts[:, 2:], axis=2)).mean(0)
    if transpose is not None and transpose != (across > up):
        raise ValueError(
            f"the vectors say how the pictures lie: drop {named('transpose', transpose)}"
        )
    if across > up:
        source.transpose()
        parts = parts[:, [0, 1, 3, 2]]
    scan = described(parts.reshape(-1, 12))
    assert scan.angles is not None and scan.row_size is not None
    fields = {name: getattr(scan, name) for name in sorted(_GEOMETRY - {"angles"})}
    source.known |= {name: value for name, value in fields.items() if value is not None}
    source.known["vectors"], source.upright = parts.reshape(-1, 12), True
    source.degrees = source.degrees if has_angles else scan.angles.rad2deg().numpy()
    if overridden := sorted(_GEOMETRY.intersection(stated)) + ["angles"] * has_angles:
        thickness = scan.row_size * (scan.source_origin or 1) / (scan.source_detector or 1)
        if not is_level(parts, bool(scan.source_origin), thickness):
            raise ValueError(
                f"the file's views follow no circle, so {named(overridden[0])} cannot change them: "
                f"drop that, or give {named('vectors')}"
            )
        del source.known["vectors"]
        source.notes.append(
            f"since {named(overridden[0])} is given, the circle that fits the views' own geometry "
            "is used in its place"
        )
