"""A scan as it was measured."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse
from torch import Tensor

from ..tensors import as_tensor


@dataclass
class Scan:
    """Projections, and whatever is known about how they were taken. `None` is unknown.

    Attributes:
        projections: `(views, detector rows, bins)`: counts, or line integrals.
        angles: In radians.
        flat: The counts with no object, `(detector rows, bins)`.
        dark: The counts with no beam, likewise.
        bin_size: The distance between detector pixels.
        source_origin: The distance from the source to the axis; unknown means parallel rays.
        source_detector: The distance from the source to the detector.
        axis: The bin that the rotation axis falls on, counting from zero.
        tilt: A cone beam's detector tilt, in radians.
        row_offset: How far the middle of these rows lies above the source's plane.
        unit: The unit of all lengths.
        image_shape: The image grid that the file proposes.
        matrix: A projection matrix that came with the data and takes the geometry's place.
        notes: Everything that was detected or assumed on the way here.
    """

    projections: Tensor
    angles: Tensor | None = None
    flat: Tensor | None = None
    dark: Tensor | None = None
    bin_size: float | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    axis: float | None = None
    tilt: float | None = None
    row_offset: float = 0.0
    unit: str | None = None
    image_shape: tuple[int, ...] | None = None
    matrix: scipy.sparse.csr_array | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name in ("projections", "angles", "flat", "dark"):
            if (values := getattr(self, name)) is not None:
                setattr(self, name, as_tensor(values, name, None if name == "angles" else np.nan))
