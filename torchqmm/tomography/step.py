"""What every correction and every calibration is."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from .geometry import Geometry
from .projector import Projector
from .scan import Scan


@dataclass
class Block:
    """Some detector rows of a scan, on their way through the steps. Each fills in what it knows.

    Attributes:
        sinogram: `(views, rows, bins)`: at first as measured, and then line integrals.
        notes: What was done to it, in sentences for the user.
        rough: A coarse image, if a step had to make one. The solver starts from it.
    """

    scan: Scan
    sinogram: Tensor
    notes: list[str]
    angles: Tensor = field(init=False)
    weights: Tensor = field(init=False)
    geometry: Geometry = field(init=False)
    projector: Projector = field(init=False)
    axis: float | None = None
    rings: tuple[float, float] | None = None
    rough: Tensor | None = None


@dataclass(frozen=True)
class Step:
    """Its fields are its options, which `prepare` and `reconstruct` take by the same names."""

    needs_geometry: ClassVar[bool] = True  # If so, a scan that brings a matrix skips it.

    def estimate(self, sample: Block) -> Any:
        """What holds for the whole scan, as data that JSON can hold. Earlier steps are applied."""
        return None

    def apply(self, block: Block, found: Any) -> None:
        """Change the block, given what `estimate` found, and say so in its notes."""
        raise NotImplementedError
