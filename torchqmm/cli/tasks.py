"""Run a command. Each that solves something makes a config, and hands it to its task."""

import argparse
import os
import sys
import warnings
from importlib import import_module
from pathlib import Path

import torch

from ..io.reports.job import Job
from ..progress import reporting, say
from ..solvers.result import ConvergenceWarning, Status
from . import config
from .messages import tell

# The module of each task, the function that runs it and the class of its config.
_TASKS = {
    "ct": ("ct", "run", "CTConfig"),
    **dict.fromkeys(("denoise", "deblur", "inpaint"), ("restore", "run", "RestoreConfig")),
    "layout": ("layout", "run", "LayoutConfig"),
    "deblur-experiment": ("experiments", "deblurring", "DeblurringConfig"),
    "inpaint-experiment": ("experiments", "inpainting", "InpaintingConfig"),
}
_EXIT_CODES = {Status.INTERRUPTED: 130, Status.NON_FINITE: 1, Status.OBJECTIVE_ROSE: 1}


def perform(arguments: argparse.Namespace) -> int:
    """Returns the exit code."""
    warnings.simplefilter("ignore", ConvergenceWarning)  # The status says the same.
    try:
        with reporting(not arguments.quiet):
            return _learn(arguments) if arguments.command == "learn" else _run(arguments)
    except torch.OutOfMemoryError as error:
        raise MemoryError(str(error)) from error


def _learn(arguments: argparse.Namespace) -> int:
    from . import learn

    folder = arguments.output or Path("results", "transform")
    written = learn.run(arguments.pictures, arguments.patch, folder, arguments.overwrite)
    if not arguments.quiet:
        print("wrote", " and ".join(map(str, written)))
    return 0


def _run(arguments: argparse.Namespace) -> int:
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise ValueError("the command runs in one process; for torchrun see scripts/distributed.py")
    source = arguments.config
    tree = {} if source is None else config.read(source)
    for key, value in vars(arguments).items():
        if key.startswith(".") and value is not None:
            config.assign(tree, key[1:], value)
    for setting in arguments.set:
        config.assign(tree, *config.parse_setting(setting))
    task = tree.get("task", "ct")
    if not isinstance(task, str) or task not in _TASKS:
        raise ValueError(f"task must be one of {', '.join(_TASKS)}, not {task!r}")
    name, *members = _TASKS[task]
    run, kind = (getattr(import_module(f".{name}", __package__), each) for each in members)
    settings = config.validate(kind, tree, Path.cwd() if source is None else source.parent)
    settings.solver.placement()

    folder = arguments.output or Path("results", Path(source or settings.input or task).stem)
    work = Job(
        folder,
        progress=not arguments.quiet and sys.stderr.isatty(),
        checkpoint_seconds=arguments.checkpoint_seconds,
    )
    work.claim(arguments.overwrite, arguments.resume)
    outcome = run(settings, work)
    written = ", ".join(["result.npy", *outcome.files])
    outcome.files = {**outcome.files, "config.toml": settings.save}
    report = work.write(outcome)

    say(report.get("notes", []))
    status = outcome.result.status
    if not arguments.quiet:
        figures = [
            f"{key} {value:.6g}" for key, value in report.items() if isinstance(value, float)
        ]
        print(f"{status} after {report['iterations']} iterations: {', '.join(figures)}")
        print(f"wrote {written} in {folder}")
    if status != Status.CONVERGED:
        again = "; --resume continues it" * work.unfinished
        tell("warning", status.message + again)
    return _EXIT_CODES.get(status, 0)
