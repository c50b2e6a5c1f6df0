"""The Reconstruction Toolkit's geometry, an `.xml`, with its projections in one MetaImage.

The conventions are those of RTK's `Geometry.md`.
"""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ....naming import named
from ...files import without_outputs
from ..keys import Keys, mentions, read_xml
from ..metaimage import MetaImage
from ..source import Source

_KEYS = (
    *("InPlaneAngle", "OutOfPlaneAngle", "GantryAngle"),
    *("SourceOffsetX", "SourceOffsetY", "SourceToIsocenterDistance"),
    *("ProjectionOffsetX", "ProjectionOffsetY", "SourceToDetectorDistance"),
)


def prefix_of(path: Path) -> str | None:
    return "" if mentions(path, "<RTKThreeDCircularGeometry") else None


def open_scan(path: Path, variable: str | None) -> Source:
    table = _parameters(path)
    stack = _projections(path.parent, len(table), variable)
    angles, (start, corner) = table[:, :3], np.split(table[:, 3:], 2, 1)
    far = corner[:, 2].copy()
    corner[:, 2] = np.where(far, start[:, 2] - far, 0)
    if not far.all():
        start[:] = 0, 0, 1  # The rays are parallel.
    across, up = np.pad(stack.steps[:2, :2], ((0, 0), (0, 1)))
    _, rows, bins = stack.frames.shape
    centre = corner + [*stack.origin[:2], 0] + (bins - 1) / 2 * across + (rows - 1) / 2 * up
    gantry = Rotation.from_euler("ZXY", -angles, degrees=True).inv()
    source = Source(stack.frames, upright=True, known={"unit": "mm"})
    source.set_vectors_about_y(np.stack([gantry.apply(v) for v in (start, centre, across, up)], 1))
    source.notes.append(f"read {stack.path.name}, with each view's geometry from {path.name}")
    return source


def _parameters(path: Path) -> np.ndarray:
    """A row for each view. A number that is the same for all stands outside their elements."""
    now, rows = dict.fromkeys(_KEYS, 0.0), []
    for element in read_xml(path):
        given = Keys.of_element(path, element)
        if given.number("RadiusCylindricalDetector", 0):
            raise ValueError("its detector is a cylinder, which is not read: rebin it to a plane")
        now = {key: given.number(key, value) for key, value in now.items()}
        rows += [[*now.values()]] * (element.tag.lower() == "projection")
    if not rows:
        raise ValueError("it lists no projections")
    return np.array(rows)


def _projections(folder: Path, count: int, variable: str | None) -> MetaImage:
    paths = [p for p in sorted(folder.glob("[!.]*")) if p.suffix.lower() in (".mha", ".mhd")]
    if variable is not None:
        paths = [path for path in paths if variable in (path.name, path.stem)]
    stacks = [each for each in map(MetaImage, without_outputs(paths)) if each.size[2] == count]
    stacks = [each for each in stacks if "proj" in each.path.name.lower()] or stacks
    if not stacks:
        raise ValueError(f"no .mha beside it has its {count} projections: copy that along")
    if len(stacks) > 1:
        raise ValueError(
            f"{stacks[0].path.name} and {stacks[1].path.name} could both be its projections: "
            f"name one, or choose it with {named('variable')}"
        )
    return stacks[0]
