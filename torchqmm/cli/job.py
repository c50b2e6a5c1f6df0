"""What a task is given, what it gives back, and the files that every run leaves."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..atomic import replacing
from ..solvers.result import Result
from .config import Config


@dataclass
class Job:
    """Where a run writes, and how it talks."""

    folder: Path
    progress: bool

    def options(self) -> dict[str, Any]:
        """The arguments of `solve` that come from the command line, not from the config."""
        return {"progress": self.progress}

    def claim(self, overwrite: bool) -> None:
        """Fail now, not after the work, if the folder is taken or cannot be written."""
        if not overwrite and any(
            (self.folder / name).exists() for name in ("result.npy", "report.json")
        ):
            raise FileExistsError(
                f"{self.folder} already holds a result: pass --overwrite, or choose another --output"
            )
        with replacing(self.folder / ".writable") as probe:
            probe.touch()
        (self.folder / ".writable").unlink()


@dataclass
class Outcome:
    """`files` maps a name in the output folder to the function that writes it."""

    result: Result
    array: Tensor
    files: dict[str, Callable[[Path], None]]
    report: dict[str, Any] = field(default_factory=dict)


def write(outcome: Outcome, config: Config, job: Job, seconds: float) -> dict[str, Any]:
    """Write the result first and the report last: a report marks a complete folder."""
    from ..io.figures import save_convergence  # matplotlib is slow to import.

    result, folder = outcome.result, job.folder
    (folder / "report.json").unlink(missing_ok=True)
    with replacing(folder / "result.npy") as path:
        np.save(path, outcome.array.cpu().numpy())
    config.save(folder / "config.toml")
    for name, save in outcome.files.items():
        save(folder / name)
    save_convergence(result.history, folder / "convergence.png")
    report = {
        "format_version": 1,
        "status": result.status.value,
        "message": result.status.message,
        "objective": float(result.objective.sum()),
        "iterations": result.iterations,
        "seconds": seconds,
        **outcome.report,
    }
    with replacing(folder / "report.json") as path:
        finite = {
            k: None if isinstance(v, float) and not math.isfinite(v) else v
            for k, v in report.items()
        }
        path.write_text(json.dumps(finite, indent=2) + "\n", encoding="utf-8")
    return report
