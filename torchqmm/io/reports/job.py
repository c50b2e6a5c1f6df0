"""One run in its output folder: its checkpoints, and the files that every run leaves."""

import contextlib
import errno
import json
import math
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ...archive import digest_files
from ...atomic import remove_folder, replacing
from ...kernels.runtime import memory
from ...kernels.runtime.ranks import ALONE, Ranks
from ...naming import named
from ...solvers.checkpoint import OtherProblemError
from ...solvers.diagnostics import diagnose
from ...solvers.result import RESUMABLE, Result, Status
from ..volumes.formats import FORMATS, file_names
from .folder import OutputFolder, Writer, require_writable
from .signatures import holds_checkpoints

_FIRST_PREVIEW = "preview-first.png"
_ALWAYS = ("preview.png", "convergence.png", "report.json")
_REPORT_BYTES = 1e6  # Roughly what those three take.
# What a run keeps in `checkpoint/`, in such an order that a run which is killed while it deletes
# them can still be resumed. Any other file there is someone's own.
_CHECKPOINTS = (
    *("passes", "staged", "run.npz"),
    *(f"{kind}-[0-9]*.npz" for kind in ("run", "slab", "unfinished", "earlier-*", "tile")),
    *("plan.json", "volume.npy", ".partial-*"),
)


@dataclass
class Outcome:
    """What a task gives back.

    Attributes:
        array: The content of `result.npy`; `None` if that is among the files, or is not wanted.
        files: Maps a name in the output folder to the function that writes it.
        report: The task's own entries of `report.json`.
        resumable: Whether some part can be continued, whatever the result's statuses say.
        shown: The images in the preview, by their titles.
        omitted: The files that could be written but are not wanted. An earlier run's are removed.
        summary: What the result is and how good, in words for the last line on the terminal.
    """

    result: Result[Any]
    array: Tensor | None
    files: Mapping[str, Writer]
    report: dict[str, Any] = field(default_factory=dict)
    resumable: bool = False
    shown: Mapping[str, Tensor] = field(default_factory=dict)
    omitted: dict[str, Writer] = field(default_factory=dict)
    summary: str = ""


