"""The command that repeats a run, from any folder and beside the first result."""

import argparse
import os
import re
import shlex
from pathlib import Path
from typing import Any

from ..ct.repeating import another_folder
from .arguments import parser
from .config import parse_setting
from .declarations import declared_options

_WITH_A_REPORT = "reconstruct", "run", "demo"
_LEFT_OUT = "help", "output", "overwrite", "resume"  # The new run starts in a new folder.
_NAMES_A_FILE = re.compile("FILE|PATH|DIR|RESULT")  # The help shows such a value in this way.


def repeating_command(arguments: argparse.Namespace) -> str:
    """The command with absolute paths and another output folder, if its run writes a report."""
    if arguments.command not in _WITH_A_REPORT:
        return ""
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    given, inputs, flags = vars(arguments), [], []
    for action in commands.choices[arguments.command]._actions:
        value = given.get(action.dest, action.default)
        if action.dest in _LEFT_OUT or value == action.default:
            continue
        values = value if isinstance(value, list) else [value]
        if not action.option_strings:
            inputs += [str(Path(each).expanduser().absolute()) for each in values]
        elif action.dest == "set":
            # The paths that are set in a config are relative to that config, and stay right.
            settings = values if given["config"] else map(_absolute_setting, values)
            flags += [word for each in settings for word in ("--set", each)]
        else:
            flags += _flag(action, values)
    output = arguments.output or Path("results", Path(inputs[0]).stem if inputs else "demo")
    words = ["torchqmm", arguments.command, *inputs, *flags, "--output", another_folder(output)]
    return shlex.join(map(str, words))


def _flag(action: argparse.Action, values: list[Any]) -> list[str]:
    """The words that give the flag those values."""
    name = action.option_strings[0]
    if isinstance(action, argparse.BooleanOptionalAction):
        return [name if values[0] else action.option_strings[1]]
    if action.nargs == 0:
        return [name]
    texts = [_absolute(str(value), action.metavar) for value in values]
    # A value that starts with a dash could be taken for a flag.
    is_dashed = len(texts) == 1 and texts[0].startswith("-")
    return [f"{name}={texts[0]}"] if is_dashed else [name, *texts]


def _absolute_setting(setting: str) -> str:
    """`KEY=VALUE`, with an absolute path if the value names a file."""
    if "=" not in setting:
        return setting  # The config refuses it.
    key, value = parse_setting(setting)
    metavars = {each.key: each.metavar for each in declared_options()} | {"input": "PATH"}
    if isinstance(value, str) and (path := _absolute(value, metavars.get(key))) != value:
        return f"{key}={path}"
    return setting


def _absolute(text: str, metavar: object) -> str:
    """A value such as that of `--angles` may be a path or not. It is one if the file is there."""
    if _NAMES_A_FILE.search(str(metavar)) and os.path.exists(path := os.path.expanduser(text)):
        return str(Path(path).absolute())
    return text
