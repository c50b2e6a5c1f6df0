"""The config of the task `ct`. What is left out is read from the file, or found from the data.

Most keys are made from the options that the steps and the settings declare. The rest are here.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from ..ct.settings import Settings
from ..io.scans.layout import Order
from ..tomography.options import Option, option, options_of
from ..tomography.preparation import step_options
from ..units import in_bytes
from .config import Config, Count, File, Positive, Section, absolute
from .keys import argument_of, with_keys
from .terms import Regularizer


def _range_or_file(text: str, info: ValidationInfo) -> str:
    is_range = not text.strip("+-.:0123456789e ")
    return text if is_range else str(absolute(text, info))


def _size(size: str | float) -> str | float:
    in_bytes(size)
    return size


Angles = Annotated[str, AfterValidator(_range_or_file)]
Size = Annotated[str | float, AfterValidator(_size)]


@dataclass
class Reading:
    """The arguments of `ScanFile` as the command takes them, with angles in degrees."""

    table: ClassVar[str] = "geometry"

    angles: Angles | None = option(
        None, "the views' angles in degrees: their span, or a file that lists them", "0:180|FILE"
    )
    axis: float | None = option(None, "where the rotation axis falls, counting from 0", "BIN")
    tilt: float | None = option(
        None, "how far the axis is tilted in the views", "DEGREES", ge=-180, le=180
    )
    bin_size: Positive | None = option(None, "the distance between detector pixels", "LENGTH")
    source_origin: Positive | None = option(
        None, "source to axis, for a fan or cone beam", "LENGTH"
    )
    source_detector: Positive | None = option(
        None, "source to detector, for a fan or cone beam", "LENGTH"
    )
    row_offset: float | None = option(
        None, "from the source's plane to the detector's middle row", "LENGTH"
    )
    laminography: float | None = option(
        None, "how far the axis is tilted towards the beam", "DEGREES", gt=-80, lt=80
    )
    pitch: float | None = option(None, "how far a helix rises in a turn", "LENGTH")
    vectors: File | None = option(
        None, "a table of each view's source, detector, bin step and row step", "FILE"
    )
    mirrored: bool | None = option(
        None, "whether the pictures are mirror images; default: as the format says"
    )
    unit: str | None = option(
        None, "the unit of lengths, such as mm; the file's are converted to it", "NAME"
    )
    curved: bool | None = option(None, "whether the detector is an arc about the source")
    energy: Positive | None = option(None, "the beam's energy, for phase retrieval", "KEV")
    propagation: Positive | None = option(
        None, "sample to detector, for phase retrieval with parallel rays", "LENGTH"
    )
    channel: int | None = option(
        None, "which channel to use; default: all", "N", table="scan", ge=0
    )
    binning: Count = option(1, "average N by N detector pixels", "N", table="scan")
    flats: File | None = option(
        None, "pictures of the open beam, with no sample", "PATH", table="scan"
    )
    darks: File | None = option(None, "pictures with the beam off", "PATH", table="scan")
    raw: str | None = option(
        None, "the size and type of frames with no header", "WxH:TYPE", table="scan"
    )
    order: Order = option(
        "auto", "the axes of a bare sinogram: views-bins or bins-views", "NAME", table="scan"
    )
    variable: str | None = option(
        None, "which array of a MATLAB or HDF5 file, or which NeXus entry", "NAME", table="scan"
    )
    transpose: bool | None = option(
        None, "whether the axis is horizontal in the pictures; default: as they show", table="scan"
    )
    flat_drift: bool = option(
        True, "whether to follow flats that were taken during the scan", table="scan"
    )


@dataclass
class Running:
    """The options that the command turns into something else: a bound, and a cap on the process."""

    table: ClassVar[str] = ""

    nonnegative: bool | None = option(
        None, "bound the image at zero", table="image", flag="allow-negative"
    )
    memory: Size | None = option(
        None,
        "a cap on each process, such as 8GB; default: most of what is free",
        "SIZE",
        incidental=True,
    )


class Simulation(Section):
    """A scan of the Shepp-Logan phantom, which takes the place of an input."""

    views: Count
    bins: Count
    attenuation: Positive = 1.0
    photons: Positive = 1e5
    dead_bins: list[int] = Field(default_factory=list)
    seed: int = 0

    @model_validator(mode="after")
    def _dead_bins_exist(self) -> Self:
        if not all(0 <= k < self.bins for k in self.dead_bins):
            raise ValueError(f"dead_bins must lie between 0 and {self.bins - 1}")
        return self


OPTIONS = [*options_of(Reading, Running, Settings), *step_options()]
if TYPE_CHECKING:  # A type checker cannot follow a class that is made at run time.
    _WithOptions = Config
else:
    _WithOptions = with_keys(Config, OPTIONS)


class CTConfig(_WithOptions):
    task: Literal["ct"] = "ct"
    simulation: Simulation | None = None
    regularizers: list[Regularizer] | None = None

    def arguments(self, options: list[Option]) -> dict[str, Any]:
        """The values of those options as the library takes them. Files that they name are read."""
        return {each.name: argument_of(self, each) for each in options}
