"""What holds while a command runs: options go by their flags, and a warning is one line."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..naming import as_flags
from .arguments import flags, parser


@contextmanager
def session(command: str, warn: Callable[[object], None]) -> Iterator[None]:
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # Its complaints end in our errors.
    with warnings.catch_warnings(), as_flags(flags(parser(), command)):
        warnings.showwarning = lambda message, *_, **__: warn(message)
        yield
