"""Declare an option of a CT reconstruction once, as a field of a step or of the settings.

The field gives the Python argument, the config key and the flag. The command reads the flags from
the source, so that `--help` need not import torch; that is why this file imports nothing heavy.
"""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar, get_args, get_origin

from ..naming import named

DEFAULT_TABLE = "corrections"
_LIMITS = {"gt", "ge", "lt", "le", "min_length", "max_length"}
F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Option:
    """A declaration. Write the first four attributes as literals, for the command to read.

    Attributes:
        help: What the option does, in a few words.
        metavar: What stands for its value in the command's help.
        table: The table of the config that holds its key, if not the `table` of its class. The top
            level is `""`.
        flag: Whether it has a flag; or the name of one that only turns it off, whose help is then
            "do not" and this option's.
        choices: The names that it may take, if a table lists them and its type does not.
        limits: What a config may give, in pydantic's terms: `gt`, `ge` and `lt` for each number,
            and `min_length` and `max_length` for a list.
        incidental: Whether it leaves the image the same, so that a resumed run may change it.
        name: The field's name. `type` and `default` are the field's too.
    """

    help: str
    metavar: str | None = None
    table: str = ""
    flag: bool | str = True
    choices: Collection[str] = ()
    limits: dict[str, Any] = field(default_factory=dict)
    incidental: bool = False
    name: str = ""
    type: Any = None
    default: Any = None

    @property
    def key(self) -> str:
        """The dotted config key."""
        return f"{self.table}.{self.name}".lstrip(".")

    def check(self, value: object) -> None:
        """Raise a `ValueError` if the option takes one of a few names, and this is none of them."""
        parts = [self.type] if get_origin(self.type) is Literal else get_args(self.type)
        if parts and all(get_origin(part) is Literal for part in parts):
            names = [name for part in parts for name in get_args(part)]
        else:
            names = list(self.choices) if self.type is str else []
        if names and value not in names:
            raise ValueError(f"{named(self.name)} is one of {', '.join(names)}; not {value!r}")


def option(default: Any, help: str, metavar: str | None = None, **details: Any) -> Any:
    """A field of a dataclass that is an option. `details` are attributes of `Option`, or limits."""
    limits = {name: details.pop(name) for name in _LIMITS & details.keys()}
    declared = Option(help, metavar, default=default, limits=limits, **details)
    # A dataclass refuses some plain defaults, such as a slice.
    return field(default_factory=lambda: default, metadata={Option: declared})


def completed(declared: dataclasses.Field, name: str, type: Any, table: str) -> Option:
    """The option of a field, with the name, the type and the table that its class gives it."""
    own = declared.metadata[Option]
    return dataclasses.replace(own, name=name, type=type, table=own.table or table)


def options_of(*classes: Any) -> list[Option]:
    """The options that those dataclasses declare."""
    return [
        completed(each, each.name, each.type, getattr(kind, "table", DEFAULT_TABLE))
        for kind in classes
        for each in dataclasses.fields(kind)
        if Option in each.metadata
    ]


def takes_options(options: Iterable[Option]) -> Callable[[F], F]:
    """Show the options that a function takes as `**options` in its signature and its docstring."""

    def decorate(function: F) -> F:
        signature, lines = inspect.signature(function), ["", "", "Keyword Args:"]
        *parameters, rest = signature.parameters.values()
        for each in options:
            lines.append(f"    {each.name}: {each.help}")
            parameters.append(
                inspect.Parameter(
                    each.name, rest.KEYWORD_ONLY, default=each.default, annotation=each.type
                )
            )
        vars(function)["__signature__"] = signature.replace(parameters=[*parameters, rest])
        function.__doc__ = (inspect.getdoc(function) or "") + "\n".join(lines)
        return function

    return decorate
