"""What each graph reader returns, and edge lists in text: one edge a line, with any separator."""

import contextlib
import csv
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from unicodedata import normalize

import numpy as np

from .text import COMMENTS

LENGTH_NAMES = ("length", "len", "distance", "dist")
_SOURCE = r"source|src|from|start|origin|tail|parent|u|(node|vertex|id|name)\W?_?[1a]"
_TARGET = r"target|tgt|dst|dest(ination)?|to|end|head|child|v|(node|vertex|id|name)\W?_?[2b]"
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\{.*\}|\S+)')


@dataclass
class GraphFile:
    """A graph as a file holds it.

    Attributes:
        names: Of the nodes.
        ends: `(edges, 2)`, numbers of nodes.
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
        if all(value is None for value in self.values):
            raise ValueError("its edges carry no lengths: use --edge-lengths unit or neighborhood")
        numbers = np.array([number(value) for value in self.values], float)
        sound = (numbers > 0) & (numbers < np.inf) | (self.ends[:, 0] == self.ends[:, 1])
        if not sound.all():
            edge = int(sound.argmin())
            value = "missing" if self.values[edge] is None else self.values[edge]
            raise ValueError(
                f"line {self.line_of(edge)}: the length is {value}, but must be positive and "
                "finite. If the values are not lengths, use --edge-lengths unit or neighborhood"
            )
        return numbers


def number(value: object) -> float | None:
    with contextlib.suppress(ValueError):
        return float(str(value).replace(",", ".").replace("\u2212", "-"))
    return None


def clean(name: object) -> str:
    """Names that look the same are the same."""
    return normalize("NFC", str(name).replace("\xa0", " ").replace("\u200b", "").strip())


def read_edge_list(text: str, header: bool | None = None) -> GraphFile:
    """Nodes come in order of first mention, or in numerical order if all are integers."""
    rows = _rows(text)
    (source, target, column), says_lengths, notes = _take_header(rows, header)
    edges = {}
    mentioned: list[str] = []
    for line, cells in rows.items():
        u, v, value = (
            cells[k] if k is not None and k < len(cells) else "" for k in (source, target, column)
        )
        if value.startswith("{"):  # NetworkX writes a dictionary.
            value = "".join(re.findall(r"'(?:length|weight)': ([^,}]+)", value)[:1])
        mentioned += filter(None, (u, v))
        if u and v:
            edges[line] = u, v, value or None
    if not edges:
        raise ValueError("it holds no edges: each line needs two nodes")
    if lone := [line for line in rows if line not in edges]:
        notes.append(f"{len(lone)} lines name a node but no edge, the first being line {lone[0]}")
    if tags := re.findall(r"^#\w[^\s,;]*[,;\t]\S", text, re.M):
        notes.append(f"took {len(tags)} lines like {tags[0]!r} for comments: quote such names")
    names = list(dict.fromkeys(mentioned))
    if all(re.fullmatch(r"-?[0-9]{1,18}", name) for name in names):
        names.sort(key=int)
    index = {name: place for place, name in enumerate(names)}
    ends = np.array([(index[u], index[v]) for u, v, _ in edges.values()], np.int64).reshape(-1, 2)
    values: list[object] = [value for *_, value in edges.values()]
    return GraphFile(names, ends, values, list(edges).__getitem__, says_lengths, notes)


def _rows(text: str) -> dict[int, list[str]]:
    lines = {
        place: line.strip(" ")
        for place, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"\xa0') and not line.lstrip().startswith(COMMENTS)
    }
    bare = [re.sub(r'"[^"]*"|\{.*\}|\s#.*', "x", line).strip() for line in [*lines.values()][-200:]]
    share = {mark: sum(mark in line for line in bare) / (len(bare) or 1) for mark in "\t;|,"}
    spaced = all(re.fullmatch(r"[^\s,]+\s+[^\s,]+(\s+[-+\d.,eE]+)?", line) for line in bare)
    delimiter = max(share, key=share.__getitem__)
    rows = {}
    if share[delimiter] >= 0.5 and not (spaced and delimiter in "\t,"):
        for place, line in lines.items():
            rows[place] = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if line.count('"') % 2 and line.count('"') > "".join(rows[place]).count('"'):
                raise ValueError(f"line {place}: a quote is not closed; a name cannot span lines")
    else:
        for place, line in lines.items():
            words = _WORD.findall(re.sub(r'\s#[^"]*$', "", line))
            rows[place] = [quoted.replace('""', '"') or word for quoted, word in words]
    # Spreadsheets pad with empty columns.
    used = sorted({k for cells in rows.values() for k, cell in enumerate(cells) if cell.strip()})
    return {line: [clean(cells[k]) for k in used if k < len(cells)] for line, cells in rows.items()}


def _take_header(
    rows: dict[int, list[str]], header: bool | None
) -> tuple[tuple[int, int, int | None], bool, list[str]]:
    """Remove the header and any title above it. Returns the columns of the ends and the value."""
    lines = list(rows)
    for count, line in enumerate(lines[:10] if header is not False else [], 1):
        source, target = (
            _column(rows[line], rf"({names})(\W?_?(id|node|name))?") for names in (_SOURCE, _TARGET)
        )
        is_edge = header is None and {cell.lower() for cell in rows[line]} == {"u", "v"}
        if source is not None and target is not None and not is_edge and not _recurs(rows, line):
            length = _column(rows[line], rf"(edge.?)?({'|'.join(LENGTH_NAMES)})([\W_].*)?")
            value = length if length is not None else _column(rows[line], "weight|value|cost|w")
            for above in lines[:count]:
                del rows[above]
            return (source, target, value), length is not None, []

    notes = []
    if lines and (
        header or (header is None and _stands_out(rows[lines[0]], [rows[k] for k in lines[1:]]))
    ):
        notes.append(f"took line {lines[0]}, {' '.join(rows.pop(lines[0]))!r}, for a header")
    widths = {len(list(filter(None, cells))) for cells in rows.values()} - {1}
    for line, cells in rows.items():
        if (
            len(widths) > 1
            and len(cells) > 2
            and cells[2][:1] not in "{"
            and number(cells[2]) is None
        ):
            raise ValueError(
                f"line {line}: {cells[2]!r} is not a length. If names hold spaces, quote them; "
                "if the first line is a header, pass --header"
            )
    return (0, 1, 2), False, notes


def _column(cells: list[str], pattern: str) -> int | None:
    return next((k for k, cell in enumerate(cells) if re.fullmatch(pattern, cell, re.I)), None)


def _recurs(rows: dict[int, list[str]], line: int) -> bool:
    """Then `start` and `end`, say, are nodes."""
    names = set(rows[line][:2]) - {""}
    return any(names & set(cells[:2]) for other, cells in rows.items() if other != line)


def _stands_out(first: list[str], rest: list[list[str]]) -> bool:
    """Whether the first row has text above a column of numbers."""

    def numeric(k: int) -> bool:
        return bool(rest) and all(k < len(cells) and number(cells[k]) is not None for cells in rest)

    text = [k for k, cell in enumerate(first) if cell and number(cell) is None]
    return len(text) == len(list(filter(None, first))) and any(map(numeric, text))
