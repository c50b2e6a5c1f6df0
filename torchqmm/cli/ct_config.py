"""The config of the task `ct`. What is left out is read from the file, or found from the data."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from ..ct.settings import Storage
from ..io.scans.layout import Order
from ..tomography.calibration.orbit import Direction
from ..tomography.corrections.normalization import Kind
from ..tomography.projector import Model
from ..tomography.strength import Preset
from ..units import in_bytes
from .config import Config, Count, File, Positive, Section, absolute
from .terms import Regularizer


def _range_or_file(text: str, info: ValidationInfo) -> str:
    is_range = not text.strip("+-.:0123456789e ")
    return text if is_range else str(absolute(text, info))


def _ranges(text: str) -> str:
    if not re.fullmatch(r"(\d+|\d*:\d*)(,(\d+|\d*:\d*)){1,2}", text := text.replace(" ", "")):
        raise ValueError("give ranges of slices, rows and columns, as in 40:80,100:300,:")
    return text


def _size(size: str | float) -> str | float:
    in_bytes(size)
    return size


class ScanSection(Section):
    flats: File | None = None
    darks: File | None = None
    variable: str | None = None
    order: Order = "auto"
    transpose: bool | None = None
    channel: int | None = Field(default=None, ge=0)
    flat_drift: bool = True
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
    direction: Direction = "auto"
    row_offset: float | None = None
    curved: bool | None = None
    laminography: float | None = Field(default=None, gt=-80, lt=80)
    pitch: float | None = None
    energy: Positive | None = None
    propagation: Positive | None = None


class Corrections(Section):
    air_bins: int | None = Field(default=None, ge=0)
    outliers: bool = True
    rings: bool = True
    exterior: bool | None = None
    beam_hardening: list[float] | Literal["auto"] = Field(default_factory=list)
    check: bool = True
    align: bool | None = None
    delta_beta: Positive | None = None

    @field_validator("beam_hardening", mode="before")
    @classmethod
    def _as_the_flag_gives_it(cls, value: object) -> object:
        return "auto" if value == ["auto"] else value


class ImageSection(Section):
    shape: list[Count] | None = Field(default=None, min_length=2, max_length=3)
    pixel_size: Positive | None = None
    model: Model | Literal["auto"] = "auto"
    wide: bool | None = None
    nonnegative: bool = True
    support: File | None = None
    slab: Count | None = None
    region: Annotated[str, AfterValidator(_ranges)] | None = None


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
    prior: File | None = None
    strength: Positive = 1.0
    memory: Annotated[str | float, AfterValidator(_size)] | None = None
    formats: list[Literal["npy", "tif", "h5", "zarr"]] | None = Field(default=None, min_length=1)
    storage: Storage = "auto"
    simulation: Simulation | None = None
    scan: ScanSection = Field(default_factory=ScanSection)
    geometry: GeometrySection = Field(default_factory=GeometrySection)
    corrections: Corrections = Field(default_factory=Corrections)
    image: ImageSection = Field(default_factory=ImageSection)
    regularizers: list[Regularizer] | None = None

    @field_validator("formats", mode="before")
    @classmethod
    def _as_the_flag_gives_them(cls, value: object) -> object:
        return value.replace(" ", "").split(",") if isinstance(value, str) else value
