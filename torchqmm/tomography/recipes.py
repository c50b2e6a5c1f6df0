"""How a geometry was made from parameters, so that it can be made again when they have changed."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

from torch import Tensor

from ..tensors import Function, is_trained


class Recipe(NamedTuple):
    """A call that gave a geometry. Its arguments may hold lists, and other recipes."""

    make: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def parameters(self) -> list[Tensor]:
        """The tensors in it that an optimizer could step."""
        return list(_parameters_in([self.arguments, list(self.options.values())]))

    def with_values(self, values: Sequence[Tensor]) -> Any:
        """Make the call again, with these tensors in the place of its parameters."""
        return _filled(self, iter(values))


def with_recipe(geometry: Any, make: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Note on the geometry which call gave it, if that had any parameters."""
    recipe = Recipe(make, arguments, options)
    geometry.recipe = recipe if recipe.parameters() else None
    return geometry


def keeps_recipe(initialize: Function) -> Function:
    """Let a geometry's `__init__` note its arguments."""

    @functools.wraps(initialize)
    def call(self: Any, *arguments: Any, **options: Any) -> None:
        initialize(self, *arguments, **options)
        # A user's subclass may take other arguments, so the class that takes these is named.
        name = initialize.__qualname__.partition(".")[0]
        owner = next(cls for cls in type(self).__mro__[::-1] if cls.__name__ == name)
        with_recipe(self, owner, *arguments, **options)

    return cast(Function, call)


def _is_parameter(value: Any) -> bool:
    return is_trained(value) and value.is_leaf


def _parameters_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Recipe):
        yield from value.parameters()
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _parameters_in(each)
    elif _is_parameter(value):
        yield value


def _filled(value: Any, values: Iterator[Tensor]) -> Any:
    if isinstance(value, Recipe):
        arguments = _filled(value.arguments, values)
        return value.make(*arguments, **{k: _filled(v, values) for k, v in value.options.items()})
    if isinstance(value, list | tuple):
        return [_filled(each, values) for each in value]
    return next(values) if _is_parameter(value) else value
