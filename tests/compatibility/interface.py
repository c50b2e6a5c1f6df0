"""What a program can rely on, as plain data: names, arguments, flags and config keys.

`python interface.py FILE`, run on a release, writes that release's snapshot.
"""

import argparse
import dataclasses
import enum
import importlib
import inspect
import json
import re
import sys
import types
import typing
from pathlib import Path

import pydantic

import torchqmm
from torchqmm.cli import ct_config, experiments, layout, restore
from torchqmm.cli.arguments import parser

CONFIGS = [
    ct_config.CTConfig,
    restore.RestoreConfig,
    layout.LayoutConfig,
    experiments.DeblurringConfig,
    experiments.InpaintingConfig,
]
# The members that the API reference leaves out are private.
_SITE = (Path(__file__).parents[2] / "mkdocs.yml").read_text(encoding="utf-8")
PRIVATE = re.compile("|".join(re.findall(r'^ *- "!(.+)"$', _SITE, re.M)))


def describe():
    return {
        "names": dict(_names(torchqmm, "torchqmm")),
        "flags": dict(_flags()),
        "keys": {path: key for model in CONFIGS for path, key in _keys(model, model.__name__)},
    }


def breaks(released, current):
    """Each way in which a program for the first interface could fail on the second."""
    found = []
    for part, compare in (("names", _call_breaks), ("flags", _use_breaks), ("keys", _use_breaks)):
        for name, old in released[part].items():
            problems = compare(old, current[part][name]) if name in current[part] else ["is gone"]
            found += [f"{name} {problem}" for problem in problems]
    for part in ("flags", "keys"):
        tables = {name.rpartition(" ")[0] for name in released[part]}
        found += [
            f"{name} is new and required"
            for name, new in current[part].items()
            if new["required"] and name not in released[part] and name.rpartition(" ")[0] in tables
        ]
    return found


def _call_breaks(old, new):
    """An argument is written `name`, `name=` if optional, `*name` or `**name`; `*` as in Python."""
    if old is None:
        return
    old = [argument for argument in old if not argument.startswith("_")]  # These are private.
    if new is None:
        yield "can no longer be called"
        return
    before, after = ([a.rstrip("=") for a in _positional(v)] for v in (old, new))
    if after[: len(before)] != before:
        yield f"took {before} by position"
    for argument in old:
        if argument.startswith("**"):
            if not any(a.startswith("**") for a in new):
                yield f"lost {argument}"
        elif argument != "*" and argument not in new and f"{argument}=" not in new:
            yield f"lost {argument}"
    for argument in new:
        if not argument.startswith("*") and not argument.endswith("=") and argument not in old:
            yield f"now requires {argument}"


def _positional(arguments):
    stars = [k for k, argument in enumerate(arguments) if argument.startswith("*")]
    return arguments[: min(stars, default=None)]


def _use_breaks(old, new):
    if new["required"] and not old["required"]:
        yield "is now required"
    # A positional argument that took one value still takes one if it takes one or more.
    is_wider = old["required"] and (old.get("values"), new.get("values")) == (None, "+")
    if old.get("values") != new.get("values") and not is_wider:
        yield "takes another number of values"
    if lost := new.get("choices") and set(old.get("choices") or ["anything"]) - set(new["choices"]):
        yield f"no longer takes {sorted(lost)}"


def _names(module, prefix):
    for name in module.__all__:
        thing, path = getattr(module, name), f"{prefix}.{name}"
        if isinstance(thing, types.ModuleType):
            yield path, None
            yield from _names(importlib.import_module(path), path)
        else:
            yield path, None if isinstance(thing, enum.EnumType) else _arguments(thing)
            yield from _members(thing, path) if isinstance(thing, type) else ()


def _members(kind, prefix):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchqmm")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    names |= set(getattr(kind, "__members__", ()))
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in sorted(name for name in names if not PRIVATE.search(name)):
        member = getattr(kind, name, None)
        yield f"{prefix}.{name}", _arguments(member) if inspect.isroutine(member) else None


def _arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    written = []
    for p in parameters:
        if p.kind == p.KEYWORD_ONLY and not any(a.startswith("*") for a in written):
            written.append("*")
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        written.append(stars + p.name + "=" * (p.default is not p.empty))
    return written


def _flags():
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, options in {"torchqmm": parser(), **commands.choices}.items():
        for action in options._actions:
            for flag in action.option_strings or [action.dest.lstrip(".")]:
                yield f"{command} {flag}", {"required": action.required, "values": action.nargs}


def _keys(model, prefix):
    for name, field in model.model_fields.items():
        leaves = list(_leaves(field.annotation))
        key = {"required": field.is_required()}
        if all(isinstance(leaf, str | int) or leaf is types.NoneType for leaf in leaves):
            key["choices"] = [leaf for leaf in leaves if leaf is not types.NoneType]
        yield f"{prefix} {name}", key
        for leaf in leaves:
            if isinstance(leaf, type) and issubclass(leaf, pydantic.BaseModel):
                yield from _keys(leaf, f"{prefix} {name}")


def _leaves(annotation):
    inner = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Annotated:
        inner = inner[:1]
    yield from [leaf for part in inner for leaf in _leaves(part)] or [annotation]


if __name__ == "__main__":
    parts = [
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n }"
        for part, entries in describe().items()
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(parts) + "\n}\n")
