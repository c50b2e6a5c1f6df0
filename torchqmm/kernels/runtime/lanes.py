"""Short SIMD vectors for Numba, which does not vectorize loops of indirect loads by itself.

A vector holds one row of a C-ordered `(n, width)` array. The width must be known when compiling,
so it travels as the length of a tuple.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from .jit import intrinsic


class _Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, lanes: _Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    first = builder.gep(data, [builder.mul(row, row.type(lanes.width))])
    return builder.bitcast(first, context.get_value_type(lanes).as_pointer())


@intrinsic
def zeros(_: Any, table: Any, width: Any) -> Any:
    """A vector of zeros with the table's element type."""
    lanes = _Lanes(table.dtype, len(width))
    return lanes(table, width), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic
def load(_: Any, table: Any, row: Any, width: Any) -> Any:
    """`table[row]`."""
    lanes = _Lanes(table.dtype, len(width))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, lanes)
        return builder.load(address, align=4, typ=context.get_value_type(lanes))

    return lanes(table, row, width), generate


@intrinsic
def store(_: Any, table: Any, row: Any, vector: Any) -> Any:
    """`table[row] = vector`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, vector)
        builder.store(arguments[2], address, align=4)

    return types.void(table, row, vector), generate


@intrinsic
def add(_: Any, left: Any, right: Any) -> Any:
    """`left + right`."""
    return left(left, right), lambda context, builder, signature, values: builder.fadd(*values)


@intrinsic
def multiply_add(_: Any, number: Any, vector: Any, total: Any) -> Any:
    """`number * vector + total`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, integer = arguments[1].type, cgutils.int32_t
        scalar = context.cast(builder, arguments[0], number, vector.dtype)
        first = builder.insert_element(kind(None), scalar, integer(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(integer, vector.width)(None))
        product = builder.fmul(spread, arguments[1], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return vector(number, vector, total), generate
