"""Turn a declared option into a config key, and the key's value into the library's argument."""

import functools
import operator
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from types import GenericAlias, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import torch
from pydantic import AfterValidator, BeforeValidator, Field, create_model

from ..ct.choices import Choices
from ..io.files import existing
from ..io.text import number
from ..objectives.learnt import Prior
from ..tomography.options import Option
from .config import Config, File, Section


def with_keys(base: type[Config], options: list[Option]) -> type[Config]:
    """A config that also has a key for each of the options, in that option's table."""
    tables: dict[str, dict[str, Any]] = {"": {}}
    for each in options:
        default = ":" if each.type is slice else each.default
        default = list(default) if isinstance(default, tuple) else default
        tables.setdefault(each.table, {})[each.name] = _written(each.type, each), default
    keys = tables.pop("")
    for name, own in tables.items():
        table = create_model(name, __base__=Section, **own)
        keys[name] = table, Field(default_factory=table)
    return create_model(base.__name__, __base__=base, **keys)


def argument_of(config: Config, option: Option) -> Any:
    """The option's value in the config, as the library takes it."""
    value = operator.attrgetter(option.key)(config)
    for kind in _members(option.type):
        if kind in _SPELLINGS and value is not None:
            return _SPELLINGS[kind][1](value)
    return value


def _written(kind: Any, option: Option) -> Any:
    """The type in which a config writes a value of that Python type, with the option's limits."""
    lengths = {name: limit for name, limit in option.limits.items() if name.endswith("_length")}
    bounds = {name: limit for name, limit in option.limits.items() if name not in lengths}
    if len(members := _members(kind)) > 1:
        union = functools.reduce(operator.or_, (_written(each, option) for each in members))
        words = [word for each in members if get_origin(each) is Literal for word in get_args(each)]
        if words and any(get_origin(each) is Sequence for each in members):
            # A flag that takes numbers or a word gives that word in a list.
            lone = BeforeValidator(lambda value: next((w for w in words if value == [w]), value))
            return Annotated[union, lone]
        return union
    if kind in _SPELLINGS:
        return _SPELLINGS[kind][0]
    if get_origin(kind) is Sequence:
        (item,) = get_args(kind)
        listed: Any = Annotated[GenericAlias(list, _written(item, option)), Field(**lengths)]
        return Annotated[listed, BeforeValidator(_split)] if item is str else listed
    if kind is str and option.choices:
        return Literal[*option.choices]
    return Annotated[kind, Field(**bounds)] if kind in (int, float) else kind


def _members(kind: Any) -> tuple[Any, ...]:
    return get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)


def _split(value: object) -> object:
    """A flag gives a list of names as one text, with commas."""
    return value.replace(" ", "").split(",") if isinstance(value, str) else value


def _one_range(text: str) -> str:
    if not re.fullmatch(r"\d+|\d*:\d*(:[1-9]\d*)?", text):
        raise ValueError("give a number or a range, as in 40:80")
    return text


def _ranges(text: str) -> str:
    if not re.fullmatch(r"(\d+|\d*:\d*)(,(\d+|\d*:\d*)){1,2}", text := text.replace(" ", "")):
        raise ValueError("give ranges of slices, rows and columns, as in 40:80,100:300,:")
    return text


def _list_of_ranges(given: object) -> str:
    """A config may give a list, and a flag gives one text with commas."""
    parts = given if isinstance(given, list) else str(given).split(",")
    return ",".join(_one_range(str(part).strip()) for part in parts)


def _slices(text: str) -> tuple[slice, ...]:
    return tuple(map(_slice, text.split(",")))


def _slice(text: str) -> slice:
    parts = [int(part) if part else None for part in text.split(":")]
    return slice(*parts) if len(parts) > 1 else slice(int(text), int(text) + 1)


def _pair(given: object) -> str:
    """A config may give a list of two numbers, and a flag gives them with a colon."""
    text = ":".join(map(str, given)) if isinstance(given, list) else str(given)
    if not re.fullmatch(r"[^:]+:[^:]+", text) or None in map(number, text.split(":")):
        raise ValueError("give a low value and a high one, as in 0:0.05")
    return text


def _picture(path: Path) -> torch.Tensor:
    from ..io.arrays import read_array  # Its readers are slow to import.

    return torch.from_numpy(read_array(path))


# For each Python type that TOML lacks: how a config writes it, and how to read that.
_SPELLINGS: dict[Any, tuple[Any, Callable[[Any], Any]]] = {
    slice: (Annotated[str, Field(coerce_numbers_to_str=True), AfterValidator(_one_range)], _slice),
    Sequence[slice]: (Annotated[str, AfterValidator(_ranges)], _slices),
    Sequence[int | slice]: (Annotated[str, BeforeValidator(_list_of_ranges)], _slices),
    tuple[float, float]: (
        Annotated[str, BeforeValidator(_pair)],
        lambda text: tuple(map(number, text.split(":"))),
    ),
    torch.Tensor: (File, _picture),
    Choices: (File, Choices.of),
    Prior: (File, lambda path: Prior.load(existing(path))),
}
