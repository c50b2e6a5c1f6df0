"""The verdict on a run, and the cuts of `report.html`. test_viewer.py has it in a browser."""

import io
import re
import sys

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

QUICK = "--no-check", "--no-align"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@given(st.integers(1, 5000), st.integers(1, 5000), st.integers(1, 5000))
def test_the_cuts_of_any_volume_fit_the_page(slices, rows, columns):
    shape = slices, rows, columns
    chosen = cuts.choose_cuts(shape)
    assert sum(cuts._size(cut, shape) for cut in chosen) <= 1.01 * cuts.VOXELS
    assert {cut.axis for cut in chosen} == ({0, 1, 2} if slices > 1 else {0})


@given(st.integers(1, 5000), st.integers(1, 5000), st.integers(1, 5000), st.integers(3, 24))
def test_the_cuts_fit_the_page_with_more_layers(slices, rows, columns, layers):
    shape = slices, rows, columns
    chosen = cuts.choose_cuts(shape, layers)
    each = sum(cuts._size(cut, shape) + cuts._HEADER for cut in chosen)
    assert layers * each <= 2.02 * cuts.VOXELS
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
