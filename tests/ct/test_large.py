"""What makes a large scan quick, shown on small ones."""

import io
import sys

import pytest
import torch
from helpers import relative, slow
from PIL import Image

import torchqmm as tq
from scripts.benchmarks.simulation import Simulated
from torchqmm import progress
from torchqmm.tomography.thinning import thin_part

STACK, CONE = Simulated(144, 7, 120), Simulated(40, 40, 60, cone=True)


@pytest.fixture(params=[STACK, CONE], ids=["stack", "cone"])
def scan(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    request.param.write("scan.h5")
    return request.param


def test_the_fast_way_is_as_good_as_the_long_one(scan):
    prepared = tq.ct.prepare(tq.ct.read_scan("scan.h5", **scan.distances))
    model = "separable" if scan.cone else "fourier"
    assert prepared.operator.model == model and any(model in note for note in prepared.notes)
    assert (
        thin_part(prepared.operator, prepared.sinogram, prepared.weights)[1].numel()
        < 0.6 * prepared.sinogram.numel()
    )
    fast = tq.ct.reconstruct(prepared)
    whole = tq.ct.choose_strength(prepared.operator, prepared.sinogram, prepared.weights)
    long = tq.ct.reconstruct(prepared, chosen=whole, stop=tq.stopping.Stationarity(3e-4))
    assert fast.converged and fast.iterations < long.iterations
    assert scan.psnr(fast.x) > scan.psnr(long.x) - 0.15 > scan.psnr(prepared.fbp()) + 1
    assert relative(fast.x, long.x) < 0.02


@pytest.mark.figures
@pytest.mark.parametrize("scan", [STACK, slow(CONE)], ids=["stack", "cone"], indirect=True)
def test_findings_and_a_preview_come_before_the_solve(scan, capsys, monkeypatch):
    def look(_):
        seen.append((capsys.readouterr().out, Image.open("out/preview.png").size))
        return True

    seen = []
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0)
    tq.ct.reconstruct("scan.h5", "out", progress=True, callback=look, **scan.distances)
    ((text, size),) = seen
    assert text.count("the axis is at bin") == 1 and min(size) > 300 and "\r" not in text
    assert "choosing the strength: " in text and " left" in text


def test_a_terminal_gets_bars_and_silence_is_the_default(monkeypatch, capsys):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "_BAR_DELAY", 0)
    assert [*progress.tracked("counting", [1, 2])] == [1, 2] and not terminal.getvalue()
    with progress.reporting():
        assert torch.tensor([*progress.tracked("counting", [1, 2])]).sum() == 3
    assert "counting:" in terminal.getvalue() and "left" in terminal.getvalue()
