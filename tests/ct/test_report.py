"""The verdict on a run, and `report.html` in a real browser."""

import html
import io
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from commands import run
from hypothesis import given
from hypothesis import strategies as st
from scans import write_scan

import torchqmm as tq
from torchqmm.cli.main import main
from torchqmm.io.reports import cuts

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
QUICK = "--no-check", "--no-align"
# Runs in a second page, which holds the report in a frame and works it as a user would.
USER = """<iframe src="report.html" width="1200" height="900"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, all = (selector) => [...page.querySelectorAll(selector)];
  const slide = (input, value) => { input.value = value; input.dispatchEvent(new Event("input")); };
  const look = () => all("figure canvas")[0].toDataURL(), canvas = all("figure canvas")[0];
  const changes = ["#level", "#window", "#zoom", "#swipe", "figure input"].map((selector) => {
    const before = look();
    slide(all(selector)[0], 0.1);
    if (selector == "#zoom") slide(all(selector)[0], 2);
    return look() != before;
  });
  const zoomedBar = canvas.ariaLabel;
  all("#reset")[0].click();
  slide(all("#swipe")[0], 0);
  const grey = (k) => canvas.getContext("2d").getImageData(
    (k + 0.5) / 64 * canvas.width, 32.5 / 64 * canvas.height, 1, 1).data[0];
  const readAt = (pane, swipe) => {
    slide(all("#swipe")[0], swipe);
    const target = all("figure canvas")[pane], side = target.clientWidth;
    target.onpointermove({ pointerId: 9, offsetX: 30.5 / 64 * side, offsetY: 12.5 / 64 * side });
    return Number(all("figure output")[pane].textContent);
  };
  const read = [readAt(0, 0), readAt(0, 1), readAt(1, 1)];
  slide(all("#swipe")[0], 0);
  const texts = (selector) => all(selector).map((node) => node.textContent);
  document.querySelector("pre").textContent = JSON.stringify({
    changes, bars: [canvas.ariaLabel, zoomedBar], greys: [...Array(64).keys()].map(grey),
    captions: texts("figcaption span"), title: page.title, markup: all("img").length,
    warnings: texts("#warnings li"), notes: texts("#notes li"), command: texts("#command")[0],
    steps: texts("#changes b"), patterns: all("#patterns tr").length, read,
    banner: all("#verdict")[0].className,
    first: all("section")[0].id, residual: [all("#residual")[0].height, all("#residual")[0].width],
  });
};
</script>"""


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def used_in_a_browser(folder):
    (page := Path(folder, "user.html").absolute()).write_text(USER)
    offline = ("background-networking", "component-update", "sync", "quic", "gpu")
    flags = [f"--disable-{name}" for name in offline] + ["--no-sandbox"] * (os.geteuid() == 0)
    flags += ["--headless", "--no-first-run", f"--user-data-dir={page.parent / 'profile'}"]
    flags += ["--allow-file-access-from-files", "--dump-dom", page.as_uri()]
    done = subprocess.run([BROWSER, *flags], capture_output=True, text=True, timeout=120)
    return json.loads(html.unescape(re.search("<pre>(.*)</pre>", done.stdout)[1]))


@pytest.mark.skipif(BROWSER is None, reason="install Chromium to test report.html")
def test_the_page_in_a_browser():
    write_scan(rows=9)
    name = Path("scan.h5").rename("<img src=x> & <!-- <script>.h5")
    flags = "--bin-size", 0.5, "--unit", "mm", "--axis", 25, "--set", "image.slab=4"
    volume, report = run("reconstruct", name, *flags)
    seen = used_in_a_browser("out")
    assert all(seen["changes"]) and seen["bars"] == ["5 mm", "2 mm"]
    assert seen["captions"] == ["slice 4", "slice 4", "row 32", "column 32"]
    assert seen["residual"] == [40, 64] and seen["patterns"] > 5 and seen["banner"] == "warned"
    assert seen["steps"][0] == "Normalization" and len({*seen["read"]}) > 1
    assert seen["read"][0] == pytest.approx(float(volume[4, 12, 30]), rel=0.01, abs=1e-4)
    assert np.corrcoef(seen["greys"], volume[4, 32])[0, 1] > 0.99
    assert seen["title"] == name.name and name.name in seen["command"] and not seen["markup"]
    assert seen["first"] == "verdict" and "--axis 33." in seen["warnings"][0]
    assert (seen["warnings"], seen["notes"]) == (report["warnings"], report["notes"])


