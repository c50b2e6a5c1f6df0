"""What each graph reader returns, and edge lists in text: one edge a line, with any separator."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from unicodedata import normalize

import numpy as np

from ...naming import named
from ..text import content_lines, number

LENGTH_NAMES = ("length", "len", "distance", "dist")
_HEADINGS = [
    ("source|src", "target|tgt|dst|dest|destination"),
    ("from|origin", "to|dest|destination"),
    *(
        (rf"(node|vertex|id|name)\W?_?{a}", rf"(node|vertex|id|name)\W?_?{b}")
        for a, b in ("12", "ab")
    ),
    ("start|tail|parent", "end|head|child"),
]
_NO_LIST = (
    "it looks like an adjacency matrix or list: give one edge a line, and head any further columns"
)
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\{.*\}|\S+)')


@dataclass
class GraphFile:
    """A graph as a file holds it.

    Attributes:
        names: The name of each node.
        ends: The numbers of each edge's two nodes, as `(edges, 2)`.
        values: What each edge carries, unchecked; `None` where it carries nothing.
        line_of: Gives the line on which an edge stands.
        says_lengths: Whether the file calls its values lengths.
    """

    names: list[str]
    ends: np.ndarray
    values: list[object]
    line_of: Callable[[int], int]
    says_lengths: bool = False
    notes: list[str] = field(default_factory=list)

    def lengths(self) -> np.ndarray:
        """The values, which must be positive and finite, except on self-loops."""
        remedy = f"use {named('edge_lengths', 'unit')} or neighborhood"
        if all(value is None for value in self.values):
            raise ValueError(f"its edges carry no lengths: {remedy}")
        numbers = np.array([number(value) for value in self.values], float)
        sound = (numbers > 0) & (numbers < np.inf) | (self.ends[:, 0] == self.ends[:, 1])
        if not sound.all():
            edge = int(sound.argmin())
            value = "missing" if self.values[edge] is None else self.values[edge]
            raise ValueError(
                f"line {self.line_of(edge)}: the length is {value}, but must be positive and "
                f"finite. If the values are not lengths, {remedy}"
            )
        return numbers


def clean(name: object) -> str:
    """Normalize a name, so that names which look the same are the same."""
    return normalize("NFC", str(name).replace("\xa0", " ").replace("\u200b", "").strip())


def read_edge_list(text: str, header: bool | None = None) -> GraphFile:
    """Read an edge list. Nodes are in order of first mention, or of value if all are integers."""
    rows = _rows(text)
    (source, target, column), says_lengths, notes = _take_header(rows, header)
    table = {
        line: [
            cells[k] if k is not None and k < len(cells) else "" for k in (source, target, column)
        ]
        for line, cells in rows.items()
    }
    spelling = _spellings([name for cells in table.values() for name in cells[:2] if name])
    edges = {line: cells for line, cells in table.items() if cells[0] and cells[1]}
    if not edges:
        raise ValueError("it holds no edges: each line needs two nodes")
    if lone := [line for line in rows if line not in edges]:
        notes.append(f"{len(lone)} lines name a node but no edge, the first being line {lone[0]}")
    if tags := re.findall(r"^#\w[^\s,;]*[,;\t]\S", text, re.M):
        notes.append(f"took {len(tags)} lines like {tags[0]!r} for comments: quote such names")

    index = {name: place for place, name in enumerate(dict.fromkeys(spelling.values()))}
    ends = np.array([[index[spelling[name]] for name in cells[:2]] for cells in edges.values()])
    values = [_value(cells[2]) for cells in edges.values()]
    return GraphFile(list(index), ends, values, list(edges).__getitem__, says_lengths, notes)


def _spellings(mentioned: list[str]) -> dict[str, str]:
    """Map each name as written to the name meant: NumPy and pandas write integers as floats."""
    names = {name: name for name in mentioned}
    floats = {name for name in names if re.fullmatch(r"\d{1,15}\.0+|\d\.\d+e\+0\d", name)}
    if not all(name in floats or re.fullmatch(r"-?[0-9]{1,18}", name) for name in names):
        return names
    names |= {name: f"{float(name):.15g}" for name in floats}
    return dict(sorted(names.items(), key=lambda item: float(item[1])))


def _value(cell: str) -> object:
    if cell.startswith("{"):  # NetworkX writes a dictionary.
        return next(iter(re.findall(r"'(?:length|weight)': ([^,}]+)", cell)), None)
    return cell or None


def _rows(text: str) -> dict[int, list[str]]:
    lines = {place: line.strip(" ") for place, line in content_lines(text).items()}
    delimiter = _delimiter([*lines.values()][-200:])
    rows = {place: _cells(line, delimiter, place) for place, line in lines.items()}
    # Spreadsheets pad with empty columns.
    used = sorted({k for cells in rows.values() for k, cell in enumerate(cells) if cell})
    return {line: [cells[k] for k in used if k < len(cells)] for line, cells in rows.items()}


def _delimiter(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"|\{.*\}|\s#.*', "x", line).strip() for line in lines]
    share = {mark: sum(mark in line for line in bare) / (len(bare) or 1) for mark in "\t;|,"}
    mark = max(share, key=share.__getitem__)
    # Among spaces, a tab between numbers is one more space, and a comma in the length is decimal.
    spaced = {"\t": r"[-+\d.eE\s]+", ",": r"[^\s,]+\s+[^\s,]+(\s+[-+\d.,eE]+)?"}.get(mark)
    if share[mark] < 0.5 or (spaced and all(re.fullmatch(spaced, line) for line in bare)):
        return " "
    return mark


def _cells(line: str, delimiter: str, place: int) -> list[str]:
    if delimiter == " ":
        words = _WORD.findall(re.sub(r'\s#[^"]*$', "", line))
        return [clean(quoted.replace('""', '"') or word) for quoted, word in words]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    if line.count('"') % 2 and line.count('"') > "".join(cells).count('"'):
        raise ValueError(f"line {place}: a quote is not closed; a name cannot span lines")
    if (
        delimiter == ","
    ):  # Here "1,200" may be thousands or a decimal, so it must not pass as either.
        cells[2:] = [re.sub(r"^[1-9]\d{0,2},\d{3}$", r"\g<0> (ambiguous)", c) for c in cells[2:]]
    return [clean(cell) for cell in cells]


def _take_header(
    rows: dict[int, list[str]], header: bool | None
) -> tuple[tuple[int, int, int | None], bool, list[str]]:
    """Remove the header and any title above it, and find the columns of the ends and the value."""
    lines, notes = list(rows), []
    named = (k for k in range(min(10, len(lines))) if _names_ends(rows, lines[: k + 1]))
    count = 0 if header is False else 1 + next(named, -1)
    if not count and lines and (header or (header is None and _stands_out(*rows.values()))):
        count = 1
    if not count:
        _check_bare(rows)
        return (0, 1, 2), False, []

    *title, cells = (rows.pop(line) for line in lines[:count])
    ends = _ends(cells)
    if title or not ends:
        notes.append(f"took line {lines[count - 1]}, {' '.join(cells)!r}, for the header")
    first = int(not cells[0])  # A table's index has no heading.
    length = _column(cells, rf"(edge.?)?({'|'.join(LENGTH_NAMES)})([\W_].*)?")
    found = length, _column(cells, "weight|value|cost|w"), None if ends else first + 2
    if not ends and _is_square([row[first:] for row in rows.values()]):
        raise ValueError(_NO_LIST)
    value = next((column for column in found if column is not None), None)
    return (*(ends or (first, first + 1)), value), length is not None, notes


def _check_bare(rows: dict[int, list[str]]) -> None:
    """Check that each line of a bare list is two nodes, perhaps a length, and perhaps a time."""
    widths = {len(list(filter(None, cells))) for cells in rows.values()} - {1}
    for line, cells in rows.items():
        if len(widths) > 1 and cells[2:] and cells[2][:1] not in "{" and number(cells[2]) is None:
            raise ValueError(
                f"line {line}: {cells[2]!r} is not a length. If names hold spaces, quote them; "
                f"if the first line is a header, pass {named('header', True)}"
            )
    if max(widths, default=0) > (4 if len(widths) == 1 else 3) or _is_square([*rows.values()]):
        raise ValueError(_NO_LIST)


def _is_square(rows: list[list[str]]) -> bool:
    """Whether it is an adjacency matrix."""
    if len(rows) < 3 or any(len(cells) != len(rows) for cells in rows):
        return False
    return all(number(cells[k]) == 0 for k, cells in enumerate(rows))


def _column(cells: list[str], pattern: str) -> int | None:
    return next((k for k, cell in enumerate(cells) if re.fullmatch(pattern, cell, re.I)), None)


def _ends(cells: list[str]) -> tuple[int, int] | None:
    for patterns in _HEADINGS:
        source, target = (_column(cells, rf"({name})(\W?_?(id|node|name))?") for name in patterns)
        if source is not None and target is not None:
            return source, target
    return None


def _names_ends(rows: dict[int, list[str]], top: list[int]) -> bool:
    """Whether the last of the `top` lines is a header, not an edge from `start` to `end`, say."""
    cells = rows[top[-1]]
    if _ends(cells) is None:
        return False
    if len(top) == 1 and [cell.lower() for cell in cells[:2]] == ["source", "target"]:
        return True
    names = {name for line in top for name in rows[line][:2]} - {""}
    return not any(names.intersection(row[:2]) for line, row in rows.items() if line not in top)


def _stands_out(first: list[str], *rest: list[str]) -> bool:
    """Whether the first row has text above a column of numbers, or nothing above an index."""

    def numeric(k: int) -> bool:
        return bool(rest) and all(k < len(row) and re.match(r"[-+.]?\d", row[k]) for row in rest)

    if not first[0] and len(first) > 2:
        return all(cells[0] for cells in rest)
    text = [k for k, cell in enumerate(first) if cell and number(cell) is None]
    return len(text) == len(list(filter(None, first))) and any(map(numeric, text))
