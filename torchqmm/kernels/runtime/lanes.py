"""Short SIMD vectors for Numba, which does not vectorize loops of indirect loads by itself.

A vector's width must be known when compiling, so it travels as the length of a tuple. Vectors add,
subtract, multiply and divide with each other and with numbers.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, overload, register_model

from .jit import CPU_FEATURES, intrinsic

_INT32 = ir.IntType(32)
_BYTES = 64 if "+avx512f" in CPU_FEATURES else 32  # The size of a vector register.
EIGHT = (0,) * 8  # A width that suits any processor, for work outside the innermost loops.
SHUFFLES = _BYTES == 64  # Whether one instruction picks any lanes from two registers.


def widest(dtype: np.dtype) -> tuple[int, ...]:
    """The width that fills this CPU's registers."""
    return (0,) * (_BYTES // dtype.itemsize)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of an entry of the first argument. The second argument is its flat index."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(data, [index])


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=4, typ=kind)


def _splat(builder: Any, scalar: Any, width: int) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, width)(None), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, width)(None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, arguments)


@intrinsic
def zeros(_: Any, table: Any, width: Any) -> Any:
    """A vector of zeros with the table's element type."""
    lanes = _Lanes(table.dtype, len(width))
    return lanes(table, width), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic
def count(_: Any, table: Any, width: Any) -> Any:
    """The vector 0, 1, 2, … with the table's element type, or with a number's type."""
    lanes = _Lanes(getattr(table, "dtype", table), len(width))
    values = [*map(float, range(len(width)))]
    return lanes(table, width), lambda context, *_: context.get_value_type(lanes)(values)


@intrinsic
def of(_: Any, table: Any, numbers: Any) -> Any:
    """Make a tuple into a vector with the table's element type."""
    lanes = _Lanes(table.dtype, len(numbers))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out = context.get_value_type(lanes)(None)
        for lane in range(lanes.width):
            number = builder.extract_value(arguments[1], lane)
            entry = context.cast(builder, number, numbers[lane], lanes.dtype)
            out = builder.insert_element(out, entry, _INT32(lane))
        return out

    return lanes(table, numbers), generate


@intrinsic
def load(_: Any, table: Any, start: Any, width: Any) -> Any:
    """The entries of a C-ordered array from the flat index `start` on."""
    lanes = _Lanes(table.dtype, len(width))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return _load(builder, address, context.get_value_type(lanes))

    return lanes(table, start, width), generate


@intrinsic
def cast(_: Any, table: Any, vector: Any) -> Any:
    """Convert the vector to the table's element type."""
    lanes = _Lanes(table.dtype, vector.width)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        change = builder.fpext if lanes.dtype.bitwidth > vector.dtype.bitwidth else builder.fptrunc
        change = builder.fptosi if isinstance(lanes.dtype, types.Integer) else change
        return change(arguments[1], context.get_value_type(lanes))

    return lanes(table, vector), generate


@intrinsic
def store(_: Any, table: Any, start: Any, vector: Any) -> Any:
    """Write the vector into a C-ordered array, from the flat index `start` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(
            arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), align=4
        )

    return types.void(table, start, vector), generate


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation on two vectors, of which one may be a number."""

    def typed(_: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, _Lanes) else right

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = [
                value
                if kind == lanes
                else _splat(builder, context.cast(builder, value, kind, lanes.dtype), lanes.width)
                for value, kind in zip(arguments, signature.args, strict=True)
            ]
            return emit(builder, *operands)

        return lanes(left, right), generate

    return intrinsic(typed)


