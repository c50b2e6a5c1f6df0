"""What lets a user check a run: the uncorrected FBP, each step's change, the verdict, the time."""

import base64
import dataclasses
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import scipy.ndimage
import torch
from commands import run
from helpers import relative
from scans import AXIS, write_scan

import torchqmm as tq
from scripts.benchmarks.simulation import Simulated
from torchqmm import progress
from torchqmm.ct.review import Review
from torchqmm.ct.verdict import fit_of
from torchqmm.io.reports import cuts
from torchqmm.io.reports.page import Page
from torchqmm.tomography import preparation
from torchqmm.tomography.step import Step

QUICK = {"preset": "fbp", "check": False, "align": False}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def page_of(path="out/report.html"):
    return json.loads(re.search('application/json">(.*)</script>', Path(path).read_text())[1])


def values_of(picture):
    bits = np.unpackbits(
        np.frombuffer(base64.b64decode(picture["numbers"]), "u1"), None, None, "little"
    )
    numbers = (bits.reshape(-1, 12) @ 2 ** np.arange(12))[: np.prod(picture["shape"])]
    values = picture["middle"] + picture["scale"] * np.sinh(
        picture["low"] + picture["step"] * numbers
    )
    return torch.from_numpy(values.reshape(picture["shape"])).float()


@dataclasses.dataclass(frozen=True)
class Doubling(Step):
    """A correction that does harm, and says nothing."""

    def apply(self, block, found):
        block.sinogram = 2 * block.sinogram
        block.weights[:3, :, 5] = 0


@pytest.mark.parametrize(
    ("cone", "options"),
    [
        (False, {"slices": slice(3, 4)}),
        (False, {"slab": 4, "region": np.s_[1:12, 20:40, 8:30]}),
        (True, {}),
        (True, {"storage": "disk", "region": np.s_[2:7, 4:20, 9:25]}),
    ],
)
def test_a_harmful_correction_shows_beside_the_uncorrected_fbp(cone, options, monkeypatch):
    (scan := Simulated(32, 28, 36, cone=True)).write(Path("scan.h5")) if cone else write_scan(14)
    options = options | QUICK | {"rings": False, "outliers": False}
    options |= scan.distances if cone else {"axis": AXIS}
    plain = tq.ct.reconstruct("scan.h5", air_bins=0, **options).x
    monkeypatch.setattr(preparation, "STEPS", [*preparation.STEPS, Doubling])
    tq.ct.reconstruct("scan.h5", "out", air_bins=0, **options)

    page = page_of()
    cut, shown = page["cuts"][page["uncorrected"]["cut"]], page["uncorrected"]["picture"]
    expected = plain.reshape(-1, *plain.shape[-2:])[cut["at"]]
    assert relative(values_of(shown), expected) < 2e-3
    assert relative(values_of(cut["result"]), 2 * expected) < 0.05
    (first, _, data), *_, (last, size, added) = page["changes"]
    assert (first, last) == ("Normalization", "Doubling") and "left out 3 of" in size
    assert relative(values_of(added), data := values_of(data)) < 2e-3
    share = float(re.search(r"by (\d+)%", size)[1]) / 100
    assert share == pytest.approx(float(data.square().mean().sqrt() / data.std()), rel=0.02)
    assert "Rings" not in [name for name, *_ in page["changes"]]


def test_a_calibration_shows_how_far_it_moved_the_axis():
    write_scan(rows=1)
    prepared = tq.ct.prepare(tq.ct.read_scan("scan.h5"), check=False, align=False)
    (change,) = (each for each in preparation.changes_of(prepared) if each.step == "Axis")
    moved = float(re.fullmatch(r"moved the axis by (\S+) bins", change.size)[1])
    assert moved == pytest.approx(AXIS - 31.5, abs=0.2) and change.picture.shape == (40, 64)


def saved_page(result, fbp):
    blank = dict.fromkeys((each.name for each in dataclasses.fields(Page)), ())
    (cut,) = cuts.choose_cuts((1, *result.shape))
    pictures = {"result": [result], "fbp": [fbp], "uncorrected": (cut, fbp), "residual": None}
    Page(**blank | pictures | {"cuts": [cut]}).save(path := Path("page.html"))
    return path


def test_a_bead_keeps_its_value_in_the_page_and_the_rest_its_detail():
    result = 0.04 * torch.rand(63, 65)
    fbp = result + 0.02 * torch.randn(63, 65)
    result[9, 9], fbp[9, 9], fbp[9, 11] = 5, 4, -0.5
    (cut,) = page_of(saved_page(result, fbp))["cuts"]
    for name, expected in {"result": result, "fbp": fbp}.items():
        assert torch.allclose(values_of(cut[name]), expected, rtol=2e-3, atol=1e-4)


def test_the_largest_slice_leaves_room_for_the_residual_and_the_changes():
    largest = torch.rand(2000, cuts.VOXELS // 2000)
    assert saved_page(largest, largest).stat().st_size < 18.8e6


@pytest.mark.parametrize(
    ("pattern", "words"),
    [(None, "no pattern"), ("blurred", "no pattern"), (0.4, "faint"), (3, "has a pattern")],
)
def test_a_pattern_is_told_from_noise(pattern, words):
    views, bins = torch.arange(700.0)[:, None, None], torch.arange(128.0)
    wave, residual = (bins / 9 + 3 * (views / 200).sin()).sin(), torch.randn(700, 1, 128)
    data = 50 * wave + residual
    if pattern == "blurred":
        residual = torch.from_numpy(scipy.ndimage.gaussian_filter1d(residual.numpy(), 1.0))
    elif pattern:
        residual = residual + pattern * wave
    fit = fit_of([Review._of_rows(data, torch.ones_like(data), residual, [])])
    assert words in fit.words and fit.is_noise == (words == "no pattern")


@pytest.mark.parametrize(
    ("flags", "beginning", "middle"),
    [
        (["--preset", "fbp"], r"Finished in \S+ s, with no warnings", "FBP is not checked"),
        (
            ["--set", "solver.max_iter=1"],
            "Stopped unfinished after 1 iteration .* 1 warning",
            "resid",
        ),
    ],
)
def test_the_last_line_is_a_verdict_with_units(flags, beginning, middle, capsys):
    write_scan(rows=1)
    run("reconstruct", "scan.h5", "--no-check", "--no-align", "--bin-size=0.5", "--unit=mm", *flags)
    image = "64 × 64 pixels of 0.5 mm, in attenuation per mm"
    last = capsys.readouterr().out.splitlines()[-1]
    assert re.fullmatch(rf"{beginning}: {image}; .*{middle}.*\.", last)


def test_the_time_left_leaves_out_compiling_and_setting_up(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(progress.clock, "_lost", 0.0)

    def slow_to_compile():
        raise NotImplementedError

    @numba.extending.overload(slow_to_compile)
    def _():
        now[0] += 500
        return lambda: 0

    with progress.Phase("solving", 100) as phase:
        now[0] += 15
        phase.advance()
        assert str(phase) == "solving: 1%"
        numba.njit(lambda: slow_to_compile())()
        now[0] += 0.5
        phase.advance()
        assert str(phase) == "solving: 2%, about 00:49 left" and now[0] > 500
    with progress.Phase("writing", 4, even=False) as phase:
        phase.advance()
        assert str(phase) == "writing: 25%"
