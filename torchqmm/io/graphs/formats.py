"""Read a graph, in whichever format it is, and write its positions."""

import contextlib
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal
from xml.etree import ElementTree

import numpy as np
import scipy.io
import scipy.sparse

from ...atomic import replacing
from ...kernels.runtime import memory
from ...naming import named
from ..files import reading
from ..text import decoded
from .edges import LENGTH_NAMES, GraphFile, clean, read_edge_list

Format = Literal["auto", "matrix-market", "edges", "graphml", "dot", "metis"]
_SUFFIXES = {
    ".graphml": "graphml",
    ".dot": "dot",
    ".gv": "dot",
    ".graph": "metis",
    ".metis": "metis",
}
_SIGNS = {
    "matrix-market": r"%MatrixMarket\s",
    "graphml": r"<graphml",
    "dot": r"^\s*(strict\s+)?(di)?graph\b[^\n,;]*\s*\{",
}
_OTHERS = (".gml", ".gexf", ".json", ".net", ".sif", ".adjlist", ".xml", ".xlsx")


def read_graph(
    path: Path, kind: Format = "auto", header: bool | None = None, encoding: str | None = None
) -> GraphFile:
    (text, used), suffix = decoded(path, encoding), path.suffix.lower()
    found = [name for name, sign in _SIGNS.items() if re.search(sign, text[:10_000], re.I | re.M)]
    name = [*found, _SUFFIXES.get(suffix, "edges")][0] if kind == "auto" else kind
    with reading(path):
        if kind == "auto" and name == "edges" and suffix in _OTHERS:
            raise ValueError("save it as GraphML, DOT, Matrix Market, METIS or an edge list")
        if name == "edges":
            graph = _bare_matrix(text) if suffix == ".mtx" else read_edge_list(text, header)
        else:
            readers = {
                "matrix-market": _matrix_market,
                "graphml": _graphml,
                "dot": _dot,
                "metis": _metis,
            }
            graph = readers[name](text)
        if not graph.names:
            raise ValueError("it holds no nodes")
    if used == "cp1252" != encoding:
        graph.notes.append(
            f"the file is not UTF-8, so it was read as cp1252: see {named('encoding')}"
        )
    return graph


def _numbered(size: int, first: int = 1) -> list[str]:
    memory.require(300 * size, "cpu", f"a graph of {size:,} nodes", "check that the file is sound")
    return [str(node) for node in range(first, first + size)]


def _with_lines(
    text: str, names: list[str], ends: Any, values: list[object], says_lengths: bool = False
) -> GraphFile:
    """Build a graph whose parser kept no line numbers. An edge's line is one with both its ends."""
    ends = np.asarray(ends, np.int64).reshape(-1, 2)

    def line_of(edge: int) -> int:
        u, v = (rf"(?<![\w.-]){re.escape(names[node])}(?![\w.])" for node in ends[edge])
        lines = [(k, s) for k, s in enumerate(text.split("\n"), 1) if not s.startswith("%")]
        found = [(k, s) for k, s in lines if re.search(f"{u}.*{v}|{v}.*{u}", s)]
        value = str(values[edge]).removesuffix(".0").lower()
        return min(found, key=lambda line: value not in line[1].lower(), default=(1, ""))[0]

    return GraphFile(names, ends, values, line_of, says_lengths)


def _matrix_market(text: str) -> GraphFile:
    source = re.sub(r"\A\s*%+MatrixMarket", "%%MatrixMarket", text, flags=re.I).rstrip() + "\n"
    banner, _, body = source.partition("\n")
    # SciPy takes comments only at the top, and no exponents in Fortran's spelling.
    body = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", re.sub(r"^%.*", "", body, flags=re.M))
    source = f"{banner}\n{body}"
    rows, columns, entries, *_ = scipy.io.mminfo(io.StringIO(source))
    if rows != columns or entries > 2 * len(source):
        raise ValueError(
            f"its header claims {entries:,} entries of a {rows:,} × {columns:,} matrix: "
            "an adjacency matrix is square, and the file must hold them all"
        )
    names, matrix = _numbered(rows), scipy.sparse.coo_array(scipy.io.mmread(io.StringIO(source)))
    stored = matrix.data != 0
    ends = np.stack([matrix.row, matrix.col], 1)[stored]
    return _with_lines(text, names, ends, matrix.data[stored].tolist())


