"""Products with an operator of which only a window is on the device at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..kernels.runtime import transfer
from ..operators.base import LinearOperator
from ..spans import cut
from .base import Outputs, each_block, layers_in
from .vectors import SlabVector, Vector, described

# These are shares of the room: for a block of the result and its input together, and for that
# block alone, if its input has to come in parts.
_BOTH, _RESULT = 0.85, 0.45
_FILTERED = 4  # A filtered backprojection holds so many copies of its input.
_THICKEST = 512  # Layers in a block, so that a kill loses little.


class Windows(ABC):
    """An operator whose input is cut into slices, and its output into lines: views or rows.

    Its products take tensors too, and are then those of the whole operator.
    """

    operator: LinearOperator

    @property
    @abstractmethod
    def axis(self) -> int:
        """The axis of the output along which the lines are counted."""

    @abstractmethod
    def lines_of(self, slices: range) -> range:
        """All the lines that those slices touch."""

    @abstractmethod
    def slices_of(self, lines: range) -> range:
        """All the slices that those lines touch."""

    @abstractmethod
    def window(self, slices: range, lines: range) -> LinearOperator:
        """The part of the operator that leads from those slices to those lines."""

    def forward(self, x: Vector) -> Vector:
        """The product A x."""
        return self._product(_forward, x, (), back=False)

    def backward(self, function: Callable[..., Tensor], y: Vector, *more: Any) -> Vector:
        """The volume `function(A, y, *more)`, for a function that is a sum over the lines of y,
        such as the adjoint."""
        return self._product(function, y, more, back=True)

    def filtered_backward(self, function: Callable[..., Tensor], y: Vector, *more: Any) -> Vector:
        """Like `backward`, with room for a function that first filters within each line."""
        return self._product(function, y, more, back=True, copies=_FILTERED)

    def _product(
        self,
        function: Callable[..., Tensor],
        given: Vector,
        more: tuple[Any, ...],
        back: bool,
        copies: int = 1,
    ) -> Vector:
        if isinstance(given, Tensor):
            return function(self.operator, given, *more)
        storage, touched = given.storage, self.lines_of if back else self.slices_of
        shape = *given.shape[:-3], *(self.operator.in_shape if back else self.operator.out_shape)
        wanted = replace(given, shape=shape, axis=0 if back else self.axis)
        block, part = _sizes(wanted, copies * given.layer_bytes, touched, 1 + (copies > 1))

        def task(own: range) -> Outputs:
            total = None
            for span in cut(touched(own), part):
                if _has_nonzeros(values := given.read(span)):  # The start is often zero.
                    window = self.window(own, span) if back else self.window(span, own)
                    out = function(window, values, *more)
                    total = out if total is None else total.add_(out)
                    del out
                del values
            if total is None:
                total = torch.zeros(wanted.slab_shape(own), dtype=given.dtype)
            return Outputs({"out": transfer.downloaded(total)})

        name = storage.name_for(function.__name__.strip("_"), described([given, shape, more]))
        title = "backprojecting" if back else "projecting"
        done = storage.sweep(name, wanted.layers, wanted.axis, block, each_block(task), title)
        return SlabVector.of(storage, done.arrays["out"], wanted.axis)


def _has_nonzeros(values: Tensor) -> bool:
    """A few of the values nearly always show that, and save a pass over the rest."""
    return bool(values.flatten()[::1009].any() or values.any())


def _forward(A: LinearOperator, x: Tensor) -> Tensor:
    return A(x)


def _sizes(
    wanted: SlabVector, input_bytes: float, touched: Callable[[range], range], copies: int
) -> tuple[int, int]:
    """How many layers of the result to compute at a time, and from how many layers of the input.

    Thick windows are the fastest, and a block whose input comes in one part is held only once.
    """
    room, layers, size = wanted.storage.room(), wanted.layers, wanted.layer_bytes
    block = min(_THICKEST, layers_in(room, 2 * size / _RESULT))
    part = layers_in(room, input_bytes / (_BOTH - _RESULT))
    for count in range(math.ceil(layers / _THICKEST), math.ceil(layers / block)):
        most = math.ceil(layers / count)
        inputs = max(len(touched(range(k, k + most))) for k in range(layers - most + 1))
        if most * size * copies + inputs * input_bytes <= _BOTH * room:
            return most, max(part, inputs)
    return block, part
