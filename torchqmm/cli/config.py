"""Read, validate and write the TOML that describes a run."""

import difflib
import tomllib
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import pydantic
import tomli_w
import torch
from pydantic import AfterValidator, Field, ValidationInfo

from .. import methods
from ..atomic import replacing
from ..io.text import read_text
from ..solvers import stopping
from ..tensors import require_supported

FORMAT = 1


def absolute(path: Path | str, info: ValidationInfo) -> Path:
    return ((info.context or Path.cwd()) / Path(path).expanduser()).absolute()


File = Annotated[Path, AfterValidator(absolute)]
"""A path, which is relative to the config file that names it."""
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(gt=0)]


class Section(pydantic.BaseModel):
    """A table of a config. It takes no unknown key, and no infinite number."""

    model_config = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False)


class Solver(Section):
    """The table `solver`, which every task has."""

    method: Literal["auto", "quasi-newton", "qmm", "3mg", "gradient"] = "auto"
    contraction: float = Field(default=1e-3, gt=0, lt=1)
    delay: Count = 5
    stop: Literal["stationarity", "gradient-norm", "step-size", "objective-decrease"] = (
        "stationarity"
    )
    tolerance: Positive | None = None
    max_iter: Count | None = None
    lower: float | None = None
    upper: float | None = None
    dtype: Literal["float32", "float64"] = "float32"
    device: str = "cpu"

    def placement(self) -> dict[str, Any]:
        """The `dtype` and the `device`, once that is known to work."""
        require_supported(self.device)
        try:
            torch.empty(0, device=self.device)
        except (RuntimeError, AssertionError, ImportError):
            raise ValueError(f"device {self.device!r} is not available: use --device cpu") from None
        return {"dtype": getattr(torch, self.dtype), "device": torch.device(self.device)}

    @property
    def sets_stop(self) -> bool:
        return self.stop != "stationarity" or self.tolerance is not None

    def options(self, tolerance: float = 1e-5) -> dict[str, Any]:
        """The arguments of `solve`, given the task's default tolerance."""
        rule: Any = {
            "stationarity": stopping.Stationarity,
            "gradient-norm": stopping.GradientNorm,
            "step-size": stopping.StepSize,
            "objective-decrease": stopping.ObjectiveDecrease,
        }[self.stop]
        special = {
            "auto": None,
            "qmm": methods.QMM(stopping.EnergyNorm(self.contraction, self.delay)),
        }
        bounds = (self.lower, self.upper)
        return {
            "method": special.get(self.method, self.method),
            "stop": rule(self.tolerance or tolerance),
            "max_iter": self.max_iter,
            "bounds": None if bounds == (None, None) else bounds,
        }


class Config(Section):
    """What the configs of all tasks have in common."""

    format_version: Literal[1] = 1
    task: str
    input: File | None = None
    solver: Solver = Field(default_factory=Solver)

    def save(self, path: Path) -> None:
        with replacing(path) as temporary:
            text = tomli_w.dumps(self.model_dump(mode="json", exclude_none=True))
            # TOML cannot hold a file name whose bytes are not text.
            temporary.write_text(text, encoding="utf-8", errors="replace")


def read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None


def tree_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The config that a command's arguments give: their file's, and then each key that they set."""
    tree = read(arguments["config"]) if arguments.get("config") else {}
    for key, value in arguments.items():
        if key.startswith(".") and value is not None:
            assign(tree, key[1:], value)
    for setting in arguments.get("set", ()):
        assign(tree, *parse_setting(setting))
    return tree


def assign(tree: dict[str, Any], key: str, value: object) -> None:
    """Set a dotted key, such as `regularizers.0.weight`."""
    *parents, last = (int(part) if part.isdigit() else part for part in key.split("."))
    node: Any = tree
    try:
        for part in parents:
            node = node[int(part)] if isinstance(node, list) else node.setdefault(part, {})
        node[last] = value
    except (IndexError, TypeError, AttributeError, ValueError):
        raise ValueError(
            f"cannot set {key}: the config has no such table. Lists count from 0, as in "
            "regularizers.0.weight"
        ) from None


def parse_setting(setting: str) -> tuple[str, object]:
    """Split `KEY=VALUE`, where the value is TOML or a bare string."""
    key, equals, text = setting.partition("=")
    if not equals:
        raise ValueError(f"--set takes KEY=VALUE, not {setting!r}")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), text.strip()


C = TypeVar("C", bound=Config)


def validate(kind: type[C], tree: dict[str, Any], folder: Path) -> C:
    """Make a config, with paths relative to `folder`, or explain its first fault in one line."""
    if (version := tree.get("format_version", FORMAT)) != FORMAT:
        raise ValueError(
            f"format_version is {version!r}, but this torchqmm reads {FORMAT}: upgrade it"
        )
    try:
        return kind.model_validate(tree, context=folder)
    except pydantic.ValidationError as error:
        # A misspelt key also shows up as a missing one; the first says it better.
        problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    parts = [str(part) for part in problem["loc"] if not any(mark in str(part) for mark in "[-")]
    key = ".".join(parts)
    if problem["type"] == "extra_forbidden":
        raise ValueError(
            f"unknown key {key!r}{_suggestion(kind, [str(p) for p in problem['loc']])}"
        )
    if problem["type"] == "missing":
        raise ValueError(f"the key {key!r} is missing")
    message = problem["msg"].removeprefix("Value error, ")
    raise ValueError(f"{key} = {problem['input']!r}: {message}" if key else message)


def _suggestion(kind: type[Config], parts: list[str]) -> str:
    """Suggest the nearest key of the same table, or failing that of any table."""
    table = [part for part in parts[:-1] if not part.isdigit()]
    keys = list(_keys(kind))
    for candidates in ([key for key in keys if key[:-1] == table], keys):
        by_name = {key[-1]: key for key in candidates}
        if close := difflib.get_close_matches(parts[-1], by_name, 1):
            found = by_name[close[0]]
            meant = parts[:-1] + close if found[:-1] == table else found
            return f": did you mean {'.'.join(meant)!r}?"
    return f"; this table takes {', '.join(key[-1] for key in keys if key[:-1] == table)}"


def _keys(annotation: Any) -> Iterable[list[str]]:
    """Yield the path of every key within that type."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        for name, field in annotation.model_fields.items():
            yield [name]
            yield from ([name, *key] for key in _keys(field.annotation))
    for argument in typing.get_args(annotation):
        yield from _keys(argument)