@given(st.integers(1, 5000), st.integers(1, 5000), st.integers(1, 5000))
def test_the_cuts_of_any_volume_fit_the_page(slices, rows, columns):
    shape = slices, rows, columns
    chosen = cuts.choose_cuts(shape)
    assert sum(cuts._size(cut, shape) for cut in chosen) <= 1.01 * cuts.VOXELS
    assert {cut.axis for cut in chosen} == ({0, 1, 2} if slices > 1 else {0})


@given(st.integers(1, 12))
def test_slabs_give_the_cuts_of_the_whole(thickness):
    volume, chosen = torch.rand(11, 6, 7), [cuts.Cut(0, 5, 2), cuts.Cut(1, 2, 2, 3)]
    whole = cuts.pieces(chosen, volume)
    slabs = [cuts.pieces(chosen, volume[k : k + thickness], k) for k in range(0, 11, thickness)]
    assert all(map(torch.equal, cuts.joined(slabs, whole), whole))
    assert torch.allclose(whole[1][:, 0], volume[::3, 2, :2].mean(1))


def test_the_residual_tells_a_wrong_geometry_with_the_checks_off(capsys):
    write_scan(rows=1)
    _, sound = run("reconstruct", "scan.h5", *QUICK, output="sound")
    assert sound["warnings"] == [] and not capsys.readouterr().err
    _, wrong = run("reconstruct", "scan.h5", *QUICK, "--angles", "0:360")
    (warning,) = wrong["warnings"]
    assert "unexplained" in warning and capsys.readouterr().err.count(warning) == 1
    assert wrong["misfit"] > 5 * sound["misfit"]
    with pytest.warns(UserWarning, match="unexplained"):
        assert tq.ct.reconstruct("scan.h5", angles="0:360", check=False, align=False).warnings


def test_an_unfinished_solve_is_a_warning():
    write_scan(rows=1)
    _, report = run("reconstruct", "scan.h5", *QUICK, "--set", "solver.max_iter=1")
    assert report["warnings"] == [report["message"]]


def test_slices_keep_their_spacing_when_pixels_are_enlarged():
    write_scan(rows=3)
    run("reconstruct", "scan.h5", *QUICK, "--bin-size", 0.5, "--pixel-size", 2)
    with tifffile.TiffFile("out/result.tif") as file:
        assert file.imagej_metadata["spacing"] == 0.5 and file.pages[0].resolution == (0.5, 0.5)


def test_a_stack_is_surveyed_where_its_object_is():
    write_scan(rows=24)
    scan = tq.ct.read_scan("scan.h5")
    scan.projections[:, 8:] = torch.poisson(scan.flat[8:].expand(40, -1, -1))
    result = tq.ct.reconstruct(scan, slices=slice(4, 20), slab=8, check=False, align=False)
    assert result.axis == pytest.approx(33.25, abs=0.2)


def test_help_and_findings_survive_a_narrow_encoding(monkeypatch):
    write_scan(rows=1)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    with pytest.raises(SystemExit, match="0"):
        main(["reconstruct", "--help"])
    run("reconstruct", "scan.h5", *QUICK)
    sys.stdout.seek(0)
    assert re.search(r"(?s)--beam-hardening.*over 17\d\.?\d*\\xb0", sys.stdout.read())
