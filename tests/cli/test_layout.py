import csv
from pathlib import Path
from xml.etree import ElementTree

import pytest
import torch
from commands import refusal, run

NAMES = ["=1+1", "<b>&$x^$", "007", "Zoë 東京", "SEPT2"]


@pytest.mark.figures
def test_names_stay_text_and_lengths_are_kept():
    rows = "from,to,length\n{0},{1},3\n{0},{2},4\n{1},{2},5\n{3},{4},1\n".format(*NAMES)
    Path("g.csv").write_text(rows, encoding="utf-8")
    x, report = run("layout", "g.csv")
    assert torch.pdist(x[:3]).tolist() == pytest.approx([3, 4, 5], rel=1e-4)
    assert (report["nodes"], report["edges"], report["components"]) == (5, 4, 2)
    with open("out/positions.csv", encoding="utf-8-sig", newline="") as file:
        _, *table = csv.reader(file)
    assert [row[0] for row in table] == ["'=1+1", "<b>&$x^$", "'007", "Zoë 東京", "'SEPT2"]
    assert [[float(cell) for cell in row[1:]] for row in table] == x.tolist()
    texts = ElementTree.parse("out/layout.svg").iterfind(".//{*}text")
    assert set(NAMES) <= {text.text for text in texts}
    assert torch.equal(run("run", "out/config.toml", output="again")[0], x)


def test_matrix_market_keeps_its_order_and_its_values_are_no_lengths(capsys):
    Path("g.mtx").write_text(
        "%%MatrixMarket matrix coordinate real symmetric\n4 4 2\n4 1 2\n4 3 -7\n"
    )
    x = run("layout", "g.mtx", output="drawn")[0]
    assert (x[0] - x[2]).norm() == pytest.approx(2, abs=0.01)
    assert "line 4: the length is -7" in refusal(
        capsys, "layout", "g.mtx", "--edge-lengths", "given"
    )
