"""A run's folder: claiming it, its checkpoints, and the files that every run leaves."""

import contextlib
import errno
import json
import math
import os
import shutil
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ...atomic import remove_folder, replacing
from ...kernels.runtime import memory
from ...kernels.runtime.team import ALONE, Team
from ...naming import named
from ...progress import tracked
from ...solvers.diagnostics import diagnose
from ...solvers.result import Result, Status

_FIRST = "preview-first.png"
_SCRATCH = ("run*.npz", "slab-*.npz", "unfinished-*.npz", "earlier-*.npz", "tile-*.npz")
_SCRATCH_LAST = ("plan.json", "volume.npy", ".partial-*")
_FOLDERS = ("passes", "staged")


@dataclass
class Outcome:
    """What a task gives back.

    Attributes:
        array: For `result.npy`; `None` if that is among the files, or is not wanted.
        files: Maps a name in the output folder to the function that writes it.
        resumable: Whether some part can be continued, whatever the result's statuses say.
        omitted: Likewise for files that are not wanted. An earlier result's are removed.
        shown: The images in the preview, by their titles.
    """

    result: Result
    array: Tensor | None
    files: Mapping[str, Callable[[Path], None]]
    report: dict[str, Any] = field(default_factory=dict)
    resumable: bool = False
    shown: Mapping[str, Tensor] = field(default_factory=dict)
    omitted: dict[str, Callable[[Path], None]] = field(default_factory=dict)


@dataclass
class Job:
    """Where a run writes, and how it talks.

    Attributes:
        command: What repeats the run.
        warnings: Those that were shown meanwhile, for the report.
        part: The folder among the checkpoints that belongs to this part of the run.
        team: Those who share the run. Only the leader writes the result.
    """

    folder: Path
    progress: bool = False
    checkpoint_seconds: float = 60.0
    started: float = field(default_factory=time.perf_counter)
    command: str = ""
    warnings: list[str] = field(default_factory=list)
    part: str = ""
    team: Team = ALONE
    _peak: int = field(default_factory=memory.peak)

    @property
    def checkpoints(self) -> Path:
        return self.folder / "checkpoint" / self.part

    @property
    def first_preview(self) -> Path:
        """An earlier result keeps its own preview until it is replaced."""
        return self.folder / (_FIRST if (self.folder / "report.json").exists() else "preview.png")

    @property
    def unfinished(self) -> bool:
        begun = self.checkpoints.rglob("[!.]*.npz"), self.checkpoints.glob("**/passes/*/*.json")
        return any(map(any, begun))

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
        nearest = self._nearest
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise PermissionError(f"cannot write into {nearest}: choose another {output}")
        self.team.gather()
        with self.team.leader_first():
            if self.team.leads and not (resume and (unfinished or not overwrite)):
                self._forget_checkpoints()

    def require_disk(self, size: float, remedy: str) -> None:
        if size > (free := self.free_disk()):
            raise OSError(
                f"the run needs about {size / 1e9:,.1f} GB of disk in {self.folder}, and "
                f"{free / 1e9:,.1f} GB are free: {remedy}"
            )

    def free_disk(self) -> float:
        """With what the checkpoints already hold."""
        held = sum(path.stat().st_size for path in self.checkpoints.rglob("*") if path.is_file())
        return shutil.disk_usage(self._nearest).free + held

    @property
    def _nearest(self) -> Path:
        return next(
            path for path in (self.folder, *self.folder.absolute().parents) if path.exists()
        )

    @contextlib.contextmanager
    def keeping_its_work(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise OSError(
                f"the disk of {self.folder} is full: free some, and {named('resume', True)} goes "
                "on from what was done"
            ) from error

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
        if outcome.array is not None:
            with replacing(self.folder / "result.npy") as path:
                np.save(path, outcome.array.detach().cpu().numpy())
        for name, save in tracked("writing", [*outcome.files.items()]):
            save(self.folder / name)
        save_convergence(result, diagnosis, self.folder / "convergence.png")
        for path in (self.folder / name for name in outcome.omitted):
            remove_folder(path) if path.is_dir() else path.unlink(missing_ok=True)
        stopped = [result.status.message] * (result.status != Status.CONVERGED)
        doubts = [*stopped, *outcome.report.get("warnings", ()), *self._overruns(), *self.warnings]
        report["warnings"] = [*dict.fromkeys(doubts)]
        finite = {
            k: None if isinstance(v, float) and not math.isfinite(v) else v
            for k, v in report.items()
        }
        with replacing(self.folder / "report.json") as path:
            path.write_text(json.dumps(finite, indent=2) + "\n", encoding="utf-8")
        if not (outcome.resumable or any(status._resumable for status in result.statuses)):
            self._forget_checkpoints()
        return report

    def _overruns(self) -> list[str]:
        if (peak := memory.peak()) <= max(self._peak, memory.cap()):
            return []
        doubt = f"the run took {peak / 1e9:.2f} GB of memory, more than {named('memory')} allows"
        warnings.warn(doubt, stacklevel=2)
        return [doubt]

    def _forget_checkpoints(self) -> None:
        """In such an order that what a kill leaves can still be resumed."""
        for folder in (*self.checkpoints.glob("channel-*"), self.checkpoints):
            for name in _FOLDERS:
                remove_folder(folder / name)
            for pattern in (*_SCRATCH, *_SCRATCH_LAST):
                for path in folder.glob(pattern):
                    path.unlink()
            with contextlib.suppress(OSError):
                folder.rmdir()