def _bare_matrix(text: str) -> GraphFile:
    """Read a Matrix Market file that has lost its banner, and perhaps the line with its size."""
    graph = read_edge_list(text)
    if not all(name.isdecimal() for name in graph.names):
        return graph
    indices = np.array([int(name) for name in graph.names])
    first = min(1, int(indices[0]))
    kept = np.flatnonzero([value not in ("0", "0.0") for value in graph.values])
    return GraphFile(
        _numbered(int(indices[-1]) + 1 - first, first),
        indices[graph.ends[kept]] - first,  # A size line reads as a self-loop on the last node.
        [graph.values[edge] for edge in kept],
        lambda edge: graph.line_of(kept[edge]),
    )


def _metis(text: str) -> GraphFile:
    """Read METIS, where line i lists the neighbours of node i, and a blank line is a lone node."""
    rows = [
        (k, s.split())
        for k, s in enumerate(text.split("\n"), 1)
        if not s.lstrip().startswith(("%", "#"))
    ]
    while rows and not rows[0][1]:
        rows.pop(0)
    for line, words in rows:
        if bad := [word for word in words if not re.fullmatch(r"[-+]?([\d.eE+-]+|nan|inf)", word)]:
            raise ValueError(f"line {line}: {bad[0]!r} is not a number, as METIS needs")
    head = rows.pop(0)[1] if rows else []
    hint = f"if this is an edge list, pass {named('format', 'edges')}"
    if not 2 <= len(head) <= 4 or not all(word.isdecimal() for word in head):
        raise ValueError(f"a METIS file starts with its numbers of nodes and edges; {hint}")
    size, count, code = int(head[0]), int(head[1]), [*head, "0"][2].zfill(3)
    skip, weighted = int(code[0]) + int(code[1]) * int([*head[3:], "1"][0]), code[2] == "1"
    ends, lines = [], []
    values: list[object] = []
    for node, (line, words) in enumerate(rows):
        heads = words[skip :: 1 + weighted]
        if not all(word.isdecimal() and node < size >= int(word) >= 1 for word in heads):
            raise ValueError(f"line {line}: nodes are numbered from 1 to {size}; {hint}")
        ends += [(node, int(word) - 1) for word in heads]
        values += [*words[skip + 1 :: 2], None][: len(heads)] if weighted else [None] * len(heads)
        lines += [line] * len(heads)
    if len(ends) not in (count, 2 * count):
        raise ValueError(f"its header says {count} edges, but it lists {len(ends) / 2:g}; {hint}")
    return GraphFile(
        _numbered(size), np.array(ends, np.int64).reshape(-1, 2), values, lines.__getitem__
    )


def _attributed(
    text: str, names: list[str], edges: list[tuple[str, str, dict[str, Any]]]
) -> GraphFile:
    held = {key.lower(): key for *_, attributes in edges for key in attributes}
    key = next((held[name] for name in (*LENGTH_NAMES, "weight") if name in held), "")
    index = {name: place for place, name in enumerate(dict.fromkeys(names))}
    ends, values = [(index[u], index[v]) for u, v, _ in edges], [edge[2].get(key) for edge in edges]
    return _with_lines(text, list(index), ends, values, key.lower() in LENGTH_NAMES)


