import pytest

from torchqmm.io.graphs.formats import read_graph

TOWNS = {("São Paulo", "Łódź"): 1.5, ("Łódź", "Nice"): 2}
NUMBERS = {("1", "2"): 1.5, ("2", "10"): 2}
GRAPHML = """<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="d" for="edge" attr.name="length" attr.type="double"><default>2</default></key>
<graph edgedefault="directed"><node id="São Paulo"/><node id="Łódź"/><node id="Nice"/>
<edge source="São Paulo" target="Łódź"><data key="d">1.5</data></edge>
<edge source="Łódź" target="Nice"/></graph></graphml>"""
FILES = {
    "comma.csv": ("Source,Target,Weight\nSão Paulo,Łódź,1.5\nŁódź,Nice,2\n", TOWNS),
    "excel.csv": (
        "sep=;\nRoads;;;\nlength;to;from;note\n1,5;Łódź;São Paulo;x\n;;;\n2;Nice;Łódź;\n",
        TOWNS,
    ),
    "foreign.tsv": ("von\tnach\tkm\nSão Paulo\tŁódź\t1.5\nŁódź\tNice\t2", TOWNS),
    "quoted.txt": ('# roads\n"São Paulo" Łódź 1.5\n\n Łódź   Nice 2 # the coast\n', TOWNS),
    "networkx.edgelist": ("1 2 {'weight': 1.5, 'a': 1}\n2 10 {'weight': 2}\n", NUMBERS),
    "decimal.txt": ("1 2 1,5\n2 10 2,0\n", NUMBERS),
    "bare.mtx": ("10 10 3\n1 2 1.5\n2 10 2\n3 4 0\n", NUMBERS | {("10", "10"): 3}),
    "a.mtx": (
        "%%MatrixMarket matrix coordinate real general\n% c\n10 10 3\n1 2 1.5\n2 10 2\n3 4 0\n",
        NUMBERS,
    ),
    "a.graph": (
        "% c\n4 2 011\n7 2 1.5\n7 1 1.5 4 2\n7\n7 2 2\n",
        {("1", "2"): 1.5, ("2", "1"): 1.5, ("2", "4"): 2, ("4", "2"): 2},
    ),
    "a.graphml": (GRAPHML, TOWNS),
    "a.gv": (
        "graph {\nnode [shape=box]; edge [len=2]\n"
        '"São Paulo":n -- "Łódź" [len=1.5]\nsubgraph s { Łódź -- {Nice} }\n}',
        TOWNS,
    ),
}


def read(tmp_path, name, text, encoding="utf-8", **options):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return read_graph(tmp_path / name, **options)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
@pytest.mark.parametrize("name", FILES)
def test_each_format(tmp_path, name, encoding, newline):
    graph = read(tmp_path, name, FILES[name][0].replace("\n", newline), encoding)
    pairs = [(graph.names[u], graph.names[v]) for u, v in graph.ends]
    assert dict(zip(pairs, graph.lengths(), strict=True)) == FILES[name][1]


@pytest.mark.parametrize("bad", ["-1.5", "nan", "inf"])
@pytest.mark.parametrize(
    "name", ["comma.csv", "quoted.txt", "a.mtx", "a.graph", "a.graphml", "a.gv"]
)
def test_a_bad_length_is_an_error_that_gives_its_line(tmp_path, name, bad):
    text = FILES[name][0]
    line = text[: text.index("1.5")].count("\n") + 1
    with pytest.raises(ValueError, match=f"line {line}: the length is {bad}"):
        read(tmp_path, name, text.replace("1.5", bad)).lengths()