@dataclass
class Job:
    """Where a run writes, and how it reports its progress.

    Within `claimed`, a task reads its input, calls `begin` and solves; `write` ends the run.

    Attributes:
        overwrite: Whether an earlier run's files may be replaced.
        resume: Whether an earlier run's checkpoints are to be continued.
        also_writes: The files that the caller will add to those of the task.
        command: What repeats the run.
        warnings: The warnings that were shown meanwhile, for the report.
        part: The folder among the checkpoints that belongs to this part of the run.
        ranks: The ranks that share the run. Only the first writes the result.
    """

    output: OutputFolder
    overwrite: bool = False
    resume: bool = False
    also_writes: Iterable[str] = ()
    progress: bool = False
    checkpoint_seconds: float = 60.0
    started: float = field(default_factory=time.perf_counter)
    command: str = ""
    warnings: list[str] = field(default_factory=list)
    part: str = ""
    ranks: Ranks = ALONE
    _peak: int = field(default_factory=memory.peak)

    @property
    def folder(self) -> Path:
        return self.output.path

    @property
    def checkpoints(self) -> Path:
        return self.folder / "checkpoint" / self.part

    @property
    def first_preview(self) -> Path:
        """Where the first FBP goes. An earlier result keeps its preview until it is replaced."""
        finished = (self.folder / "report.json").exists()
        return self.folder / (_FIRST_PREVIEW if finished else "preview.png")

    @property
    def unfinished(self) -> bool:
        """Whether the checkpoints hold some work that a resumed run would not have to repeat."""
        return any(
            path.suffix == ".npz" or (path.name == "passes" and any(path.glob("*/*.json")))
            for path in self._saved()
            if not path.name.startswith(".")
        )

    def options(self, name: str = "run.npz") -> dict[str, Any]:
        """The arguments of `solve` that make it keep a checkpoint of that name."""
        return {
            "checkpoint": self.checkpoints / name,
            "checkpoint_seconds": self.checkpoint_seconds,
        }

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other runs, and say what to do if its disk fills up."""
        with contextlib.ExitStack() as stack:
            with self.ranks.first_goes_ahead():
                stack.enter_context(self.output.held(joining=not self.ranks.is_first))
            try:
                yield
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
                raise OSError(
                    f"the disk of {self.folder} is full: free some, and {named('resume', True)} "
                    "goes on from what was done"
                ) from error
            finally:
                if not self._saved():
                    self.output.unfinished_input = None

    def begin(
        self,
        names: Iterable[str],
        sizes: Sequence[float] = (),
        checksum: Callable[[], str] | None = None,
    ) -> None:
        """Refuse now, and not after the work, whatever would keep the result from being written.

        Nothing in the folder is changed unless all is well.

        Args:
            names: The files that the task will write, beside the previews and the report.
            sizes: The bytes of the large ones, unless the task calls `require_disk` itself.
            checksum: Identifies the whole input; by default, the bytes of the input files do.
        """
        if self.ranks.is_first:
            continuing = self._check_checkpoints()
            self._check_outputs([*names], continuing)
            if sizes:
                remedy = f"free some, or choose another {named('output')}"
                self.require_disk(sum(sizes), remedy, largest=max(sizes))
            self._identify(checksum() if checksum else digest_files(self.output.inputs), continuing)
            self.output.announce([self.first_preview.name])
        self.ranks.gather()

    def _identify(self, checksum: str, continuing: bool) -> None:
        """Tie the checkpoints to this input. Those of the first two releases name none."""
        if not continuing:
            self._forget_checkpoints()
            self.output.unfinished_input = checksum
        elif self.output.unfinished_input not in (None, checksum):
            raise OtherProblemError(
                f"{self.checkpoints} is from a different problem, since the input or the part of "
                f"it that is used has changed: undo that, or pass {named('overwrite', True)} alone "
                "to start afresh"
            )

    def _check_checkpoints(self) -> bool:
        """Refuse checkpoints that may be neither used nor deleted. Return whether they are used."""
        saved, folder, afresh = self._saved(), self.checkpoints, named("overwrite", True)
        self.output.refuse_inputs(saved)
        ours = self.output.unfinished_input is not None or holds_checkpoints(folder)
        foreign = [] if ours else [path for path in saved if not path.name.startswith(".")]
        if foreign or (os.path.lexists(folder) and not folder.is_dir()):
            raise FileExistsError(
                f"{[*foreign, folder][0]} was not written by torchqmm, and is in the way of its "
                f"checkpoints: move it away, or choose another {named('output')}"
            )
        require_writable(folder)
        if self.unfinished and not (self.resume or self.overwrite):
            raise FileExistsError(
                f"{self.folder} holds an unfinished run: pass {named('resume', True)} to continue "
                f"it, {afresh} to start afresh, or another {named('output')}"
            )
        return self.resume and (self.unfinished or (bool(saved) and not self.overwrite))

    def _check_outputs(self, names: list[str], continuing: bool) -> None:
        """A run that is continued may replace what it wrote, or was allowed to replace, before."""
        names = [*dict.fromkeys([*names, *self.also_writes, *_ALWAYS, self.first_preview.name])]
        earlier = {*self.output.check(names)} - {"preview.png"}  # A failed run may leave that.
        earlier |= {*self.output.recorded()} & {*file_names(FORMATS), "result.png"}
        continuing = continuing and (self.unfinished or "report.json" not in earlier)
        if earlier and not (self.overwrite or continuing):
            raise FileExistsError(
                f"{self.folder} already holds a result: pass {named('overwrite', True)}, or "
                f"another {named('output')}"
            )

    def require_disk(self, size: float, remedy: str, largest: float = 0) -> None:
        """Raise unless the disk takes `size` more bytes, of which `largest` are in one file."""
        if (size := size + _REPORT_BYTES) > (free := self.free_disk()):
            raise OSError(
                f"the run needs about {size / 1e9:,.3f} GB of disk in {self.folder}, and "
                f"{free / 1e9:,.3f} GB are free: {remedy}"
            )
        if largest > (most := self.output.largest_file()):
            raise OSError(
                f"the result is a file of {largest / 1e9:,.3f} GB, and one in {self.folder} may "
                f"have {most / 1e9:,.3f} GB: choose another {named('output')}, or raise `ulimit -f`"
            )

    def free_disk(self) -> float:
        """The free bytes, counting those that the checkpoints already take."""
        held = sum(path.stat().st_size for path in self.checkpoints.rglob("*") if path.is_file())
        return self.output.free_bytes() + held

    def write(self, outcome: Outcome) -> dict[str, Any]:
        """Write the result first and the report last: a report marks a complete folder."""
        from .figures import save_convergence

        result = outcome.result
        report = {
            "format_version": 1,
            "status": result.status.value,
            "message": result.status.message,
            "objective": float(result.objective.detach().sum()),
            "remaining": float(result.remaining.sum()),
            "iterations": result.iterations,
            "seconds": time.perf_counter() - self.started,
            "diagnosis": str(diagnose(result)),
            **outcome.report,
        }
        files = dict(outcome.files)
        files["convergence.png"] = partial(save_convergence, result, report["diagnosis"])
        if outcome.array is not None:
            files = {"result.npy": partial(_save_array, outcome.array), **files}
        self.output.discard(["report.json", "export.json", _FIRST_PREVIEW])
        self.output.write(files)
        self.output.discard(outcome.omitted)
        stopped = [result.status.message] * (result.status != Status.CONVERGED)
        doubts = [*stopped, *outcome.report.get("warnings", ()), *self._overruns(), *self.warnings]
        report["warnings"] = [*dict.fromkeys(doubts)]
        self.output.write({"report.json": partial(_save_report, report)})
        if not (outcome.resumable or any(status in RESUMABLE for status in result.statuses)):
            self._forget_checkpoints()
        return report

    def _overruns(self) -> list[str]:
        if (peak := memory.peak()) <= max(self._peak, memory.cap()):
            return []
        doubt = f"the run took {peak / 1e9:.2f} GB of memory, more than {named('memory')} allows"
        warnings.warn(doubt, stacklevel=2)
        return [doubt]

    def _checkpoint_folders(self) -> list[Path]:
        return [*self.checkpoints.glob("channel-*"), self.checkpoints]

    def _saved(self) -> list[Path]:
        """The files and folders among the checkpoints that have one of our names."""
        folders = self._checkpoint_folders()
        return [path for folder in folders for name in _CHECKPOINTS for path in folder.glob(name)]

    def _forget_checkpoints(self) -> None:
        for path in self._saved():
            remove_folder(path)
        for folder in self._checkpoint_folders():
            with contextlib.suppress(OSError):
                folder.rmdir()


def _save_array(array: Tensor, path: Path) -> None:
    with replacing(path) as temporary:
        np.save(temporary, array.detach().cpu().numpy())


def _save_report(report: dict[str, Any], path: Path) -> None:
    """JSON has no NaN or infinity, so those become null."""
    finite = {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in report.items()
    }
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(finite, indent=2) + "\n", encoding="utf-8")
