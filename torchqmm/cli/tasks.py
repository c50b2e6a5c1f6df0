"""Run a command that solves something: it makes a config, and hands that to its task."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from ..io.reports.folder import OutputFolder, Writer
from ..io.reports.job import Job, Outcome
from ..kernels.runtime.memory import capped
from ..progress import reporting, say
from ..solvers.result import ConvergenceWarning, Status
from . import config
from .launch import is_follower, joined
from .messages import EXIT_CODES, tell, verdict

# The module of each task, the function that runs it and the class of its config.
_TASKS = {
    "ct": ("ct", "run", "CTConfig"),
    **dict.fromkeys(("denoise", "deblur", "inpaint"), ("restore", "run", "RestoreConfig")),
    "layout": ("layout", "run", "LayoutConfig"),
    "deblur-experiment": ("experiments", "deblurring", "DeblurringConfig"),
    "inpaint-experiment": ("experiments", "inpainting", "InpaintingConfig"),
}


@contextmanager
def performing(arguments: argparse.Namespace) -> Iterator[None]:
    """Within this block, a command's progress is shown unless it is quiet."""
    warnings.simplefilter("ignore", ConvergenceWarning)  # The status says the same.
    arguments.quiet |= is_follower()
    try:
        with reporting(not arguments.quiet):
            yield
    except torch.OutOfMemoryError as error:
        raise MemoryError(str(error)) from error


def run(arguments: argparse.Namespace) -> int:
    """Run the task of the command's config, and return the exit code."""
    source, tree = arguments.config, config.tree_of(vars(arguments))
    task = tree.get("task", "ct")
    if not isinstance(task, str) or task not in _TASKS:
        raise ValueError(f"task must be one of {', '.join(_TASKS)}, not {task!r}")
    name, *members = _TASKS[task]
    solve, kind = (getattr(import_module(f".{name}", __package__), each) for each in members)
    settings = config.validate(kind, tree, Path.cwd() if source is None else source.parent)
    settings.solver.placement()

    folder = arguments.output or Path("results", Path(source or settings.input or task).stem)
    # A config that is run from the output folder is an input too.
    own = folder.expanduser() / "config.toml"
    is_input = source is not None and own.exists() and own.samefile(source.expanduser())
    config_name = "config-used.toml" if is_input else own.name
    size = getattr(settings, "memory", None)
    with (
        joined(task, settings.solver.device) as ranks,
        capped(size, ranks.local * arguments.sharers),
    ):
        work = Job(
            OutputFolder(folder, _paths(settings.model_dump())),
            arguments.overwrite,
            arguments.resume,
            also_writes=[config_name],
            progress=not arguments.quiet and sys.stderr.isatty(),
            checkpoint_seconds=arguments.checkpoint_seconds,
            command=arguments.typed,
            ranks=ranks,
        )
        _keep_warnings(work)
        if arguments.dry_run:
            return _dry_run(task, settings, work)
        with work.claimed():
            if (outcome := solve(settings, work)) is None:
                return 0
            return _finish(outcome, {config_name: settings.save}, work, arguments.quiet)


def _paths(value: object) -> list[Path]:
    """All the files and folders that a config names. It holds them as absolute paths."""
    if isinstance(value, dict | list):
        children = value.values() if isinstance(value, dict) else value
        return [path for child in children for path in _paths(child)]
    return [Path(value)] if isinstance(value, str | Path) and Path(value).is_absolute() else []


def _dry_run(task: str, settings: Any, work: Job) -> int:
    if task != "ct":
        raise ValueError(f"--dry-run is for scans, and this config's task is {task}")
    from .ct import rehearse

    if work.ranks.is_first:
        print(*rehearse(settings, work), sep="\n")
    return 0


def _finish(outcome: Outcome, more: dict[str, Writer], work: Job, quiet: bool) -> int:
    written = ", ".join(["result.npy"] * (outcome.array is not None) + [*outcome.files])
    outcome.files = {**outcome.files, **more}
    report = work.write(outcome)
    say(report.get("notes", []))
    status = outcome.result.status
    if status != Status.CONVERGED:
        again = "; --resume continues it" * work.unfinished
        tell("warning", status.message + again)
    if not quiet:
        print(f"wrote {written} in {work.folder}")
        print(verdict(report, outcome.summary))
    return EXIT_CODES.get(status.value, 0)


def _keep_warnings(work: Job) -> None:
    """Collect the warnings for the report. Only the first rank shows them."""
    show = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is UserWarning:
            work.warnings.append(str(message))
        if work.ranks.is_first:
            show(message, category, *where, **more)

    warnings.showwarning = keep