def _graphml(text: str) -> GraphFile:
    if "<!ENTITY" in text:
        raise ValueError("it defines XML entities, which GraphML does not need: remove them")
    try:  # The text is decoded already, whatever its declaration says.
        root = ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", text, count=1))
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not valid GraphML: {error}") from None
    keys = {key.get("id"): key for key in root.iterfind("{*}key")}

    def held(element: ElementTree.Element) -> dict[str, Any]:
        kinds = (element.tag.rpartition("}")[2], "all")
        values = {
            k: key.findtext("{*}default") for k, key in keys.items() if key.get("for") in kinds
        }
        values |= {data.get("key"): data.text for data in element.iterfind("{*}data")}
        return {keys[k].get("attr.name", ""): v for k, v in values.items() if k in keys and v}

    # Nested graphs are flattened.
    nodes = {node.get("id", ""): held(node) for node in root.iterfind(".//{*}node")}
    edges = [
        (e.get("source", ""), e.get("target", ""), held(e)) for e in root.iterfind(".//{*}edge")
    ]
    found = _attributed(text, [*nodes, *(end for edge in edges for end in edge[:2])], edges)
    if "" in found.names or root.find(".//{*}hyperedge") is not None:
        raise ValueError("each node needs an id, and each edge one source and one target")
    labels = [clean(node.get("label", node.get("name", ""))) for node in nodes.values()]
    if all(labels) and len(set(labels)) == len(found.names):
        found.names = labels
    return found


def _dot(text: str) -> GraphFile:
    import pydot

    with contextlib.redirect_stdout(complaint := io.StringIO()):
        graphs = pydot.graph_from_dot_data(text)
    if not graphs:
        raise ValueError(
            f"its DOT cannot be parsed: {complaint.getvalue().strip().rpartition(chr(10))[2]}"
        )
    edges: list[tuple[str, str, dict[str, Any]]] = []
    found = _attributed(text, list(_dot_nodes(graphs[0].obj_dict, {}, edges)), edges)
    if found.says_lengths:  # As in Graphviz, an edge with no `len` has length one.
        found.values = [1 if value is None else value for value in found.values]
    return found


def _dot_nodes(graph: Any, defaults: dict[str, Any], edges: list[Any]) -> Iterator[str]:
    """The nodes that a graph or a subgraph mentions, in order. Its edges are added to `edges`."""
    parts = [
        part
        for kind in ("nodes", "edges", "subgraphs")
        for some in graph[kind].values()
        for part in some
    ]
    for part in sorted(parts, key=lambda part: part.get("sequence") or 0):
        attributes = {key: _dot_name(str(value)) for key, value in part["attributes"].items()}
        if part["type"] == "edge":
            tails, heads = (
                [_dot_name(end)] if isinstance(end, str) else list(_dot_nodes(end, defaults, edges))
                for end in part["points"]
            )
            edges += [(u, v, defaults | attributes) for u in tails for v in heads]
            yield from tails + heads
        elif part["type"] != "node":
            yield from _dot_nodes(part, defaults, edges)
        elif part["name"].lower() == "edge":
            defaults = defaults | attributes
        elif part["name"].lower() not in ("node", "graph"):
            yield _dot_name(part["name"])


def _dot_name(text: str) -> str:
    """A node's name, without its quotes and its port."""
    if text.startswith("<"):
        return clean(text[1 : text.rindex(">")])
    quoted = re.match(r'"((?:[^"\\]|\\.)*)"', text, re.S)
    return clean(quoted[1].replace('\\"', '"') if quoted else text.partition(":")[0])


# What a spreadsheet would run as a formula, or turn into a date, a truth value or another number.
_REWRITTEN = re.compile(
    r"[=+\-@'\t\r].*|(?!(0|[1-9]\d{0,10})$)[\d.][\d.,:/eE%+ -]*|true|false"
    r"|(jan|feb|mar(ch)?|apr|may|jun|jul|aug|sept?|oct|nov|dec)[ -]?\d+",
    re.I | re.S,
)


def write_positions(names: list[str], positions: np.ndarray, path: Path) -> None:
    """Write a CSV, with an apostrophe before any name that a spreadsheet would not keep as text."""
    axes = ["x", "y", "z", *(f"x{k + 1}" for k in range(3, positions.shape[1]))][
        : positions.shape[1]
    ]
    encoding = "utf-8" if all(name.isascii() for name in names) else "utf-8-sig"  # For Excel.
    with replacing(path) as temporary, temporary.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file)
        writer.writerow(["name", *axes])
        for name, row in zip(names, positions.tolist(), strict=True):
            writer.writerow(["'" * bool(_REWRITTEN.fullmatch(name)) + name, *row])
