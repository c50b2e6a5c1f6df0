"""Results that can be compared, their figures of quality, and their noise maps."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import refusal, run
from helpers import relative, slow
from scans import scanned

import torchqmm as tq
from scripts.gate.scanner import Scanner, body, section
from scripts.reproductions import measuring

SCANNER = Scanner(np.arange(60) * 3.0, 48, 23.5, photons=3000, flats=400)
ROD = np.array([body(0, 0, 20, 0.03 + 0j), body(8, 5, 4, -0.03 + 0j)])
OTHER = np.array([body(1, 2, 12, 0.09 + 0j)])
QUICK = {"check": False, "align": False, "rings": False, "materials": "off"}
FLAGS = "--no-check", "--no-align", "--keep-rings", "--materials=off", "--axis=23.5"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def first():
    return tq.ct.reconstruct(scanned(SCANNER, ROD), strength=1.5, uncertainty=True, **QUICK)


def test_the_weight_is_that_of_the_documented_objective(first):
    scan = scanned(SCANNER, OTHER)
    result = tq.ct.reconstruct(scan, like=first, stop=tq.stopping.Stationarity(1e-5), **QUICK)
    assert result.weight == first.weight and not result.warnings
    prepared, chosen = tq.ct.prepare(scan, **QUICK), first.choices["channels"][0]["strength"]
    edges = tq.potentials.SmoothedIdentity(0.03 * chosen["weight"] / chosen["stiffness"])
    light = prepared.weights / prepared.weights[:, :4].mean()
    f = tq.Term(prepared.operator, prepared.sinogram, weight=light)
    f += tq.Term(tq.Gradient(result.x.shape), potential=edges, weight=first.weight)
    assert relative(result.x, tq.solve(f, bounds=(0, None)).x) < 2e-3


def test_a_scan_like_its_own_result_gives_that_result(first):
    assert relative(tq.ct.reconstruct(scanned(SCANNER, ROD), like=first, **QUICK).x, first.x) < 2e-3


@pytest.mark.parametrize(
    ("scanner", "options", "words"),
    [
        (replace(SCANNER, photons=3e4), {}, "times the dose"),
        (replace(SCANNER, degrees=np.arange(30) * 6.0), {}, "30 views, not 60"),
        (SCANNER, {"preset": "robust"}, "not that of the earlier result"),
    ],
)
def test_what_spoils_a_comparison_is_warned_of(first, scanner, options, words):
    with pytest.warns(UserWarning, match=words):
        tq.ct.reconstruct(scanned(scanner, ROD), like=first, **options, **QUICK)


def test_a_modelled_spectrum_gives_repeated_scans_one_grey_value():
    scanner, options = replace(SCANNER, tube=True, photons=2e4), {"check": False, "align": False}
    bodies = np.array([body(0, 0, 18, 0.015 + 0.02j), body(5, 5, 3, 0.03 + 0.1j)])
    first = tq.ct.reconstruct(scanned(scanner, bodies), preset="fbp", materials=2, **options)
    for seed in (1, 2):
        scanner.scan(bodies, seed).write(Path("scan.h5"))
        again = tq.ct.reconstruct("scan.h5", like=first, axis=23.5, **options)
        assert float(again.x.sum() / first.x.sum()) == pytest.approx(1, abs=0.005)


@pytest.mark.measured
def test_the_command_takes_over_the_grid_and_the_window(capsys):
    SCANNER.scan(ROD).write(Path("a.h5"))
    SCANNER.scan(OTHER).write(Path("b.h5"))
    own = "--pixel-size=1.5", "--formats=npy,tif16", "--uncertainty"
    image, one = run("reconstruct", "a.h5", *FLAGS, *own, output="a")
    assert np.load("a/noise.npy").shape == image.shape and "keeps" in capsys.readouterr().out
    assert 0 < one["quality"]["result"]["noise"] < one["quality"]["fbp"]["noise"]
    again, other = run("reconstruct", "b.h5", *FLAGS, "--like=a", own[1], "--no-quality")
    assert again.shape == image.shape and other["quality"] is None
    assert all(other[key] == one[key] for key in ("weight", "window", "pixel_size"))
    assert "no finished result" in refusal(capsys, "reconstruct", "b.h5", "--like=.")
    one["choices"]["format_version"] = 2
    Path("a/report.json").write_text(json.dumps(one))
    assert "upgrade" in refusal(capsys, "reconstruct", "b.h5", "--like=a")


def test_the_noise_of_fbp_is_the_spread_of_repeated_scans_with_a_blurring_detector():
    scanner = replace(SCANNER, detector_blur=0.8)

    def solved(seed, **options):
        scanner.scan(ROD, seed).write(Path("scan.h5"))
        return tq.ct.reconstruct("scan.h5", preset="fbp", axis=23.5, **QUICK, **options)

    result, inside = solved(0, uncertainty=True, quality=True), section(ROD, 48) > 0.029
    true = measuring.rms(np.std([solved(k).x.numpy() for k in range(1, 7)], 0, ddof=1)[inside])
    assert measuring.rms(result.noise.numpy()[inside]) == pytest.approx(true, rel=0.15)
    assert result.quality["fbp"]["noise"] == pytest.approx(true, rel=0.2)


@pytest.mark.parametrize("preset", ["fbp", slow("edges")])
@pytest.mark.parametrize(("source", "cut"), [(None, {"slab": 3}), (200.0, {"storage": "disk"})])
def test_slabs_and_vectors_on_disk_give_the_map_of_one_block(source, cut, preset):
    scan = scanned(replace(SCANNER, rows=6, source=source, degrees=np.arange(45) * 8.0), ROD)
    options = QUICK | {"uncertainty": True, "preset": preset}
    whole = tq.ct.reconstruct(scan, **options).noise
    parts = tq.ct.reconstruct(scan, "out", **options, **cut)
    assert float(parts.noise.mean()) == pytest.approx(float(whole.mean()), rel=0.1)
    assert torch.equal(parts.noise, torch.from_numpy(np.load("out/noise.npy")))


def test_the_figures_and_the_map_hold_against_repeated_scans(monkeypatch):
    monkeypatch.setattr(measuring, "REPEATS", 4)
    monkeypatch.setattr(measuring, "WITH_INCLUSIONS", 2)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    seed = next(k for k in range(100, 200) if (s := measuring.drawn(k)[0]).bins * s.rows == 96)
    for name, value in measuring.trial(seed).items():
        if "contrast" in name:
            assert abs(value) < 10, name
        elif "time" not in name:
            assert 0.75 < value < 1.25, name
