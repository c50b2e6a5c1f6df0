"""The entry point. It imports nothing heavy until the arguments have been read."""

import io
import logging
import shlex
import sys
import warnings
from collections.abc import Sequence

from ..naming import as_flags
from .arguments import flags, parser
from .messages import tell


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 for a result, 1 if the solver failed, 2 for bad input, 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):  # One that lacks a symbol must not end the run.
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    commands, words = parser(), sys.argv[1:] if argv is None else argv
    arguments = commands.parse_args(words)
    arguments.typed = shlex.join(["torchqmm", *(word for word in words if word != "--resume")])
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # Its complaints end in our errors.
    try:
        from .tasks import perform

        with warnings.catch_warnings(), as_flags(flags(commands, arguments.command)):
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            return perform(arguments)
    except (ValueError, OSError, MemoryError) as error:
        tell("error", error)
        return 2
    except KeyboardInterrupt:
        tell("error", "interrupted")
        return 130
