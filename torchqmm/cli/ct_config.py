"""The config of the task `ct`. What is left out is read from the file, or found from the data."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from ..io.scans.file import Order
from ..tomography.corrections.normalization import Kind
from ..tomography.projector import Model
from ..tomography.strength import Preset
from .config import Config, Count, File, Positive, Section, absolute
from .terms import Regularizer


def _range_or_file(text: str, info: ValidationInfo) -> str:
    is_range = not text.strip("+-.:0123456789e ")
    return text if is_range else str(absolute(text, info))


class ScanSection(Section):
    flats: File | None = None
    darks: File | None = None
    variable: str | None = None
    order: Order = "auto"
    transpose: bool = False
    binning: Count = 1
    slices: Annotated[str, Field(pattern=r"^(\d+|\d*:\d*)$", coerce_numbers_to_str=True)] = ":"
    views: Annotated[str, Field(pattern=r"^\d*:\d*(:[1-9]\d*)?$")] = ":"
    kind: Kind = "auto"
    scale: Positive = 1.0


class GeometrySection(Section):
    angles: Annotated[str, AfterValidator(_range_or_file)] | None = None
    bin_size: Positive | None = None
    source_origin: Positive | None = None
    source_detector: Positive | None = None
    axis: float | None = None
    tilt: float | None = Field(default=None, gt=-45, lt=45)
    unit: str | None = None


class Corrections(Section):
    air_bins: int | None = Field(default=None, ge=0)
    outliers: bool = True
    rings: bool = True
    exterior: bool | None = None
    beam_hardening: list[float] = Field(default_factory=list)


class ImageSection(Section):
    shape: list[Count] | None = Field(default=None, min_length=2, max_length=3)
    pixel_size: Positive | None = None
    model: Model | Literal["auto"] = "auto"
    nonnegative: bool = True
    support: File | None = None
    slab: Count | None = None


class Simulation(Section):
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


class CTConfig(Config):
    task: Literal["ct"] = "ct"
    preset: Preset | Literal["disc"] = "edges"
    strength: Positive = 1.0
    simulation: Simulation | None = None
    scan: ScanSection = Field(default_factory=ScanSection)
    geometry: GeometrySection = Field(default_factory=GeometrySection)
    corrections: Corrections = Field(default_factory=Corrections)
    image: ImageSection = Field(default_factory=ImageSection)
    regularizers: list[Regularizer] | None = None
