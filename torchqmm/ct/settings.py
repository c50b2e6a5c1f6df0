"""What a reconstruction was asked for, sorted by the stage that it concerns."""

import dataclasses
import hashlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from torch import Tensor

from ..io.scans.file import ScanFile
from ..objectives.terms import Objective
from ..operators.shapes import Shape
from ..solvers.solve import solve
from ..tomography.preparation import step_options
from ..tomography.scan import Scan
from ..tomography.strength import Preset, Strength

# They say how a run goes, not where it ends, so a resumed run may change them.
_INCIDENTAL = {"max_iter", "callback", "progress", "checkpoint", "checkpoint_seconds", "device"}


@dataclass(frozen=True)
class Settings:
    """The arguments of `reconstruct`.

    Attributes:
        regularizer: In place of a preset's, from the image's shape. Its `repr` identifies it.
        reading: For `ScanFile`.
        steps: For the corrections and calibrations.
        solver: For `solve`.
    """

    preset: Preset | Literal["disc"] = "edges"
    strength: float = 1.0
    chosen: Strength | None = None
    support: Tensor | None = None
    slices: slice = field(default_factory=lambda: slice(None))
    views: slice = field(default_factory=lambda: slice(None))
    scale: float = 1.0
    slab: int | None = None
    regularizer: Callable[[Shape], Objective] | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    steps: dict[str, Any] = field(default_factory=dict)
    solver: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, **options: Any) -> Self:
        takers = {
            "reading": {
                *inspect.signature(ScanFile).parameters,
                *inspect.signature(Scan).parameters,
            },
            "steps": step_options(),
            "solver": {*inspect.signature(solve).parameters},
        }
        stages: dict[str, Any] = {
            stage: {name: options.pop(name) for name in sorted(names & options.keys())}
            for stage, names in takers.items()
        }
        if unknown := options.keys() - {each.name for each in dataclasses.fields(cls)}:
            raise TypeError(f"reconstruct takes no {', '.join(sorted(unknown))}")
        return cls(**options, **stages)

    def identity(self, *ignored: str) -> str:
        """The same for settings that make the same image of what has been read."""
        flat = {**vars(self), **self.steps, **self.solver}
        skipped = {"reading", "steps", "solver", *_INCIDENTAL, *ignored}
        return digest(sorted(item for item in flat.items() if item[0] not in skipped))


def digest(value: Any) -> str:
    """Of a tensor, of anything with a faithful `repr`, or of nested sequences of them."""
    if isinstance(value, Tensor | np.ndarray):
        array = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
        return hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()
    text = "".join(map(digest, value)) if isinstance(value, list | tuple) else repr(value)
    return hashlib.sha256(text.encode()).hexdigest()
