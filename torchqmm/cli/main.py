"""The entry point. It imports nothing heavy until the arguments have been read."""

import logging
import warnings
from collections.abc import Sequence

from ..naming import as_flags
from .arguments import flags, parser
from .messages import tell


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 for a result, 1 if the solver failed, 2 for bad input, 130 if interrupted."""
    commands = parser()
    arguments = commands.parse_args(argv)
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
