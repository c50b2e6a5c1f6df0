"""Arguments, messages and exit codes. Every command makes a config and runs it."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..solvers.result import ConvergenceWarning, Status
from . import config, ct, job

_TASKS: dict[str, tuple[type[config.Config], Callable[[Any, job.Job], job.Outcome]]] = {
    "ct": (ct.CTConfig, ct.run),
}
_EXIT_CODES = {Status.INTERRUPTED: 130, Status.NON_FINITE: 1, Status.OBJECTIVE_ROSE: 1}


def _parser() -> argparse.ArgumentParser:
    # An option whose `dest` starts with a dot sets that key of the config.
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--output", type=Path, metavar="DIR", help="default: results/NAME")
    common.add_argument("--overwrite", action="store_true", help="replace an earlier result")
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
    return parser


def _file(text: str) -> Path:
    return Path(text).expanduser().absolute()


def _run(arguments: argparse.Namespace) -> int:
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

    folder = arguments.output or Path("results", (source or settings.input).stem)
    work = job.Job(folder, progress=not arguments.quiet and sys.stderr.isatty())
    work.claim(arguments.overwrite)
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
        _tell("warning", status.message)
    return _EXIT_CODES.get(status, 0)


def _tell(kind: str, message: object) -> None:
    print(f"torchqmm: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 for a result, 1 if the solver failed, 2 for bad input, 130 if interrupted."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The status says the same.
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            return _run(arguments)
    except (ValueError, OSError, MemoryError) as error:
        _tell("error", error)
        return 2
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return 130
