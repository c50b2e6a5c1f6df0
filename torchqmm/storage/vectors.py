"""The one interface through which solvers reach their vectors, wherever those lie.

    lazily(f, a, b)   the vector f(a, b), which is computed whenever a pass reads it
    run(f, a, b)      one pass that computes f's vectors and stores them, and adds up its sums
    commit(a)         store a lazy vector, so that it is computed only once

The function f is ordinary code on tensors. If the first argument is a tensor, f is just called. If
it is a `SlabVector`, f is called for one slab of slices after another, with those slices of every
such argument. Where f looks at neighbouring slices, its `halo` says how many, and it gets so many
more at each side. `scratch` says how many slabs it needs for its own work.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..kernels.algebra.vectors import spread
from ..kernels.runtime import transfer
from ..operators.shapes import Shape
from ..spans import as_slice, cut, widened
from .base import Array, Outputs, Storage, layers_in

_THICKEST = 256  # Layers in a slab. More would be no faster, and a kill would lose more.
_FOR_PIECES = 0.25  # The share of the room in which a lazy vector is computed while it is read.


class Recipe(NamedTuple):
    """How a lazy vector is computed. With no `arguments`, the function takes a span of layers."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    halo: int = 0
    scratch: float = 2


@dataclass(eq=False)
class SlabVector:
    """A vector that is only ever on the device one slab at a time. Its arithmetic is lazy.

    Attributes:
        axis: The one that is cut into slabs, among the last three: 0 for slices or for views, and
            1 for detector rows.
        source: Its values, or how to compute them.
    """

    storage: Storage
    shape: Shape
    dtype: torch.dtype
    axis: int
    source: Array | Recipe
    device = torch.device("cpu")  # Where its sums are, and so all of a solver's scalars.

    @classmethod
    def of(cls, storage: Storage, array: Array, axis: int) -> "SlabVector":
        dtype = torch.from_numpy(np.empty(0, array.dtype)).dtype
        return cls(storage, array.shape, dtype, axis, array)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def layers(self) -> int:
        return self.shape[self.axis - 3]

    @property
    def layer_bytes(self) -> int:
        return math.prod(self.shape) // self.layers * self.dtype.itemsize

    def slab_shape(self, span: range) -> Shape:
        cut_at = self.ndim - 3 + self.axis
        return tuple(len(span) if k == cut_at else n for k, n in enumerate(self.shape))

    def along(self, axis: int) -> "SlabVector":
        """The same values, cut into slabs along that axis."""
        return replace(commit(self), axis=axis)

    def read(self, span: range) -> Tensor:
        """Those layers, in a tensor of their own on the storage's device."""
        recipe, device = Recipe(_same, (self,)), self.storage.device
        if isinstance(self.source, Array) and not transfer.reads_ahead(device):
            return next(_slabs(self, recipe, [span]))[0]
        out, done = torch.empty(self.slab_shape(span), dtype=self.dtype, device=device), 0
        pieces = cut(span, _FOR_PIECES * self.storage.room() / _bytes_a_layer(self, recipe))
        for piece, given in zip(pieces, _slabs(self, recipe, pieces), strict=True):
            out.narrow(self.axis - 3, done, len(piece)).copy_(given.pop())
            done += len(piece)
        return out

    def to(self, dtype: torch.dtype) -> "SlabVector":
        return self if dtype == self.dtype else lazily(Tensor.to, self, dtype, dtype=dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __neg__(self) -> "SlabVector":
        return lazily(operator.neg, self)

    def __add__(self, other: Any) -> "SlabVector":
        return lazily(operator.add, self, other)

    def __sub__(self, other: Any) -> "SlabVector":
        return lazily(operator.sub, self, other)

    def __mul__(self, other: Any) -> "SlabVector":
        return lazily(operator.mul, self, other)

    def __truediv__(self, other: Any) -> "SlabVector":
        return lazily(operator.truediv, self, other)


Vector: TypeAlias = Any
"""A `Tensor` or a `SlabVector`. Code that takes one reaches its values only through this module."""

Same = TypeVar("Same")


def lazily(
    function: Callable[..., Any], *arguments: Any, halo: int = 0, scratch: float = 2, **like: Any
) -> Vector:
    """The vector that the function gives. It is like the first argument, but for any `shape` or
    `dtype` that is given. The function may change an argument that nothing else reads."""
    if isinstance(first := _first(arguments), Tensor):
        return function(*arguments)
    return replace(first, source=Recipe(function, arguments, halo, scratch), **like)


def run(
    function: Callable[..., Any],
    *arguments: Any,
    halo: int = 0,
    scratch: float = 2,
    join: Callable[[list[Tensor]], Tensor] | None = None,
    name: str = "",
) -> Any:
    """What the function gives, which is a tensor or a tuple of them.

    Those with three dimensions or more are vectors. The others are added up over the slabs, unless
    `join` says what else to do with them. A `name` is for a pass that a run makes only once.
    """
    if isinstance(first := _first(arguments), Tensor):
        return function(*arguments)
    recipe, storage = Recipe(function, arguments, halo, scratch), first.storage
    halos = min(2 * _halo_of(recipe), first.layers - 1)
    most = min(_THICKEST, layers_in(storage.room(), _bytes_a_layer(first, recipe), halos))

    def work(spans: list[range]) -> Iterator[Outputs]:
        slabs = _slabs(first, recipe, spans)
        return (_outputs(first, recipe, span, next(slabs)) for span in spans)

    name = name or storage.name_for(function.__name__.strip("_<>"), described(recipe))
    done = storage.sweep(name, first.layers, first.axis, most, work)
    found = {key: SlabVector.of(storage, array, first.axis) for key, array in done.arrays.items()}
    results: dict[str, Any] = found | {
        key: join(parts) if join else torch.stack(parts).sum(0)
        for key, parts in done.numbers.items()
    }
    return results["out"] if "out" in results else tuple(results[key] for key in sorted(results))


def commit(vector: Same, *others: Vector) -> Same:
    """Compute and store those that are lazy, in one pass. Returns the first."""
    if isinstance(vector, SlabVector) and (
        lazy := [each for each in (vector, *others) if isinstance(each.source, Recipe)]
    ):
        for each, stored in zip(lazy, run(_same, *lazy, scratch=0), strict=True):
            each.source = stored.source
    return vector


def generated(function: Callable[[range], Tensor], like: Vector, **changes: Any) -> Vector:
    """The vector whose layers the function makes when it is given a span of them.

    It has the shape of `like`, unless that is changed as for `lazily`.
    """
    if isinstance(like, Tensor):
        shape = changes.get("shape", like.shape)
        return function(range(shape[max(-3, -len(shape))]))
    return replace(like, source=Recipe(function), **changes)


def filled(like: Vector, value: float) -> Vector:
    """A vector like that one, with the same value everywhere."""
    if isinstance(like, Tensor):
        return torch.full_like(like, value)
    shaped = replace(like, source=Recipe(_same))  # So that the values of `like` can be freed.

    def full(span: range) -> Tensor:
        size, device = shaped.slab_shape(span), shaped.storage.device
        return torch.full(size, value, dtype=shaped.dtype, device=device)

    return generated(full, shaped)


def chosen(items: Tensor, vector: Vector, otherwise: Vector | float) -> Vector:
    """The vector for those items of the batch, and the other one for the rest."""
    return lazily(Tensor.where, vector, spread(items, vector), otherwise)


def reshaped(vector: Vector, shape: Shape) -> Vector:
    """A view of that shape. A `SlabVector` can only gain or lose its batch dimension."""
    if isinstance(vector, Tensor):
        return vector.view(shape)
    if len(shape) < vector.ndim and isinstance(vector.source, Array):
        return replace(vector, shape=shape)
    change = Tensor.unsqueeze if len(shape) > vector.ndim else Tensor.squeeze
    return lazily(change, vector, 0, scratch=0, shape=shape)


def layers_of(vector: Vector, span: range, axis: int) -> Tensor:
    """Those layers along that axis of a vector with no batch dimension, as a tensor."""
    if isinstance(vector, Tensor):
        return vector[(slice(None),) * axis + (as_slice(span),)]
    return vector.along(axis).read(span)


def loaded(vector: Vector) -> Tensor:
    """All of the vector, as a tensor on the device that computes with it."""
    return vector.read(range(vector.layers)) if isinstance(vector, SlabVector) else vector


def described(value: Any) -> str:
    """What a pass computes, in words that stay the same when a run is resumed.

    The values of small tensors are left out, since two ranks may round them differently.
    """
    if isinstance(value, SlabVector):
        return value.source.name if isinstance(value.source, Array) else described(value.source)
    if isinstance(value, list | tuple):
        return f"({','.join(map(described, value))})"
    plain = isinstance(value, int | str | range | torch.dtype | None)
    return repr(value) if plain else getattr(value, "__qualname__", "")


def _same(*values: Tensor) -> tuple[Tensor, ...]:
    return values


def _first(arguments: Sequence[Any]) -> Any:
    first = arguments[0]
    return _first(first) if isinstance(first, list | tuple) else first


def _vectors_in(recipe: Recipe) -> list[SlabVector]:
    return [v for v in pytree.tree_leaves(recipe.arguments) if isinstance(v, SlabVector)]


def _needed_by(recipe: Recipe) -> list[SlabVector]:
    """Every vector that it depends on, once, and each after those that it is computed from."""
    needed: list[SlabVector] = []
    for vector in _vectors_in(recipe):
        needed += [
            *(_needed_by(vector.source) if isinstance(vector.source, Recipe) else ()),
            vector,
        ]
    return [*dict.fromkeys(needed)]


def _halo_of(recipe: Recipe) -> int:
    inner = (_halo_of(v.source) for v in _vectors_in(recipe) if isinstance(v.source, Recipe))
    return recipe.halo + max(inner, default=0)


def _bytes_a_layer(like: SlabVector, recipe: Recipe) -> float:
    """A pass holds a slab of every vector that it needs, and the scratch of one function."""
    needed, ahead = _needed_by(recipe), transfer.reads_ahead(like.storage.device)
    held = sum(v.layer_bytes * (1 + (ahead and isinstance(v.source, Array))) for v in needed)
    recipes = [recipe, *(v.source for v in needed if isinstance(v.source, Recipe))]
    widest = max(v.dtype.itemsize for v in needed) / like.dtype.itemsize
    return held + (1 + max(each.scratch for each in recipes)) * widest * like.layer_bytes


def _slabs(like: SlabVector, recipe: Recipe, spans: list[range]) -> Iterator[list[Any]]:
    """For each span in turn, the recipe's arguments on that span and its own halo.

    Every vector is computed on one wider slab, whose false ends are then cut off.
    """
    needed, halo, device = _needed_by(recipe), _halo_of(recipe), like.storage.device
    stored = {v: v.source for v in needed if isinstance(v.source, Array)}
    wider = [widened(span, halo, like.layers) if halo else span for span in spans]

    def read(span: range, allocate: transfer.Allocate) -> list[Tensor]:
        slabs = [allocate(vector.slab_shape(span), vector.dtype) for vector in stored]
        for slab, array in zip(slabs, stored.values(), strict=True):
            array.read_into(slab.numpy().reshape(slab.shape[-3:]), span, like.axis)
        return slabs

    def computed(span: range, wide: range, slabs: list[Tensor]) -> list[Any]:
        known = dict(zip(stored, slabs, strict=True))

        def given(value: Any) -> Any:
            if isinstance(value, SlabVector):
                return known[value]
            return value.to(device) if isinstance(value, Tensor) else value

        for vector in needed:
            if isinstance(vector.source, Recipe):
                function, arguments, *_ = vector.source
                known[vector] = function(*(pytree.tree_map(given, arguments) or [wide]))
        if halo > recipe.halo:
            own = widened(span, recipe.halo, like.layers)
            known = {v: _cropped(known[v], own, wide, like.axis) for v in _vectors_in(recipe)}
        return [*pytree.tree_map(given, recipe.arguments)]

    uploads = transfer.uploaded(read, wider, device)
    return (computed(span, wide, next(uploads)) for span, wide in zip(spans, wider, strict=True))


def _outputs(like: SlabVector, recipe: Recipe, own: range, given: list[Any]) -> Outputs:
    """Call the function for one block, and keep that block's own share of what it gives.

    With a halo, a sum over the whole is the sum over each widened block, less that over what the
    block has in common with the next. Both have the same false end, so its errors cancel.
    """

    def results(arguments: list[Any]) -> dict[str, Tensor]:
        found = recipe.function(*arguments)
        return (
            {"out": found}
            if isinstance(found, Tensor)
            else {str(k): v for k, v in enumerate(found)}
        )

    def in_common(argument: Any, slab: Any) -> Any:
        shared = range(max(0, own.stop - recipe.halo), wide.stop)
        return _cropped(slab, shared, wide, like.axis) if isinstance(argument, SlabVector) else slab

    wide, found = widened(own, recipe.halo, like.layers), results(given)
    numbers = {key: value for key, value in found.items() if value.ndim < 3}
    if numbers and recipe.halo and own.stop < like.layers:
        twice = results(pytree.tree_map(in_common, [*recipe.arguments], given))
        numbers = {key: value - twice[key] for key, value in numbers.items()}
    arrays = {k: _cropped(v, own, wide, like.axis) for k, v in found.items() if k not in numbers}
    return Outputs(
        {key: transfer.downloaded(value) for key, value in arrays.items()},
        {key: value.cpu() for key, value in numbers.items()},
    )


def _cropped(slab: Tensor, part: range, whole: range, axis: int) -> Tensor:
    return slab.narrow(axis - 3, part.start - whole.start, len(part)).contiguous()
