"""Arguments, messages and exit codes. Every command makes a config and runs it."""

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

from .. import __version__
from ..solvers.result import ConvergenceWarning, Status
from . import config, ct, ct_config, job

_TASKS: dict[str, tuple[type[config.Config], Callable[[Any, job.Job], job.Outcome]]] = {
    "ct": (ct_config.CTConfig, ct.run),
}
_EXIT_CODES = {Status.INTERRUPTED: 130, Status.NON_FINITE: 1, Status.OBJECTIVE_ROSE: 1}


def _parser() -> argparse.ArgumentParser:
    # An option whose `dest` starts with a dot sets that key of the config.
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--output", type=Path, metavar="DIR", help="default: results/NAME")
    common.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    common.add_argument("--resume", action="store_true", help="continue from the checkpoint in DIR")
    common.add_argument(
        "--checkpoint-seconds", type=float, default=60, metavar="S", help="time between checkpoints"
    )
    common.add_argument("--device", dest=".solver.device", metavar="NAME", help="cpu, cuda, cuda:1")
    common.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="set a config key"
    )
    common.add_argument("--quiet", action="store_true", help="print only warnings and errors")

    parser = argparse.ArgumentParser(
        "torchqmm", description="Reconstruction by quadratic majorization-minimization."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, **defaults: object) -> argparse.ArgumentParser:
        added = commands.add_parser(name, parents=[common], help=summary, description=summary)
        added.set_defaults(**{"config": None, **defaults})
        return added

    command(
        "demo",
        "Reconstruct a simulated sparse-view scan.",
        config=Path(__file__).with_name("demo.toml"),
    )
    run = command("run", "Run a TOML config.")
    run.add_argument("config", type=Path)
    run.add_argument("--input", dest=".input", type=_file, metavar="PATH", help="the data")
    _scan_options(command("reconstruct", "Reconstruct a scan, with nothing to tune."))
    return parser


def _scan_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        ".input",
        type=_file,
        metavar="SCAN",
        help="HDF5, NeXus, MATLAB, NumPy, CSV, TIFF, PNG or a folder",
    )
    for key, metavar, summary in [
        ("strength", "FACTOR", "times the chosen regularization: above 1 is smoother"),
        ("preset", "NAME", "edges (default), sharp, or robust against outliers"),
        ("geometry.angles", "0:180|FILE", "in degrees; for a negative start write --angles=-90:90"),
        ("geometry.axis", "BIN", "where the rotation axis falls, counting from 0"),
        ("geometry.bin_size", "LENGTH", "the distance between detector pixels"),
        ("geometry.source_origin", "LENGTH", "source to axis, for a fan or cone beam"),
        ("geometry.source_detector", "LENGTH", "source to detector, likewise"),
        ("geometry.tilt", "DEGREES", "of a cone beam's detector, in its own plane"),
        ("geometry.unit", "NAME", "of those lengths, for the output files"),
        ("scan.slices", "START:STOP", "which detector rows to read, after binning"),
        ("scan.views", "START:STOP:STEP", "which views to use"),
        ("scan.binning", "N", "average N × N detector pixels"),
        ("scan.flats", "PATH", "flat fields"),
        ("scan.darks", "PATH", "dark fields"),
        ("scan.kind", "NAME", "counts or integrals"),
        ("scan.order", "NAME", "views-bins or bins-views"),
        ("scan.variable", "NAME", "which array of a MATLAB file"),
        ("image.pixel_size", "LENGTH", "of the image"),
        ("image.support", "PATH", "a picture that is zero where the object is not"),
    ]:
        flag = "--" + key.rpartition(".")[2].replace("_", "-")
        parser.add_argument(flag, dest=f".{key}", metavar=metavar, help=summary)
    switch: dict[str, Any] = {"action": "store_const"}
    parser.add_argument(
        "--transpose",
        dest=".scan.transpose",
        const=True,
        help="the axis is horizontal in the pictures",
        **switch,
    )
    parser.add_argument(
        "--keep-rings", dest=".corrections.rings", const=False, help="remove no stripes", **switch
    )
    parser.add_argument(
        "--allow-negative",
        dest=".image.nonnegative",
        const=False,
        help="drop the bound x ≥ 0",
        **switch,
    )
    parser.add_argument(
        "--beam-hardening",
        dest=".corrections.beam_hardening",
        nargs="+",
        metavar="C",
        help="use C1·p + C2·p² + … for each line integral p",
    )


def _file(text: str) -> Path:
    return Path(text).expanduser().absolute()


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
        print(f"wrote {folder / 'result.npy'} and {folder / 'preview.png'}")
    if status != Status.CONVERGED:
        again = "; --resume continues it" * (status in (Status.INTERRUPTED, Status.ITERATION_LIMIT))
        _tell("warning", status.message + again)
    return _EXIT_CODES.get(status, 0)


def _tell(kind: str, message: object) -> None:
    print(f"torchqmm: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 for a result, 1 if the solver failed, 2 for bad input, 130 if interrupted."""
    arguments = _parser().parse_args(argv)
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # Its complaints end in our errors.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The status says the same.
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            return _run(arguments)
    except (ValueError, OSError, MemoryError, torch.OutOfMemoryError) as error:
        _tell("error", error)
        return 2
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return 130
