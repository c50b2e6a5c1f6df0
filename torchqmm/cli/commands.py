"""Hand each command to the module that performs it, which is imported only then."""

import argparse

from ..progress import say
from . import config, tasks


def perform(arguments: argparse.Namespace) -> int:
    """Run the command, and return the exit code."""
    own = {"learn": _learn, "check": _check, "export": _export, "reconstruct": _reconstruct}
    with tasks.performing(arguments):
        return own.get(arguments.command, tasks.run)(arguments)


def _check(arguments: argparse.Namespace) -> int:
    from . import check

    return check.run(**config.Solver(device=arguments.device, dtype=arguments.dtype).placement())


def _learn(arguments: argparse.Namespace) -> int:
    from . import learn

    say([f"wrote {' and '.join(map(str, learn.run(arguments)))}"])
    return 0


def _export(arguments: argparse.Namespace) -> int:
    from . import export

    written = export.run(arguments)
    say([f"wrote {', '.join(path.name for path in written)} in {written[0].parent}"])
    return 0


def _reconstruct(arguments: argparse.Namespace) -> int:
    from . import batch

    arguments.scans = vars(arguments).pop(".input")  # A config has one input.
    first, *others = samples = batch.samples_of(arguments)
    if others or len(first.scans) > 1:
        return batch.run(samples, arguments)
    vars(arguments)[".input"] = first.scans[0]
    return tasks.run(arguments)
