"""What a task is given, what it gives back, and the files that every run leaves."""

import contextlib
import json
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..atomic import replacing
from ..io.figures import save_convergence
from ..solvers.diagnostics import diagnose
from ..solvers.result import Result
from .config import Config


@dataclass
class Job:
    """Where a run writes, and how it talks."""

    folder: Path
    progress: bool
    checkpoint_seconds: float

    @property
    def checkpoints(self) -> Path:
        return self.folder / "checkpoint"

    @property
    def unfinished(self) -> bool:
        return any(self.checkpoints.glob("[!.]*.npz"))

    def options(self, name: str = "run.npz") -> dict[str, Any]:
        """The arguments of `solve` that come from the command line, not from the config."""
        return {
            "progress": self.progress,
            "checkpoint": self.checkpoints / name,
            "checkpoint_seconds": self.checkpoint_seconds,
        }

    def claim(self, overwrite: bool, resume: bool) -> None:
        """Fail now, not after the work, if the folder is taken or cannot be written."""
        unfinished = self.unfinished
        taken = any(
            (self.folder / name).exists()
            for name in ("report.json", "result.npy")[: 1 if resume else 2]
        )
        if unfinished and not (resume or overwrite):
            raise FileExistsError(
                f"{self.folder} holds an unfinished run: pass --resume to continue it, "
                "--overwrite to start afresh, or another --output"
            )
        if taken and not (overwrite or unfinished):
            raise FileExistsError(
                f"{self.folder} already holds a result: pass --overwrite, or another --output"
            )
        nearest = next(
            path for path in (self.folder, *self.folder.absolute().parents) if path.exists()
        )
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise PermissionError(f"cannot write into {nearest}: choose another --output")
        if not resume:
            self.forget_checkpoints()

    def forget_checkpoints(self) -> None:
        for pattern in ("run*.npz", "slab-*.npz", "volume.npy", ".partial-*"):
            for path in self.checkpoints.glob(pattern):
                path.unlink()
        with contextlib.suppress(OSError):
            self.checkpoints.rmdir()


@dataclass
class Outcome:
    """`files` maps a name in the output folder to the function that writes it."""

    result: Result
    array: Tensor
    files: Mapping[str, Callable[[Path], None]]
    report: dict[str, Any] = field(default_factory=dict)


def write(outcome: Outcome, config: Config, job: Job, seconds: float) -> dict[str, Any]:
    """Write the result first and the report last: a report marks a complete folder."""
    result, folder = outcome.result, job.folder
    (folder / "report.json").unlink(missing_ok=True)
    with replacing(folder / "result.npy") as path:
        np.save(path, outcome.array.cpu().numpy())
    config.save(folder / "config.toml")
    for name, save in outcome.files.items():
        save(folder / name)
    save_convergence(result, folder / "convergence.png")
    report = {
        "format_version": 1,
        "status": result.status.value,
        "message": result.status.message,
        "objective": float(result.objective.sum()),
        "iterations": result.iterations,
        "seconds": seconds,
        "diagnosis": str(diagnose(result)),
        **outcome.report,
    }
    with replacing(folder / "report.json") as path:
        finite = {
            k: None if isinstance(v, float) and not math.isfinite(v) else v
            for k, v in report.items()
        }
        path.write_text(json.dumps(finite, indent=2) + "\n", encoding="utf-8")
    if not any(status._resumable for status in result.statuses):
        job.forget_checkpoints()
    return report
