"""The entry point. It imports nothing heavy until the arguments have been read."""

import io
import sys
from collections.abc import Sequence
from functools import partial

from .arguments import parser
from .messages import EXPECTED, tell
from .session import session


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 for a result, 1 if the solver failed, 2 for bad input, 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):  # One that lacks a symbol must not end the run.
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    words = sys.argv[1:] if argv is None else argv
    arguments = parser().parse_args(words)
    try:
        from .commands import perform
        from .repeating import repeating_command

        arguments.typed = repeating_command(arguments)
        with session(arguments.command, partial(tell, "warning")):
            return perform(arguments)
    except EXPECTED as error:
        tell("error", error)
        return 2
    except KeyboardInterrupt:
        tell("error", "interrupted")
        return 130
