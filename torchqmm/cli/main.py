"""Messages and exit codes. Every command that solves something makes a config and runs it."""

import argparse
import logging
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from ..solvers.result import ConvergenceWarning, Status
from . import config, ct, ct_config, experiments, job, layout, learn, restore
from .arguments import parser

_TASKS: dict[str, tuple[type[config.Config], Callable[[Any, job.Job], job.Outcome]]] = {
    "ct": (ct_config.CTConfig, ct.run),
    **dict.fromkeys(("denoise", "deblur", "inpaint"), (restore.RestoreConfig, restore.run)),
    "layout": (layout.LayoutConfig, layout.run),
    "deblur-experiment": (experiments.DeblurringConfig, experiments.deblurring),
    "inpaint-experiment": (experiments.InpaintingConfig, experiments.inpainting),
}
_EXIT_CODES = {Status.INTERRUPTED: 130, Status.NON_FINITE: 1, Status.OBJECTIVE_ROSE: 1}


def _learn(arguments: argparse.Namespace) -> int:
    folder = arguments.output or Path("results", "transform")
    written = learn.run(arguments.pictures, arguments.patch, folder, arguments.overwrite)
    if not arguments.quiet:
        print("wrote", " and ".join(map(str, written)))
    return 0


def _run(arguments: argparse.Namespace) -> int:
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise ValueError("the command runs in one process; for torchrun see scripts/distributed.py")
    started, source = time.perf_counter(), arguments.config
    tree = {} if source is None else config.read(source)
    for key, value in vars(arguments).items():
        if key.startswith(".") and value is not None:
            config.assign(tree, key[1:], value)
    for setting in arguments.set:
        config.assign(tree, *config.parse_setting(setting))
    task = tree.get("task", "ct")
    if not isinstance(task, str) or task not in _TASKS:
        raise ValueError(f"task must be one of {', '.join(_TASKS)}, not {task!r}")
    kind, perform = _TASKS[task]
    settings = config.validate(kind, tree, Path.cwd() if source is None else source.parent)
    settings.solver.placement()

    folder = arguments.output or Path("results", Path(source or settings.input or task).stem)
    work = job.Job(
        folder,
        progress=not arguments.quiet and sys.stderr.isatty(),
        checkpoint_seconds=arguments.checkpoint_seconds,
    )
    work.claim(arguments.overwrite, arguments.resume)
    outcome = perform(settings, work)
    report = job.write(outcome, settings, work, time.perf_counter() - started)

    status = outcome.result.status
    if not arguments.quiet:
        for note in report.get("notes", []):
            print(note)
        figures = [
            f"{key} {value:.6g}" for key, value in report.items() if isinstance(value, float)
        ]
        print(f"{status} after {report['iterations']} iterations: {', '.join(figures)}")
        print(f"wrote {', '.join(['result.npy', *outcome.files])} in {folder}")
    if status != Status.CONVERGED:
        again = "; --resume continues it" * work.unfinished
        _tell("warning", status.message + again)
    return _EXIT_CODES.get(status, 0)


def _tell(kind: str, message: object) -> None:
    print(f"torchqmm: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 for a result, 1 if the solver failed, 2 for bad input, 130 if interrupted."""
    arguments = parser().parse_args(argv)
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # Its complaints end in our errors.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The status says the same.
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            return _learn(arguments) if arguments.command == "learn" else _run(arguments)
    except (ValueError, OSError, MemoryError, torch.OutOfMemoryError) as error:
        _tell("error", error)
        return 2
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return 130
