"""`@fused`: on a GPU, all that a function does to `(batch, ...)` tensors is one launch.

It may work entry by entry, in place too, on views of its arguments and on what `taken` takes from
them; it may sum over each item, and go on with those sums. Views of an argument that it writes must
be the same or disjoint. Tensors must be arguments, if need be within lists, tuples and partial
functions. Any other argument must be hashable, and each new value costs a new trace, though seldom
a new kernel. A function that does more than this, or that autograd is following, runs as written.
"""

import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..runtime import gpu
from .graph import Untraceable
from .source import Source
from .tracing import Tracer

Function = TypeVar("Function", bound=Callable[..., Any])
_tracer: ContextVar[Tracer | None] = ContextVar("tracer", default=None)
_plans: dict[Any, "_Plan | None"] = {}
_MOST_PLANS, _MOST_ARGUMENTS = 4096, 400  # A kernel's arguments must fit 4 kB.


def fused(function: Function) -> Function:
    """Make a function one launch on a GPU. Anywhere else, it runs as it is written."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if (first := _first_tensor(arguments)) is None or not gpu.serves(first):
            return function(*arguments)
        tensors: list[Tensor] = []
        key = function, _signature(arguments, tensors)
        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        if tracked or not (kernels := gpu.kernels(first, "fusion.triton_fused", _example)):
            return function(*arguments)
        try:
            plan = _plans[key]
        except KeyError:
            if len(_plans) >= _MOST_PLANS:
                _plans.clear()
            plan = _plans[key] = _trace(function, arguments, first.device)
        return plan.run(kernels, tensors) if plan else function(*arguments)

    return cast(Function, call)


def constant(values: np.ndarray, like: Tensor) -> Tensor:
    """Put a small table on that tensor's device, where it is sent only once."""
    tracer = _tracer.get()
    device = like.device if tracer is None else tracer.device
    table = _placed(values.tobytes(), values.dtype.str, values.shape, device)
    return table if tracer is None else tracer.stand_in(table)


def taken(x: Tensor, *indices: np.ndarray | None) -> Tensor:
    """Take x at those indices of its last axes. `None` is the whole axis, and −1 gives a zero."""
    axes = {k: v for k, v in enumerate(indices, x.ndim - len(indices)) if v is not None}
    if tracer := _tracer.get():
        return tracer.take(x, {k: constant(v.astype(np.int32), x) for k, v in axes.items()})
    for axis, index in axes.items():
        x = x.index_select(axis, constant(index.clip(0).astype(np.int64), x))
        if index.min() < 0:
            x = x.masked_fill(constant(index.reshape(-1, *[1] * (x.ndim - 1 - axis)) < 0, x), 0)
    return x


def within(index: np.ndarray, size: int) -> np.ndarray:
    """Prepare indices for `taken`, so that it gives zeros outside an axis of that size."""
    return np.where((index >= 0) & (index < size), index, -1)


def is_tracing() -> bool:
    """Whether a fused function is being traced just now."""
    return _tracer.get() is not None


@functools.lru_cache(512)
def _placed(values: bytes, dtype: str, shape: tuple[int, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(np.frombuffer(values, dtype).reshape(shape).copy()).to(device)


class _View(NamedTuple):
    buffer: int
    shape: torch.Size
    strides: tuple[int, ...]
    offset: int


class _Plan(NamedTuple):
    """How to run a traced function. Buffers are numbered as in the tracer, arguments first."""

    source: Source | None
    items: int
    tables: dict[int, Tensor]
    made: dict[int, tuple[int, torch.dtype]]
    results: list[Any]
    tree: pytree.TreeSpec

    def run(self, kernels: gpu.Kernels, tensors: list[Tensor]) -> Any:
        buffers = dict(enumerate(tensors)) | self.tables
        for number, (size, dtype) in self.made.items():
            buffers[number] = tensors[0].new_empty(size, dtype=dtype)
        if self.source is not None:
            kernels.run(self.source, self.items, [buffers[k] for k in self.source.buffers])

        def result(view: _View) -> Tensor:
            base = buffers[view.buffer]
            return base.as_strided(view.shape, view.strides, base.storage_offset() + view.offset)

        return self.tree.unflatten([result(v) if type(v) is _View else v for v in self.results])


def _trace(function: Callable[..., Any], arguments: Any, device: torch.device) -> _Plan | None:
    token = _tracer.set(tracer := Tracer(device))
    try:
        with torch.inference_mode(False), torch.no_grad():
            stand_ins, count = _replaced(arguments, tracer.stand_in), len(tracer.buffers)
            with tracer:
                returned = function(*stand_ins)
        return _plan(tracer, count, returned)
    except Untraceable:
        return None
    finally:
        _tracer.reset(token)


def _plan(tracer: Tracer, count: int, returned: Any) -> _Plan:
    leaves, tree = pytree.tree_flatten(returned)
    results = [
        _View(tracer.buffer(v), v.shape, v.stride(), int(v.storage_offset()))
        if isinstance(v, Tensor)
        else v
        for v in leaves
    ]
    sizes = [(v.untyped_storage().nbytes() // v.itemsize, v.dtype) for v in tracer.buffers]
    kept = {view.buffer for view in results if isinstance(view, _View)}
    stores = {k: v for k, v in tracer.written.items() if k.buffer in kept or k.buffer < count}
    if len(batches := {tracer.items[place] for place in stores}) > 1 or 0 in batches:
        raise Untraceable("results with different batches")
    items = max(batches, default=1)
    for buffer in {place.buffer for place in stores}:
        if items * sum(k.entries for k in stores if k.buffer == buffer) > sizes[buffer][0]:
            raise Untraceable("an entry is written twice")
    source = Source(stores, max(size for size, _ in sizes) > 1 << 30) if stores else None
    if source is not None and len(source.buffers) + len(source.numbers) > _MOST_ARGUMENTS:
        raise Untraceable("too many arguments")
    tables = {k: v for k, v in tracer.given.items() if k >= count}
    made = {k: sizes[k] for k in kept if k not in tracer.given}
    return _Plan(source, items, tables, made, results, tree)


def _first_tensor(value: Any) -> Tensor | None:
    for each in value.args if type(value) is functools.partial else value:
        if isinstance(each, Tensor):
            return each
        nested = isinstance(each, tuple | list | functools.partial)
        if nested and (found := _first_tensor(each)) is not None:
            return found
    return None


def _signature(value: Any, tensors: list[Tensor]) -> Any:
    if isinstance(value, Tensor):
        tensors.append(value)
        return value.shape, value.stride(), value.dtype, value.device
    if type(value) is functools.partial:
        return value.func, _signature(value.args, tensors)
    if isinstance(value, tuple | list):
        return type(value), *[_signature(each, tensors) for each in value]
    return type(value), value


def _replaced(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if type(value) is functools.partial:
        return functools.partial(value.func, *_replaced(value.args, change))
    if isinstance(value, tuple | list):
        parts = [_replaced(each, change) for each in value]
        return value._make(parts) if hasattr(value, "_make") else type(value)(parts)
    return value


def _example(like: Tensor) -> Iterator[Tensor]:
    values = gpu.random_like(like, 3, 50, 41)
    for _ in range(2):  # The second launch finds what the first has left.
        yield from _sample(values, 0.3)


@fused
def _sample(x: Tensor, gain: float) -> tuple[Tensor, Tensor]:
    y = (x * gain).log1p() - taken(x, np.arange(50)[::-1], np.arange(41) - 1)
    return y, (y * y).flatten(1).sum(1, dtype=torch.float64).sqrt()
