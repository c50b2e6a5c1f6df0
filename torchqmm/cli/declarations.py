"""Read the declarations of the CT options from the source, without importing it.

The files that hold them import torch, for which `--help` and a mistyped flag should not wait.
"""

import ast
import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..tomography.options import Option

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
        for each in _options_in(ast.parse(source, path))
    ]


def _options_in(module: ast.Module) -> Iterator[Option]:
    """Yield an option for each field of the form `name: type = option(default, help, ...)`."""
    for line in (line for kind in module.body for line in ast.iter_child_nodes(kind)):
        match line:
            case ast.AnnAssign(ast.Name(name), kind, ast.Call(ast.Name("option"), given, keywords)):
                literals = {
                    each.arg: each.value.value
                    for each in keywords
                    if each.arg and isinstance(each.value, ast.Constant)
                }
                details: dict[str, Any] = {"name": name, "type": ast.unparse(kind), **literals}
                yield Option(*map(ast.literal_eval, given[1:]), **details)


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
