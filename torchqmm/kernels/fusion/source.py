"""Write the Triton kernel for a traced function.

Sizes, strides and real numbers are arguments, so one compiled kernel serves them all. `parts`
programs share each item. They add up their entries in the entries' precision, and whichever
finishes last adds up their sums in float64, in a fixed order: one launch, and a repeatable result.
"""

import itertools
import math
import struct
from collections.abc import Iterable

import torch

from .graph import TYPES, Formula, Load, Node, Number, Place, Sum

BLOCK, MOST_PARTS = 512, 1024  # The entries of a program's step, and the programs of an item.


class Source:
    """A kernel's `text`. It takes `buffers`, `numbers`, `parts`, `partials` and `counters`.

    Args:
        wide: Whether an offset within an item may not fit 32 bits.
    """

    def __init__(self, stores: dict[Place, Node], wide: bool) -> None:
        self.buffers: list[int] = []
        self.numbers: list[int] = []
        self.sums = _sums(stores.values())
        self._sizes: dict[int, str] = {}
        self._names: dict[Node, str] = {}
        self._known: dict[str, str] = {}
        self._before: list[str] = []
        self._lines, self._serial = self._before, itertools.count()
        counts = [place.entries for place in stores] + [each.count for each in self.sums]
        self.parts = min(math.ceil(max(counts) / BLOCK), MOST_PARTS)
        loops = [self._loop(count, stores) for count in dict.fromkeys(counts) if count > 1]
        ending = self._ending({k: v for k, v in stores.items() if k.entries == 1}, bool(loops))
        names = [f"p{k}" for k in range(len(self.buffers))]
        names += [f"n{k}" for k in range(len(self.numbers))]
        body = [
            "program = tl.program_id(0)",
            "item = (program // parts).to(tl.int64)",
            f"part = (program % parts).to(tl.int{64 if wide else 32})",
            *self._before,
            *(line for loop in loops for line in loop),
            *ending,
        ]
        head = f"def fused({', '.join([*names, 'parts', 'partials', 'counters'])}):"
        self.text = "\n".join([head, *_indented(body), ""])

    def _loop(self, count: int, stores: dict[Place, Node]) -> list[str]:
        self._lines, size = [], self._size(count)
        sums = {f"s{k}": each.operand for k, each in enumerate(self.sums) if each.count == count}
        # Everything is read before anything is written, since a pass may work in place.
        values = {k: self._name(v) for k, v in stores.items() if k.entries == count}
        ends = [f"{name} += tl.where(live, {self._name(node)}, 0)" for name, node in sums.items()]
        ends += [f"tl.store({self._address(k)[0]}, {v}, mask=live)" for k, v in values.items()]
        inner = {line.partition(" = ")[0] for line in self._lines}
        self._known = {k: v for k, v in self._known.items() if v not in inner}
        self._names = {k: v for k, v in self._names.items() if v not in inner}
        return [
            *(f"{name} = tl.zeros([{BLOCK}], {TYPES[node.dtype]})" for name, node in sums.items()),
            f"for start in range(part * {BLOCK}, {size}, parts * {BLOCK}):",
            *_indented([f"i{size} = start + tl.arange(0, {BLOCK})", f"live = i{size} < {size}"]),
            *_indented([*self._lines, *ends]),
        ]

    def _ending(self, stores: dict[Place, Node], shared: bool) -> list[str]:
        if not stores:
            return []
        self._lines = []
        values = {self._address(place)[0]: self._name(node) for place, node in stores.items()}
        lines = [*self._lines, "tl.debug_barrier()"]
        lines += [f"tl.store({address}, {value})" for address, value in values.items()]
        if not shared:
            return lines
        rows = [
            f"partials + (item * {len(self.sums)} + {k}) * parts" for k in range(len(self.sums))
        ]
        totals = [
            f"t{k} = tl.sum(tl.load({row} + each, mask=each < parts, other=0, volatile=True))"
            for k, row in enumerate(rows)
        ]
        last = ["tl.store(counters + item, 0)", f"each = tl.arange(0, {MOST_PARTS})", *totals]
        return [
            *(f"tl.store({v} + part, tl.sum(s{k}.to(tl.float64)))" for k, v in enumerate(rows)),
            "tl.debug_barrier()",
            "if tl.atomic_add(counters + item, 1) == parts - 1:",
            *_indented([*last, *lines]),
        ]

    def _name(self, node: Node) -> str:
        if node not in self._names:
            self._names[node] = self._define(self._text(node), node.varies or node.late)
        return self._names[node]

    def _text(self, node: Node) -> str:
        if isinstance(node, Formula):
            return node.text.format(*map(self._name, node.operands))
        if isinstance(node, Sum):
            return f"t{self.sums.index(node)}"
        if isinstance(node, Load):
            address, mask = self._address(node.place)
            return f"tl.load({address}, mask={mask}, other=0)" if mask else f"tl.load({address})"
        assert isinstance(node, Number)
        if not isinstance(node.value, float) or node.value == 0:
            return f"tl.full([], {int(node.value)}, {TYPES[node.dtype]})"
        # As its bits, since Triton would round it, and in two halves, so that their type is fixed.
        if node.dtype != torch.float64:
            bits = torch.tensor(node.value, device="cpu", dtype=torch.float32).view(torch.int32)
            return f"{self._number(int(bits))}.to(tl.float32, bitcast=True).to({TYPES[node.dtype]})"
        halves = map(self._number, struct.unpack("<ii", struct.pack("<d", node.value)))
        return f"joined({', '.join(halves)})"

    def _define(self, text: str, here: bool = True) -> str:
        if text not in self._known:
            lines = self._lines if here else self._before
            self._known[text] = f"v{next(self._serial)}"
            lines.append(f"{self._known[text]} = {text}")
        return self._known[text]

    def _address(self, place: Place) -> tuple[str, str]:
        """The text of a place's address, and that of the mask of a load from it."""
        start = f"{self._buffer(place.buffer)} + item * {self._size(place.pitch)}"
        start = self._define(f"{start} + {self._number(place.offset)}", False)
        offsets, masks, inner = [], ["live"] * bool(place.runs), place.entries
        for run in place.runs:
            index, first = f"i{self._size(place.entries)}", inner == place.entries
            if (inner := inner // run.size) > 1:
                index = self._define(f"{index} // {self._size(inner)}")
            index = index if first else self._define(f"{index} % {self._size(run.size)}")
            if run.table is not None:
                table = self._buffer(run.table)
                index = self._define(f"tl.load({table} + {index}, mask=live, other=0)")
                masks.append(f"({index} >= 0)")
                index = f"{index}.to(part.dtype)"
            offsets.append(index if run.stride == 1 else f"{index} * {self._size(run.stride)}")
        return f"{start} + ({' + '.join(offsets)})" if offsets else start, " & ".join(masks)

    def _buffer(self, buffer: int) -> str:
        if buffer not in self.buffers:
            self.buffers.append(buffer)
        return f"p{self.buffers.index(buffer)}"

    def _size(self, size: int) -> str:
        if size not in self._sizes:
            self._sizes[size] = self._number(size)
        return self._sizes[size]

    def _number(self, value: int) -> str:
        self.numbers.append(value)
        return f"n{len(self.numbers) - 1}"


def _sums(nodes: Iterable[Node]) -> list[Sum]:
    found: dict[Node, None] = {}
    waiting = [node for node in nodes if node.late]
    while waiting:
        if (node := waiting.pop()) not in found:
            found[node] = None
            waiting += [each for each in getattr(node, "operands", ()) if each.late]
    return [node for node in found if isinstance(node, Sum)]


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]
