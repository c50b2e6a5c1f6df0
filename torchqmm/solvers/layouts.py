"""The solvers work on one real tensor. This is how a complex unknown, or several, become that."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..objectives.surrogate import Surrogate
from ..objectives.terms import Objective
from ..tensors import conversions
from .bounds import Bounds
from .driver import Problem

Conversion = Callable[[Tensor], Tensor]


class Real(NamedTuple):
    f: Problem
    bounds: Bounds | None
    pack: Conversion
    unpack: Conversion


def real_problem(f: Problem, x: Tensor, bounds: Bounds | None) -> Real:
    """For an unknown like x."""
    if x.is_complex() and any(bound is not None for bound in bounds or ()):
        raise ValueError("a complex unknown has no bounds: for a real one, give a real start")
    if isinstance(f, Objective):
        return Real(f.as_real(x), f.bounds_or_default(bounds), *conversions(x, len(f.in_shape)))
    pack, unpack = conversions(x, 0)

    def wrapped(function: Conversion) -> Conversion:
        return lambda v: pack(function(unpack(v)))

    def on_parts(v: Tensor) -> Surrogate:
        given = f(unpack(v))
        diagonal = None if given.diagonal is None else given.diagonal.real[..., None]
        own = given.preconditioner and wrapped(given.preconditioner)
        return Surrogate(given.value, pack(given.gradient), wrapped(given.curvature), diagonal, own)

    return Real(on_parts if x.is_complex() else f, bounds, pack, unpack)


class Several:
    """Tensors whose entries, one tensor after another for each batch item, make up f's unknown."""

    def __init__(self, tensors: Sequence[Tensor], f: Problem) -> None:
        self._tensors, shapes = tensors, [tuple(each.shape) for each in tensors]
        if len({(each.dtype, each.device) for each in tensors}) > 1:
            raise ValueError("the unknowns must have one dtype and one device")
        total = sum(map(math.prod, shapes))
        self._shape = shapes[0] if len(shapes) == 1 else (total,)
        self._items = 1
        if len(shapes) > 1 and isinstance(f, Objective):
            self._items, rest = divmod(total, math.prod(f.in_shape))
            starts = (shapes[0][:k] for k in range(len(shapes[0]) + 1))
            batch = next((v for v in starts if math.prod(v) == self._items), None)
            if rest or batch is None or any(shape[: len(batch)] != batch for shape in shapes):
                raise ValueError(
                    f"unknowns of shapes {shapes} do not make up f's {f.in_shape}: build f on "
                    "tq.unknowns(...) of their shapes, without their batch dimensions"
                )
            self._shape = (
                *(f.broadcast_batch() if math.prod(f.broadcast_batch()) == self._items else batch),
                *f.in_shape,
            )

    def joined(self) -> Tensor:
        if len(self._tensors) == 1:
            return self._tensors[0].detach()
        rows = [each.detach().reshape(self._items, -1) for each in self._tensors]
        return torch.cat(rows, 1).view(self._shape)

    def write(self, x: Tensor) -> None:
        sizes = [each.numel() // self._items for each in self._tensors]
        for each, part in zip(
            self._tensors, x.reshape(self._items, -1).split(sizes, 1), strict=True
        ):
            each.copy_(part.reshape(each.shape))
