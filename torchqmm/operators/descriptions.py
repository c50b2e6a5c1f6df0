"""Operators as text and tensors, which is all that a node of a compiled graph can take.

A description is JSON that names a class and its constructor's arguments. It holds no reference to
an object, so an exported program runs in any process, and its tensors stay inputs of the graph.
"""

import functools
import json
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .user_code import is_ours

FORMAT_VERSION = 1
Class = TypeVar("Class", bound=type)
_classes: dict[str, Any] = {}
_kept: Any = WeakIdKeyDictionary()  # For a tensor's memory, the operators that were built from it.


def describable(cls: Class) -> Class:
    """Let descriptions name this class. For an instance, `constructor_arguments` gives a dict of
    them, or `None` if it has none that can be described; `from_arguments`, if any, takes those."""
    name = cls.__name__.lstrip("_")
    _classes[name] = cls
    return cls


def describe(value: Any) -> tuple[str, list[Tensor]] | None:
    """The text and the tensors from which `rebuild` makes that value. A user's code has none.

    The compiler traces this, and so learns which attributes its graph depends on.
    """
    tensors: list[Tensor] = []
    return _versioned(_text(value, tensors), tensors)


def describe_call(cls: type, arguments: dict[str, Any]) -> tuple[str, list[Tensor]] | None:
    """Likewise for the instance that those arguments would make."""
    tensors: list[Tensor] = []
    return _versioned(_call_text(cls, arguments, tensors), tensors)


def rebuild(description: str, tensors: list[Tensor]) -> Any:
    """The value that was described."""
    version, tree = _parsed(description)
    if version > FORMAT_VERSION:
        raise ValueError(f"a newer torchqmm exported this program, in format {version}: upgrade")
    return _built(tree, tensors)


def _text(value: Any, tensors: list[Tensor]) -> str | None:
    if isinstance(value, Tensor):
        tensors.append(value)
        return f'{{"tensor": {len(tensors) - 1}}}'
    if value is None or isinstance(value, bool):
        return "null" if value is None else "true" if value else "false"
    if isinstance(value, int):
        return f"{value}"
    if isinstance(value, str):
        return f'"{value}"'
    if isinstance(value, float):
        return f'{{"float": "{value}"}}'
    if isinstance(value, complex):
        return f'{{"complex": "{value}"}}'
    if isinstance(value, list | tuple):
        items = [_text(each, tensors) for each in value]
        return None if None in items else "[" + ", ".join([each or "" for each in items]) + "]"
    cls = value if isinstance(value, type) else type(value)
    # The name is compared, since `torch.export` puts a subclass in the place of a shared module.
    if (name := cls.__name__.lstrip("_")) not in _classes or not is_ours(cls):
        return None
    if isinstance(value, type):
        return f'{{"class": "{name}"}}'
    arguments = value.constructor_arguments()
    return None if arguments is None else _call_text(cls, arguments, tensors)


def _call_text(cls: type, arguments: dict[str, Any], tensors: list[Tensor]) -> str | None:
    name = cls.__name__.lstrip("_")
    text = _text([[key, each] for key, each in arguments.items()], tensors)
    return None if text is None else f'{{"class": "{name}", "arguments": {text}}}'


def _versioned(text: str | None, tensors: list[Tensor]) -> tuple[str, list[Tensor]] | None:
    return None if text is None else (f"[{FORMAT_VERSION}, {text}]", tensors)


_parsed = functools.lru_cache(256)(json.loads)


def _built(tree: Any, tensors: list[Tensor]) -> Any:
    if isinstance(tree, list):
        return tuple(_built(each, tensors) for each in tree)
    if not isinstance(tree, dict):
        return tree
    if "tensor" in tree:
        return tensors[tree["tensor"]]
    if "class" not in tree:
        return float(tree["float"]) if "float" in tree else complex(tree["complex"])
    if tree["class"] not in _classes:
        raise ValueError(f"this program uses {tree['class']}: import torchqmm.nn, or upgrade")
    cls = _classes[tree["class"]]
    if "arguments" not in tree:
        return cls
    arguments = dict(_built(tree["arguments"], tensors))
    return _reused(cls, arguments) if hasattr(cls, "cached") else _constructed(cls, arguments)


def _constructed(cls: Any, arguments: dict[str, Any]) -> Any:
    return getattr(cls, "from_arguments", cls)(**arguments)


def _reused(cls: Any, arguments: dict[str, Any]) -> Any:
    """An operator that caches its tables. It lives as long as the memory of its first tensor."""
    tensors = {key: value for key, value in arguments.items() if isinstance(value, Tensor)}
    plain = tuple(item for item in arguments.items() if item[0] not in tensors)
    if not tensors:
        return _without_tensors(cls, plain)
    kept = _kept.setdefault(next(iter(tensors.values())).untyped_storage(), {})
    key = cls, plain, *((t.storage_offset(), t.shape, t.dtype) for t in tensors.values())
    copies, operator = kept.get(key, (None, None))
    # A compiled graph fills one buffer with many values, and tells nobody.
    if copies is None or not all(torch.equal(copies[name], t) for name, t in tensors.items()):
        with torch.inference_mode(False):
            copies = {name: tensor.detach().clone() for name, tensor in tensors.items()}
            kept[key] = copies, (operator := _constructed(cls, arguments | copies))
    return operator


@functools.lru_cache(64)
def _without_tensors(cls: Any, arguments: tuple[tuple[str, Any], ...]) -> Any:
    return _constructed(cls, dict(arguments))
