"""Follow a function on meta tensors, and note what it writes to each place of each buffer."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .graph import Load, Node, Number, Place, Run, Sum, Untraceable, cast, formula

# Operands are cast to a common type first. NaN spreads as it does in torch.
_MOST = "tl.maximum({0}, {1}, propagate_nan=tl.PropagateNan.ALL)"
_LEAST = _MOST.replace("maximum", "minimum")
_TESTS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "bitwise_and": "&", "bitwise_or": "|"}
_FORMULAS = {
    **{name: f"{{0}} {sign} {{1}}" for name, sign in (_SIGNS | _TESTS).items()},
    **{name: f"tl.{name}({{0}})" for name in ("abs", "exp", "log", "sqrt")},
    **{name: f"{name}({{0}})" for name in ("expm1", "log1p")},
    "bitwise_not": "{0} == 0",
    "clamp_min": _MOST,
    "clone": "{0}",
    "maximum": _MOST,
    "minimum": _LEAST,
    "neg": "-{0}",
    "reciprocal": "1 / {0}",
    "rsqrt": "1 / tl.sqrt({0})",
    "rsub": "{1} - {0}",
    "_to_copy": "{0}",
}
_POWERS = {2: "{0} * {0}", 3: "{0} * {0} * {0}", 0.5: "tl.sqrt({0})"}
_FILLS = {"zero": 0, "zeros": 0, "ones": 1}
_FREE = {"empty", "_unsafe_view"}


class Tracer(TorchDispatchMode):
    """Records each operation of torch as nodes. Buffers are numbered as they appear.

    Attributes:
        buffers: A meta tensor on each buffer.
        given: The real tensor of each buffer that the function does not make itself.
        written: What each place holds at the end, and `items` for how many items.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device
        self.buffers: list[Tensor] = []
        self.given: dict[int, Tensor] = {}
        self.written: dict[Place, Node] = {}
        self.items: dict[Place, int] = {}
        self._numbers: dict[int, int] = {}

    def stand_in(self, tensor: Tensor) -> Tensor:
        if tensor.device != self.device:
            raise Untraceable("tensors on two devices")
        meta = torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device="meta")
        self.given[self.buffer(meta)] = tensor
        return meta

    def buffer(self, view: Tensor) -> int:
        if not view.is_meta:
            raise Untraceable("a tensor that is no argument")
        key = view.untyped_storage()._cdata
        if key not in self._numbers:
            self._numbers[key] = len(self.buffers)
            self.buffers.append(view)
        return self._numbers[key]

    def take(self, x: Tensor, tables: dict[int, Tensor]) -> Tensor:
        """Take an argument at those indices of those axes."""
        if self.buffer(x) not in self.given:
            raise Untraceable("indices into a value of the same kernel")
        runs = {k: Run(len(v), x.stride(k), self.buffer(v)) for k, v in tables.items()}
        out = x.new_empty([runs[k].size if k in runs else n for k, n in enumerate(x.shape)])
        self._write(out, Load(x.dtype, True, False, Place.of(self.buffer(x), x, runs)))
        return out

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func._schema.name.partition("::")[2].removesuffix("_")
        leaves = torch.utils._pytree.tree_leaves((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        if not any(tensor.is_meta for tensor in tensors) and str(kwargs.get("device")) != "meta":
            return func(*args, **kwargs)
        if name == "_local_scalar_dense" or not all(tensor.is_meta for tensor in tensors):
            raise Untraceable(f"{name} on the host")
        out = func(*args, **kwargs)
        kind = name.removeprefix("new_").removesuffix("_like").removesuffix("_strided")
        if func.is_view or kind in _FREE:
            return out
        names = [argument.name for argument in func._schema.arguments]
        given = dict(zip(names, args, strict=False)) | kwargs
        if kind == "stack":
            for view, tensor in zip(out.unbind(given.get("dim", 0)), args[0], strict=True):
                self._write(view, self._read(tensor, view, out.dtype))
        elif kind == "sum":
            self._write(out, self._sum(args[0], out))
        else:
            self._write(out, self._entrywise(kind, list(args), given, out))
        return out

    def _sum(self, x: Tensor, out: Tensor) -> Node:
        node = self._read(x, x, x.dtype if x.is_floating_point() else torch.int32)
        if out.shape[:1] != x.shape[:1] or out.numel() != len(x) or node.late:
            raise Untraceable("a sum that is not over the entries of each item")
        count = x.numel() // len(x)
        return node if count == 1 else Sum(torch.float64, False, True, node, count)

    def _entrywise(self, name: str, args: list[Any], given: dict[str, Any], out: Tensor) -> Node:
        values = [v for v in args if isinstance(v, Tensor | bool | int | float)]
        dtype = _common_type(values, out)

        def read(value: Any, kind: torch.dtype = dtype) -> Node:
            return self._read(value, out, kind)

        if name in ("full", "fill", "scalar_tensor", "copy", *_FILLS):
            source = args[1] if name == "copy" else _FILLS.get(name, args[-1])
            return read(source, out.dtype)
        if name in ("where", "masked_fill"):
            mask, *both = args if name == "where" else (args[1], args[2], args[0])
            branches = (read(each, out.dtype) for each in both)
            return formula("tl.where({0}, {1}, {2})", out.dtype, read(mask, torch.bool), *branches)
        if name == "clamp":
            node = read(args[0])
            for text, end in ((_MOST, given.get("min")), (_LEAST, given.get("max"))):
                node = node if end is None else formula(text, dtype, node, read(end))
            return node
        if name == "pow" and not isinstance(args[1], Tensor):
            text = _POWERS.get(args[1], "tl.exp(tl.log({0}) * {1})")
            return formula(text, dtype, read(args[0]), read(args[1]))
        if name == "addcmul":
            factors = *args[:3], given.get("value", 1)
            return formula("{0} + {3} * {1} * {2}", dtype, *map(read, factors))
        if name == "add" and given.get("alpha", 1) != 1:
            return formula("{0} + {2} * {1}", dtype, *map(read, (*args[:2], given["alpha"])))
        if name not in _FORMULAS or given.get("rounding_mode") or given.get("alpha", 1) != 1:
            raise Untraceable(name)
        if name == "bitwise_not" and dtype != torch.bool:
            raise Untraceable("the bits of an integer")
        return formula(_FORMULAS[name], torch.bool if name in _TESTS else dtype, *map(read, values))

    def _read(self, value: Any, like: Tensor, dtype: torch.dtype) -> Node:
        if not isinstance(value, Tensor):
            return Number(dtype, False, False, value)
        place = Place.of(self.buffer(value), value.expand(like.shape))
        constant = not any(run.stride for run in place.runs)
        node = self.written.get(place)
        if node is None and constant:
            node = self.written.get(place := place._replace(runs=()))
        if node is None and place.buffer not in self.given:
            raise Untraceable("a value of the same kernel, at another entry")
        return cast(node or Load(value.dtype, not constant, False, place), dtype)

    def _write(self, out: Tensor, node: Node) -> None:
        place = Place.of(self.buffer(out), out)
        if node.late and place.entries > 1:
            raise Untraceable("a pass needs a sum from the same kernel")
        self.written[place] = cast(node, out.dtype)
        self.items[place] = (len(out) if out.ndim else 1) * bool(out.numel())


def _common_type(values: Sequence[Any], out: Tensor) -> torch.dtype:
    """The type of an operation. As in torch, a tensor with no dimension widens no other."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    reals = [tensor for tensor in tensors if tensor.is_floating_point()]
    if not reals and (out.is_floating_point() or not tensors):
        return out.dtype
    if not reals and any(isinstance(value, float) for value in values):
        return torch.float64
    deciding = [tensor for tensor in reals if tensor.ndim] or reals or tensors
    return max((tensor.dtype for tensor in deciding), key=lambda dtype: dtype.itemsize)
