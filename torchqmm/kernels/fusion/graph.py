"""What a fused function computes, as nodes that each stand for one value of one batch item."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Untraceable(Exception):
    """The function does something that one kernel cannot. It then runs as it is written."""


class Run(NamedTuple):
    """Some axes of an item that one stride steps through, by way of a `table` of indices if any."""

    size: int
    stride: int
    table: int | None = None


class Place(NamedTuple):
    """Where in a buffer the entries of each item lie, in row-major order."""

    buffer: int
    offset: int
    pitch: int  # The stride from item to item.
    runs: tuple[Run, ...]

    @classmethod
    def of(cls, buffer: int, view: Tensor, tables: dict[int, Run] | None = None) -> "Place":
        runs: list[Run] = []
        for axis in range(1, view.ndim):
            run = (tables or {}).get(axis, Run(view.shape[axis], view.stride(axis)))
            if run.table is None and run.size == 1:
                continue
            if runs and run.table is None and runs[-1][1:] == (run.size * run.stride, None):
                run = Run(runs.pop().size * run.size, run.stride)
            runs.append(run)
        pitch = view.stride(0) if view.ndim and len(view) > 1 else 0
        return cls(buffer, int(view.storage_offset()), pitch, tuple(runs))

    @property
    def entries(self) -> int:
        return math.prod(run.size for run in self.runs)


@dataclass(frozen=True, eq=False)
class Node:
    """A value in a traced function.

    `varies` says whether it differs between an item's entries, and `late` whether it needs a
    finished sum.
    """

    dtype: torch.dtype
    varies: bool
    late: bool


@dataclass(frozen=True, eq=False)
class Load(Node):
    place: Place


@dataclass(frozen=True, eq=False)
class Number(Node):
    value: float


@dataclass(frozen=True, eq=False)
class Formula(Node):
    """An operation, as Triton's text with a field for each operand."""

    text: str
    operands: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Sum(Node):
    operand: Node
    count: int


def formula(text: str, dtype: torch.dtype, *operands: Node) -> Node:
    varies, late = any(node.varies for node in operands), any(node.late for node in operands)
    if varies and late:
        raise Untraceable("a pass needs a sum from the same kernel")
    return Formula(dtype, varies, late, text, operands)


TYPES = {
    torch.float64: "tl.float64",
    torch.float32: "tl.float32",
    torch.int64: "tl.int64",
    torch.int32: "tl.int32",
    torch.bool: "tl.int1",
}


def cast(node: Node, dtype: torch.dtype) -> Node:
    if dtype not in TYPES or node.dtype not in TYPES:
        raise Untraceable(f"{node.dtype} to {dtype}")
    if node.dtype == dtype:
        return node
    return formula("{0} != 0" if dtype == torch.bool else f"{{0}}.to({TYPES[dtype]})", dtype, node)
