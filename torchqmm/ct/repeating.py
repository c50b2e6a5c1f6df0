"""The Python call that repeats a run, from any folder and beside the first result."""

import dataclasses
import itertools
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..tomography.strength import Strength

_PATHS = "scan", "angles", "flats", "darks", "vectors", "like"  # A text here may name a file.
_NONE_BY_DEFAULT = "chosen", "support", "prior", "memory"
_LONGEST = 500  # A value of more characters goes by its name.


def another_folder(output: str | Path) -> Path:
    """A folder beside `output` that does not exist: `NAME-again`, `NAME-again-2` and so on."""
    first = Path(output).expanduser().resolve()
    name = re.sub(r"-again(-\d+)?$", "", first.name) + "-again"
    numbered = (f"{name}-{number}" for number in itertools.count(2))
    folders = (first.parent / each for each in itertools.chain([name], numbered))
    return next(each for each in folders if each != first and not os.path.lexists(each))


def repeating_call(scan: object, output: str | Path, options: dict[str, Any]) -> str:
    """The lines to paste. A value that has no literal goes by its argument's name."""
    given = {k: v for k, v in options.items() if v is not None or k not in _NONE_BY_DEFAULT}
    texts, unwritten = {}, []
    for name, value in ({"scan": scan} | given).items():
        if name in _PATHS and isinstance(value, str) and os.path.exists(os.path.expanduser(value)):
            value = Path(value)
        if (text := _literal(value)) is None or len(text) > _LONGEST:
            unwritten.append(text := name)
        texts[name] = text
    arguments = [texts.pop("scan"), repr(str(another_folder(output)))]
    arguments += [f"{name}={text}" for name, text in texts.items()]
    lines = ["import torch"] if any(text.startswith("torch.") for text in texts.values()) else []
    lines += ["import torchqmm as tq"]
    if unwritten:
        lines += [f"# First set what cannot be written out here: {', '.join(unwritten)}."]
    return "\n".join([*lines, f"tq.ct.reconstruct({', '.join(arguments)})"])


def _literal(value: object) -> str | None:
    """The Python expression that gives the value, if there is one."""
    match value:
        case np.generic():
            return _literal(value.item())
        case float() if not math.isfinite(value):
            return f"float('{value}')"
        case None | str() | int() | float() | torch.dtype():
            return repr(value)
        case Path():
            return repr(str(value.expanduser().absolute()))
        case torch.device():
            return repr(str(value))
        case Strength():
            fields = (f"{k}={_literal(v)}" for k, v in dataclasses.asdict(value).items())
            return f"tq.ct.Strength({', '.join(fields)})"
        case slice():
            return _listed("slice({})", [value.start, value.stop, value.step])
        case tuple():
            return _listed("({},)" if len(value) == 1 else "({})", [*value])
        case list():
            return _listed("[{}]", value)
    return None


def _listed(form: str, values: list[object]) -> str | None:
    texts = [text for value in values if (text := _literal(value)) is not None]
    return form.format(", ".join(texts)) if len(texts) == len(values) else None