def _overload(symbol: Any, instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    @overload(symbol)
    def _(left, right):  # type: ignore[no-untyped-def]  # Numba compares the annotations too.
        if isinstance(left, _Lanes) or isinstance(right, _Lanes):
            return lambda left, right: apply(left, right)
        return None


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _unary(function: str) -> Any:
    """LLVM's function of that name, on each entry of a vector."""

    def typed(_: Any, vector: Any) -> Any:
        name = f"llvm.{function}.v{vector.width}f{vector.dtype.bitwidth}"
        return vector(vector), lambda _, builder, __, v: _call(builder, name, v[0].type, v[0])

    return intrinsic(typed)


sqrt, absolute, floor, ceil = map(_unary, ("sqrt", "fabs", "floor", "ceil"))


@intrinsic
def doubled(_: Any, vector: Any) -> Any:
    """Repeat each entry twice in a row, so that the vector can weigh complex numbers."""
    lanes = _Lanes(vector.dtype, 2 * vector.width)
    order = ir.VectorType(_INT32, lanes.width)([k // 2 for k in range(lanes.width)])
    return lanes(vector), lambda _, builder, __, v: builder.shuffle_vector(v[0], v[0], order)


@intrinsic
def repeated(_: Any, table: Any, start: Any, width: Any) -> Any:
    """The complex number at the flat index `start`, `width` times over."""
    lanes = _Lanes(table.dtype, 2 * len(width))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(_Lanes(table.dtype, 2))
        pair = _load(builder, _address(context, builder, signature, arguments), kind)
        order = ir.VectorType(_INT32, lanes.width)([0, 1] * len(width))
        return builder.shuffle_vector(pair, pair, order)

    return lanes(table, start, width), generate


def _halved_until(builder: Any, vector: Any, width: int) -> Any:
    while (half := vector.type.count // 2) >= width:
        orders = (ir.VectorType(_INT32, half)([*range(k, k + half)]) for k in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, order) for order in orders))
    return vector


@intrinsic
def summed(_: Any, vector: Any) -> Any:
    """The sum of a vector of complex numbers, whose count must be a power of two."""
    return _Lanes(vector.dtype, 2)(vector), lambda _, builder, __, v: _halved_until(
        builder, v[0], 2
    )


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of a vector, whose width must be a power of two."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(_halved_until(builder, arguments[0], 1), _INT32(0))

    return vector.dtype(vector), generate


@intrinsic
def gather(_: Any, table: Any, start: Any, places: Any) -> Any:
    """The entries at `start` plus the whole parts of `places`."""
    return places(table, start, places), _gather


def _gather(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first, out = _address(context, builder, signature, arguments), arguments[2].type(None)
    indices = builder.fptosi(arguments[2], ir.VectorType(_INT32, out.type.count))
    for lane in map(_INT32, range(out.type.count)):
        entry = builder.load(builder.gep(first, [builder.extract_element(indices, lane)]))
        out = builder.insert_element(out, entry, lane)
    return out


@intrinsic
def gather_near(_: Any, table: Any, start: Any, places: Any, beyond: Any) -> Any:
    """Gather at `places + beyond` by shuffling two registers. All are under twice the width."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, single = arguments[2].type, places.dtype == types.float32
        address = _address(context, builder, signature, arguments)
        if not (SHUFFLES and places.width * (4 if single else 8) == _BYTES):
            start = context.cast(builder, arguments[1], signature.args[1], types.intp)
            start = builder.add(start, context.cast(builder, arguments[3], beyond, types.intp))
            return _gather(
                context,
                builder,
                places(table, types.intp, places),
                [arguments[0], start, arguments[2]],
            )
        integer = _INT32 if single else ir.IntType(64)
        shift = context.cast(builder, arguments[3], beyond, types.int32 if single else types.int64)
        indices = builder.fptosi(arguments[2], ir.VectorType(integer, kind.count))
        indices = builder.add(indices, _splat(builder, shift, kind.count))
        low, high = (
            _load(builder, builder.gep(address, [integer(k)]), kind) for k in (0, kind.count)
        )
        name = f"llvm.x86.avx512.vpermi2var.{'ps' if single else 'pd'}.512"
        return _call(builder, name, kind, low, indices, high)

    return places(table, start, places, beyond), generate
