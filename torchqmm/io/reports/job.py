"""A run's folder: claiming it, its checkpoints, and the files that every run leaves."""

import contextlib
import json
import math
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ...atomic import replacing
from ...naming import named
from ...progress import tracked
from ...solvers.diagnostics import diagnose
from ...solvers.result import Result

_FIRST = "preview-first.png"
_SCRATCH = ("run*.npz", "slab-*.npz", "earlier-*.npz", "plan.json", "volume.npy", ".partial-*")


@dataclass
class Outcome:
    """What a task gives back.

    Attributes:
        files: Maps a name in the output folder to the function that writes it.
        resumable: Whether some part can be continued, whatever the result's statuses say.
        shown: The images in the preview, by their titles.
    """

    result: Result
    array: Tensor
    files: Mapping[str, Callable[[Path], None]]
    report: dict[str, Any] = field(default_factory=dict)
    resumable: bool = False
    shown: Mapping[str, Tensor] = field(default_factory=dict)


@dataclass
class Job:
    """Where a run writes, and how it talks."""

    folder: Path
    progress: bool = False
    checkpoint_seconds: float = 60.0
    started: float = field(default_factory=time.perf_counter)

    @property
    def checkpoints(self) -> Path:
        return self.folder / "checkpoint"

    @property
    def first_preview(self) -> Path:
        """An earlier result keeps its own preview until it is replaced."""
        return self.folder / (_FIRST if (self.folder / "report.json").exists() else "preview.png")

    @property
    def unfinished(self) -> bool:
        return any(self.checkpoints.glob("[!.]*.npz"))

    def options(self, name: str = "run.npz") -> dict[str, Any]:
        """The arguments of `solve` that say how it runs, not what it solves."""
        return {
            "checkpoint": self.checkpoints / name,
            "checkpoint_seconds": self.checkpoint_seconds,
        }

    def claim(self, overwrite: bool, resume: bool) -> None:
        """Fail now, not after the work, if the folder is taken or cannot be written."""
        unfinished, afresh, output = self.unfinished, named("overwrite", True), named("output")
        marks = ["report.json"] if resume else ["report.json", "result.npy"]
        if unfinished and not (resume or overwrite):
            raise FileExistsError(
                f"{self.folder} holds an unfinished run: pass {named('resume', True)} to continue "
                f"it, {afresh} to start afresh, or another {output}"
            )
        if any((self.folder / name).exists() for name in marks) and not (overwrite or unfinished):
            raise FileExistsError(
                f"{self.folder} already holds a result: pass {afresh}, or another {output}"
            )
        nearest = next(
            path for path in (self.folder, *self.folder.absolute().parents) if path.exists()
        )
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise PermissionError(f"cannot write into {nearest}: choose another {output}")
        if not (resume and unfinished):
            self._forget_checkpoints()

    def write(self, outcome: Outcome) -> dict[str, Any]:
        """Write the result first and the report last: a report marks a complete folder."""
        from .figures import save_convergence

        result, diagnosis = outcome.result, str(diagnose(outcome.result))
        report = {
            "format_version": 1,
            "status": result.status.value,
            "message": result.status.message,
            "objective": float(result.objective.detach().sum()),
            "remaining": float(result.remaining.sum()),
            "iterations": result.iterations,
            "seconds": time.perf_counter() - self.started,
            "diagnosis": diagnosis,
            **outcome.report,
        }
        for name in ("report.json", _FIRST):
            (self.folder / name).unlink(missing_ok=True)
        with replacing(self.folder / "result.npy") as path:
            np.save(path, outcome.array.detach().cpu().numpy())
        for name, save in tracked("writing", [*outcome.files.items()]):
            save(self.folder / name)
        save_convergence(result, diagnosis, self.folder / "convergence.png")
        finite = {
            k: None if isinstance(v, float) and not math.isfinite(v) else v
            for k, v in report.items()
        }
        with replacing(self.folder / "report.json") as path:
            path.write_text(json.dumps(finite, indent=2) + "\n", encoding="utf-8")
        if not (outcome.resumable or any(status._resumable for status in result.statuses)):
            self._forget_checkpoints()
        return report

    def _forget_checkpoints(self) -> None:
        for pattern in _SCRATCH:
            for path in self.checkpoints.glob(pattern):
                path.unlink()
        with contextlib.suppress(OSError):
            self.checkpoints.rmdir()
