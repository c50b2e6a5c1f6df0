"""What a reconstruction was asked for, sorted by the stage that it concerns."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, Self

import torch
from torch import Tensor

from ..archive import digest
from ..io.scans.file import ScanFile
from ..io.volumes.formats import ALIASES, FORMATS, check_formats, chosen_formats
from ..naming import named
from ..objectives.learnt import Prior
from ..objectives.terms import Objective
from ..operators.shapes import Shape
from ..solvers.bounds import Bounds
from ..solvers.solve import solve
from ..solvers.stopping import require_count
from ..tomography.filtering import WINDOWS
from ..tomography.options import option, options_of
from ..tomography.preparation import step_arguments, step_options
from ..tomography.presets import PRESETS
from ..tomography.scan import Scan
from ..tomography.strength import Strength
from .choices import Choices

Storage = Literal["auto", "device", "host", "disk"]

# These arguments say how a run goes, not where it ends, so a resumed run may change them.
_INCIDENTAL = {"max_iter", "callback", "progress", "checkpoint", "checkpoint_seconds", "device"}
# Stored plans count these options in their identity even at their defaults. Any other option counts
# only once it is changed, so that a new one does not disown the runs that were begun without it.
_ALWAYS_COUNTED = {"preset", "strength", "support", "slices", "views", "scale", "slab", "kind"}
_ALWAYS_COUNTED |= {"air_bins", "outliers", "rings", "exterior", "beam_hardening"}
_ALWAYS_COUNTED |= {"shape", "pixel_size", "model"}


class DefaultBounds(NamedTuple):
    """Bounds whose lower one nobody stated, so that it is dropped if the data contradict it."""

    lower: float = 0
    upper: float | None = None


@dataclass(frozen=True)
class Settings:
    """The arguments of `reconstruct`. Each `option` is also a config key and a flag.

    Attributes:
        chosen: The strength that was chosen for a similar scan.
        regularizer: Makes one for an image's shape, in place of a preset's. Its `repr` names it.
        reading: The arguments for `ScanFile`.
        steps: The arguments for the corrections and calibrations.
        solver: The arguments for `solve`.
    """

    table: ClassVar[str] = ""

    preset: str = option("edges", "{presets}; default: edges", "NAME", choices=PRESETS)
    strength: float = option(
        1.0, "times the chosen regularization: above 1 is smoother", "FACTOR", gt=0
    )
    like: Choices | None = option(
        None,
        "an earlier result, whose weight, preset, physics, grid and window are used",
        "RESULT",
    )
    prior: Prior | None = option(
        None, "a prior for the learnt preset, from `torchqmm learn`", "FILE"
    )
    filter: str = option(
        "ramp",
        "for the fbp preset, from sharp to smooth: ramp, shepp-logan, cosine, hamming or hann",
        "NAME",
        choices=WINDOWS,
    )
    frames: int | None = option(
        None, "a time series, from N equal runs of views; time is the first axis", "N", gt=1
    )
    uncertainty: bool = option(
        False, "also write noise.npy: each voxel's standard deviation, were the scan repeated"
    )
    quality: bool | None = option(
        None, "whether to measure the image's noise, resolution and contrast; default: in a report"
    )
    support: Tensor | None = option(
        None, "a picture that is zero where the object is not", "PATH", table="image"
    )
    slices: slice = option(
        slice(None), "which detector rows to read, after binning", "START:STOP", table="scan"
    )
    views: slice = option(slice(None), "which views to use", "START:STOP:STEP", table="scan")
    skip_views: Sequence[int | slice] | None = option(
        None, "views to leave out, counting from 0, as in 3,7,40:50", "LIST", table="scan"
    )
    bins: slice = option(
        slice(None), "which detector columns to use, before binning", "START:STOP", table="scan"
    )
    scale: float = option(1.0, "a factor on line integrals", table="scan", flag=False, gt=0)
    slab: int | None = option(
        None, "how many slices to solve at a time", table="image", flag=False, gt=0
    )
    region: Sequence[slice] | None = option(
        None, "solve only these slices, rows and columns", "Z:Z,Y:Y,X:X", table="image"
    )
    formats: Sequence[str] | None = option(
        None,
        "some of npy,tif,h5,zarr,tif16,nrrd,nifti,raw,dicom; default: the first three, or from "
        "4 GB on zarr",
        "LIST",
        choices=(*FORMATS, *ALIASES),
        min_length=1,
        incidental=True,
    )
    window: tuple[float, float] | None = option(
        None,
        "the values that 0 and 65,535 stand for in tif16; default: all but outliers",
        "LOW:HIGH",
        incidental=True,
    )
    storage: Storage = option(
        "auto",
        "auto, device, host or disk: where a cone's solver keeps its vectors",
        "NAME",
        incidental=True,
    )
    chosen: Strength | None = None
    regularizer: Callable[[Shape], Objective] | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    steps: dict[str, Any] = field(default_factory=dict)
    solver: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for each in options_of(Settings):
            each.check(getattr(self, each.name))
        if self.prior is not None and not PRESETS[self.preset].takes_prior:
            raise ValueError(f"{named('prior')} is for {named('preset', 'learnt')}: add that")
        if self.filter != "ramp" and self.iterative:
            raise ValueError(f"{named('filter')} is for {named('preset', 'fbp')}: add that")
        if self.frames is not None:
            self._check_frames()
        if self.uncertainty and PRESETS[self.preset].segmenter:
            raise ValueError(
                f"{named('preset', self.preset)} gives a segmentation, which has no "
                f"{named('uncertainty')}: drop one of them"
            )
        check_formats(self.formats, self.window)

    def _check_frames(self) -> None:
        require_count(self.frames, named("frames"), 2)
        unfit = [named("preset", self.preset)] * (not PRESETS[self.preset].takes_frames)
        unfit += [named("quality")] * bool(self.quality)
        unfit += ["regularizers of your own"] * (self.regularizer is not None)
        unfit += [named("storage", self.storage)] * (self.storage in ("host", "disk"))
        unfit += [
            named(n) for n in ("x0", "checkpoint", "callback") if self.solver.get(n) is not None
        ]
        if unfit:
            raise ValueError(f"{named('frames')} does not work with {unfit[0]}: drop one of them")

    @property
    def dtype(self) -> torch.dtype:
        return self.steps.get("dtype", torch.float32)

    @property
    def device(self) -> torch.device:
        return torch.device(self.steps.get("device", "cpu"))

    @property
    def iterative(self) -> bool:
        """Whether the image is solved for, and not just backprojected."""
        return PRESETS[self.preset].iterative

    @property
    def chooses_strength(self) -> bool:
        """Whether the strength is to be chosen from the scan."""
        others = self.chosen, self.regularizer, PRESETS[self.preset].segmenter
        return self.iterative and all(other is None for other in others)

    def bounds(self, is_negative: bool) -> Bounds | None:
        """The bounds on the image, given whether the data are far below zero."""
        bounds = self.solver.get("bounds", DefaultBounds())
        if not (is_negative and isinstance(bounds, DefaultBounds)):
            return bounds
        return None if bounds.upper is None else (None, bounds.upper)

    def formats_of(self, size: float) -> Sequence[str]:
        """The formats in which a result of so many bytes is written."""
        return chosen_formats(self.formats, size)

    @classmethod
    def of(cls, **options: Any) -> Self:
        """Hand each argument to the stage that takes it."""
        takers = {
            "steps": step_arguments(),
            "reading": {
                *inspect.signature(ScanFile).parameters,
                *inspect.signature(Scan).parameters,
            },
            "solver": {*inspect.signature(solve).parameters},
        }
        own = {each.name for each in dataclasses.fields(cls)}
        if options.get("like") is not None:
            options["like"] = Choices.of(options["like"])
        stages: dict[str, Any] = {
            stage: {name: options.pop(name) for name in sorted((names - own) & options.keys())}
            for stage, names in takers.items()
        }
        if unknown := options.keys() - own:
            raise TypeError(f"reconstruct takes no {', '.join(sorted(unknown))}")
        return cls(**options, **stages)

    def identity(self, *ignored: str) -> str:
        """A digest that is the same for settings that make the same image of what has been read."""
        given = {**vars(self), **self.steps, **self.solver}
        skipped = {"reading", "steps", "solver", *_INCIDENTAL, *ignored}
        for each in (*options_of(Settings), *step_options()):
            if each.name in _ALWAYS_COUNTED:
                continue
            if each.incidental or digest(given.get(each.name)) == digest(each.default):
                skipped.add(each.name)
        return digest(sorted(item for item in given.items() if item[0] not in skipped))