@pytest.mark.parametrize(
    ("text", "options", "names"),
    [
        ("10 0\n2 10\n7\n", {}, ["0", "2", "7", "10"]),
        ("007,7\n7,NA\n", {}, ["007", "7", "NA"]),
        ("start,end\nend,b\n", {}, ["start", "end", "b"]),
        ("a,b\nstart,end\nb,c\n", {}, ["a", "b", "start", "end", "c"]),
        ("source,target\nsource,sink\n", {}, ["source", "sink"]),
        ("start,end,source,target\n1999,2001,a,b\n", {}, ["a", "b"]),
        ("New York\t1\nSan Diego\t1\n", {}, ["New York", "1", "San Diego"]),
        (",0,1\n0,10,11\n1,11,12\n", {}, ["10", "11", "12"]),
        ("1 2.0\n2 1.000e+01\n", {}, ["1", "2", "10"]),
        ("graph { <h:1> -- <h:2> }", {}, ["h:1", "h:2"]),
        ('<graphml><node id="a"><graph><node id="b"/></graph></node></graphml>', {}, ["a", "b"]),
        ("wer,wen\na,b\n", {"header": True}, ["a", "b"]),
        ("from,to\na,b\n", {"header": False}, ["from", "to", "a", "b"]),
    ],
)
def test_which_nodes_an_edge_list_has(tmp_path, text, options, names):
    assert read(tmp_path, "a.txt", text, **options).names == names


def test_lengths_in_other_spellings(tmp_path):
    graph = read(tmp_path, "a.csv", 'city1,city2,distance\nA,B,900\nB,C,"1,200"\n')
    assert graph.says_lengths
    with pytest.raises(ValueError, match=r"line 3: the length is 1,200 \(ambiguous"):
        graph.lengths()
    text = "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 1.0D+02\n% c\n2 1 3\n"
    assert read(tmp_path, "a.mtx", text).lengths().tolist() == [100, 3]


def test_guesses_are_told(tmp_path):
    graph = read(tmp_path, "a.csv", "é,b\n#tag,b\nTotal\n", "cp1252")
    assert graph.names == ["é", "b", "Total"]
    assert [word in " ".join(graph.notes) for word in ("cp1252", "#tag", "line 3")] == [True] * 3
    (tmp_path / "a.csv").write_bytes("北京,上海".encode("gbk"))
    assert read_graph(tmp_path / "a.csv", encoding="gbk").names == ["北京", "上海"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "Rome Paris\nNew York Boston\n", "line 2: 'Boston' is not a length"),
        ("a.csv", "0,1,1\n1,0,1\n1,1,0\n", "adjacency matrix"),
        ("a.csv", ",a,b,c\na,0,1,1\nb,1,0,1\nc,1,1,0\n", "adjacency matrix"),
        ("a.txt", "0 1 2 3\n1 2\n", "adjacency matrix or list"),
        ("a.txt", "# nothing\n", "no edges"),
        ("a.graph", "1 2\n2 3\n", 'format="edges"'),
        ("a.mtx", "%%MatrixMarket matrix coordinate pattern general\n3 4 1\n1 2\n", "square"),
        ("a.mtx", "%%MatrixMarket matrix coordinate pattern general\n3 3 2\n1 2\n", "runcated"),
        ("a.dot", "graph { a -- ", "DOT cannot be parsed"),
        ("a.graphml", GRAPHML[:200], "not valid GraphML"),
        ("a.gexf", "<gexf/>", "save it as"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, text, message):
    with pytest.raises(ValueError, match=f"cannot read .*{name}.*{message}"):
        read(tmp_path, name, text)


@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [
        ("1138_bus.mtx", 1138, 1458),
        ("dwt_1242.mtx", 1242, 4592),
        ("rajat19.mtx", 1157, 1539),
        ("airfoil1_dual.mtx", 8034, 11813),
        ("uk.graph", 4824, 6837),
        ("hartford_drug.edgelist", 212, 284),
        ("got-edges.csv", 107, 352),
        ("got-network.graphml", 107, 352),
        ("unix.dot", 41, 49),
    ],
)
def test_real_files(data_folder, name, nodes, edges):
    graph = read_graph(data_folder / "graphs" / name)
    distinct = {frozenset(pair) for pair in graph.ends.tolist() if pair[0] != pair[1]}
    assert (len(graph.names), len(distinct)) == (nodes, edges)
