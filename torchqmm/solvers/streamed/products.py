"""Products with an operator of which only a window is in memory at a time."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from ...operators.base import LinearOperator
from ...operators.shapes import Shape
from ...operators.traits import Traits
from ...spans import cut
from .passes import Axis, Passes, Share, layers_in
from .shelf import Shelf

Source = Callable[[range], Tensor]
"""Gives those slices of a volume, or those lines of the data."""

# Shares of the room: for a block of the result and its input together; for that block, if the
# input has to come in parts; and for a piece of an input that is computed.
_BOTH, _RESULT, _PIECE = 0.85, 0.45, 0.012
_FILTERED = 4  # Copies of the lines that a filtered adjoint holds.
_THICKEST = 512  # So that a kill loses little.


class Windows(Protocol):
    """An operator whose input is cut into slices, and its output into lines along `axis`."""

    in_shape: Shape
    out_shape: Shape
    axis: int

    def traits(self) -> Traits: ...

    def lines_of(self, slices: range) -> range:
        """All that they touch."""

    def slices_of(self, lines: range) -> range:
        """Likewise."""

    def window(self, slices: range, lines: range) -> LinearOperator: ...


class Products:
    """Each is a pass, whose array is `NAME.out`. A function `then(span, block)` may change it."""

    def __init__(self, operator: Windows, passes: Passes, dtype: torch.dtype) -> None:
        self.operator, self.passes, self.dtype = operator, passes, dtype
        self.slices, self.lines = (
            Axis(shape[k], math.prod(shape) // shape[k] * dtype.itemsize, k)
            for shape, k in ((operator.in_shape, 0), (operator.out_shape, operator.axis))
        )

    def forward(self, name: str, volume: Source, **options: Any) -> Shelf:
        return self._product(name, volume, False, lambda A, x: A(x), **options)

    def adjoint(self, name: str, data: Source) -> Shelf:
        return self._product(name, data, True, lambda A, y: A.adjoint(y))

    def diagonal(self, name: str, weights: Source) -> Shelf:
        return self._product(name, weights, True, lambda A, w: A.gram_diagonal(w))

    def backward(
        self, name: str, data: Source, apply: Callable[[Any, Tensor], Tensor], **options: Any
    ) -> Shelf:
        """A filtered adjoint, whose filter runs within the lines."""
        return self._product(name, data, True, apply, copies=_FILTERED, **options)

    def _product(
        self,
        name: str,
        source: Source,
        back: bool,
        apply: Callable[[Any, Tensor], Tensor],
        copies: int = 1,
        then: Callable[[range, Tensor], Tensor] | None = None,
    ) -> Shelf:
        A, room = self.operator, self.passes.room()
        given, wanted = (self.lines, self.slices) if back else (self.slices, self.lines)
        touched, size = A.lines_of if back else A.slices_of, copies * given.size
        block = min(_THICKEST, layers_in(room, 2 * wanted.size / _RESULT))
        part = layers_in(room, size / (_BOTH - _RESULT))
        # Thick windows are the fastest, and a block whose input is in one part is held only once.
        for count in range(math.ceil(wanted.layers / _THICKEST), math.ceil(wanted.layers / block)):
            most = math.ceil(wanted.layers / count)
            inputs = max(len(touched(range(k, k + most))) for k in range(wanted.layers - most + 1))
            if most * wanted.size * (1 + (copies > 1)) + inputs * size <= _BOTH * room:
                block, part = most, max(part, inputs)
                break

        def task(own: range) -> Share:
            total = None
            for span in cut(touched(own), part):
                values = self._gathered(source, span, given, room)
                out = apply(A.window(own, span) if back else A.window(span, own), values)
                total = out if total is None else total.add_(out)
                del values, out
            if total is None:
                shape = list(A.in_shape if back else A.out_shape)
                shape[wanted.number] = len(own)
                total = torch.zeros(shape, dtype=self.dtype, device=self.passes.device)
            return Share({"out": total if then is None else then(own, total)})

        self.passes.run(name, wanted, block, task, "backprojecting" if back else "projecting")
        return self.passes[f"{name}.out"]

    def _gathered(self, source: Source, span: range, axis: Axis, room: float) -> Tensor:
        if isinstance(source, Shelf):
            return source(span).to(self.passes.device)
        shape = list(self.operator.in_shape if axis is self.slices else self.operator.out_shape)
        shape[axis.number] = len(span)
        out = torch.empty(shape, dtype=self.dtype, device=self.passes.device)
        for piece in cut(span, _PIECE * room / axis.size):
            out.narrow(axis.number, piece.start - span.start, len(piece)).copy_(source(piece))
        return out
