"""What a reconstruction was asked for, sorted by the stage that it concerns."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self, get_args

import torch
from torch import Tensor

from ..archive import digest
from ..io.reports.volumes import WRITERS
from ..io.scans.file import ScanFile
from ..naming import named
from ..objectives.learnt import Prior
from ..objectives.terms import Objective
from ..operators.shapes import Shape
from ..solvers.solve import solve
from ..tomography.preparation import step_options
from ..tomography.scan import Scan
from ..tomography.strength import Preset, Strength

Storage = Literal["auto", "device", "host", "disk"]

# They say how a run goes, not where it ends, so a resumed run may change them.
_INCIDENTAL = {"max_iter", "callback", "progress", "checkpoint", "checkpoint_seconds", "device"}
_INCIDENTAL |= {"formats", "storage"}
# These count only once they are set, as plans of format 1 had no place for them.
_IDLE = {"direction": "auto", "check": True, "align": None, "wide": None, "delta_beta": None}
_IDLE |= {"region": None, "prior": None}
_LARGE = 4e9  # Bytes. A TIFF ends there too.


@dataclass(frozen=True)
class Settings:
    """The arguments of `reconstruct`.

    Attributes:
        regularizer: In place of a preset's, from the image's shape. Its `repr` identifies it.
        storage: Where the solver keeps its vectors for a cone scan.
        reading: For `ScanFile`.
        steps: For the corrections and calibrations.
        solver: For `solve`.
    """

    preset: Preset | Literal["disc"] = "edges"
    strength: float = 1.0
    prior: Prior | None = None
    chosen: Strength | None = None
    support: Tensor | None = None
    slices: slice = field(default_factory=lambda: slice(None))
    views: slice = field(default_factory=lambda: slice(None))
    scale: float = 1.0
    slab: int | None = None
    region: Sequence[slice] | None = None
    formats: Sequence[str] | None = None
    storage: Storage = "auto"
    regularizer: Callable[[Shape], Objective] | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    steps: dict[str, Any] = field(default_factory=dict)
    solver: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.prior is not None and self.preset != "learnt":
            raise ValueError(f"{named('prior')} is for {named('preset', 'learnt')}: add that")
        if self.storage not in get_args(Storage):
            raise ValueError(
                f"{named('storage')} is one of {', '.join(get_args(Storage))}; not {self.storage!r}"
            )
        if self.formats is not None and not (self.formats and {*self.formats} <= WRITERS.keys()):
            raise ValueError(
                f"{named('formats')} lists some of {', '.join(WRITERS)}; not {self.formats!r}"
            )

    @property
    def dtype(self) -> torch.dtype:
        return self.steps.get("dtype", torch.float32)

    @property
    def device(self) -> torch.device:
        return torch.device(self.steps.get("device", "cpu"))

    @property
    def chooses_strength(self) -> bool:
        return self.chosen is None and self.regularizer is None and self.preset != "disc"

    def formats_of(self, size: float) -> Sequence[str]:
        """For a result of so many bytes."""
        return self.formats or (("npy", "tif", "h5") if size < _LARGE else ("zarr",))

    @classmethod
    def of(cls, **options: Any) -> Self:
        takers = {
            "steps": step_options(),
            "reading": {
                *inspect.signature(ScanFile).parameters,
                *inspect.signature(Scan).parameters,
            },
            "solver": {*inspect.signature(solve).parameters},
        }
        own = {each.name for each in dataclasses.fields(cls)}
        stages: dict[str, Any] = {
            stage: {name: options.pop(name) for name in sorted((names - own) & options.keys())}
            for stage, names in takers.items()
        }
        if unknown := options.keys() - own:
            raise TypeError(f"reconstruct takes no {', '.join(sorted(unknown))}")
        return cls(**options, **stages)

    def identity(self, *ignored: str) -> str:
        """The same for settings that make the same image of what has been read."""
        flat = {**vars(self), **self.steps, **self.solver}
        flat = {k: v for k, v in flat.items() if k not in _IDLE or v != _IDLE[k]}
        skipped = {"reading", "steps", "solver", *_INCIDENTAL, *ignored}
        return digest(sorted(item for item in flat.items() if item[0] not in skipped))
