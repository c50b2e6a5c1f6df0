"""The process that reconstructs a batch's scans, so that a crash costs only one of them.

It reads the arguments of one command from each line of its input. It prints what that command
prints, and then a line with the `Answer`.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .messages import EXPECTED, tell
from .session import session

_ANSWER, _WARNING = "\0answer ", "\0warning "
_RANKS = "WORLD_SIZE", "RANK", "LOCAL_RANK", "LOCAL_WORLD_SIZE"


class Answer(NamedTuple):
    """How a command ended. A negative code is the signal that killed the worker."""

    code: int
    error: str | None = None
    details: str = ""


class Worker:
    """A process that is started when it is first needed, and again after it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None

    def run(self, name: str, arguments: dict[str, Any]) -> Answer:
        """Run the command for the scan of that name."""
        process = self._process = self._process or _start()
        assert process.stdin is not None and process.stdout is not None
        with contextlib.suppress(OSError):  # If it has died, its output ends too.
            print(json.dumps(arguments, default=str), file=process.stdin, flush=True)
        for line in process.stdout:
            if line.startswith(_ANSWER):
                return Answer(*json.loads(line.removeprefix(_ANSWER)))
            if line.startswith(_WARNING):
                tell("warning", f"{name}: {json.loads(line.removeprefix(_WARNING))}")
            else:
                print(line, end="", flush=True)
        code = self.close()
        cause = f"was killed by signal {-code}" if code < 0 else f"ended with code {code}"
        return Answer(-abs(code) or -1, f"its process {cause}, perhaps for lack of memory")

    def close(self) -> int:
        """Wait for it to end, which after an interruption lets it save its work."""
        process, self._process = self._process, None
        if process is None:
            return 0
        process.communicate()
        return process.returncode


def _start() -> "subprocess.Popen[str]":
    # It works alone, and finds the same torchqmm as this process.
    environment = {key: value for key, value in os.environ.items() if key not in _RANKS}
    environment |= {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "PYTHONUNBUFFERED": "1"}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(os.getpid())],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment | {"PYTHONIOENCODING": "utf-8:backslashreplace"},
        encoding="utf-8",
    )


def _commands(lines: Iterable[str]) -> Iterator[argparse.Namespace]:
    for line in lines:
        arguments = argparse.Namespace(**json.loads(line))
        arguments.output = Path(arguments.output)
        yield arguments


def _end_with(parent: int) -> None:
    """A worker that outlived its batch would keep the next one out of the scan's folder."""
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)


def _pass_on(warning: object) -> None:
    print(_WARNING + json.dumps(str(warning)))


def _serve(parent: int) -> None:
    if os.getppid() == parent or os.name == "posix":  # Elsewhere a launcher may stand between.
        threading.Thread(target=_end_with, args=[parent], daemon=True).start()
    from .repeating import repeating_command
    from .tasks import performing, run

    for arguments in _commands(sys.stdin):
        try:
            # A scan's report repeats that scan alone, and not its batch.
            alone = vars(arguments) | {"join": False, "overlap": None}
            arguments.typed = repeating_command(argparse.Namespace(**alone))
            with session("reconstruct", _pass_on), performing(arguments):
                answer = Answer(run(arguments))
        except EXPECTED as error:
            answer = Answer(2, str(error))
        except Exception as error:
            answer = Answer(1, f"{type(error).__name__}: {error}", traceback.format_exc())
        print(_ANSWER + json.dumps(answer))


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        _serve(int(sys.argv[1]))
