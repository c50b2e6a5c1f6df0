"""Read the declarations of the CT options from the source, without importing it.

The files that hold them import torch, for which `--help` and a mistyped flag should not wait.
"""

import ast
import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..tomography.options import DEFAULT_TABLE, Option, completed, option

_PACKAGE = Path(__file__).parents[1]
_FILES = (
    "cli/ct_config.py",
    "ct/settings.py",
    "tomography/calibration/*.py",
    "tomography/corrections/*.py",
)


@functools.cache
def declared_options() -> list[Option]:
    """Each has what its flag needs. Its `type` is the text of its annotation."""
    paths = [path for pattern in _FILES for path in sorted(_PACKAGE.glob(pattern))]
    presets = ", ".join(f"{name} ({summary})" for name, summary in _presets())
    return [
        dataclasses.replace(each, help=each.help.replace("{presets}", presets))
        for path in paths
        if b"option(" in (source := path.read_bytes())
        for statement in ast.parse(source, path).body
        for each in _options_in(statement)
    ]


def _options_in(kind: ast.stmt) -> Iterator[Option]:
    """Yield an option for each field `name: type = option(default, help, ...)` of a class."""
    table: Any = DEFAULT_TABLE
    for line in ast.iter_child_nodes(kind):
        match line:
            case ast.AnnAssign(ast.Name("table"), _, ast.Constant(value)):
                table = value
            case ast.AnnAssign(ast.Name(name), hint, ast.Call(ast.Name("option"), given, keywords)):
                literals: dict[Any, Any] = {
                    k.arg: k.value.value for k in keywords if isinstance(k.value, ast.Constant)
                }
                declared = option(None, *map(ast.literal_eval, given[1:]), **literals)
                yield completed(declared, name, ast.unparse(hint), table)


def _presets() -> Iterator[tuple[str, str]]:
    """Yield the name and the summary of each entry `name: Preset(summary, ...)` of the table."""
    for line in ast.parse((_PACKAGE / "tomography/presets.py").read_bytes()).body:
        match line:
            case ast.Assign([ast.Name("PRESETS")], ast.Dict(names, presets)):
                for name, preset in zip(names, presets, strict=True):
                    assert name is not None and isinstance(preset, ast.Call)
                    summary = [
                        *preset.args,
                        *(k.value for k in preset.keywords if k.arg == "summary"),
                    ]
                    yield ast.literal_eval(name), ast.literal_eval(summary[0])
