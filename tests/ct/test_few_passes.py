"""The start, the stopping rule and the shortcuts that let a large scan end in a few passes."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ellipsoid, relative, turn

import torchqmm as tq
from scripts.benchmarks.simulation import Simulated
from torchqmm.cli.main import main
from torchqmm.ct import blocks, forecast
from torchqmm.ct.pace import Pace
from torchqmm.objectives.low_memory import LowMemoryPoint
from torchqmm.tomography.settling import slowness_of
from torchqmm.tomography.smoothing import smoothed

CONE = Simulated(48, 32, 72, cone=True)


@pytest.fixture(scope="module")
def cone(tmp_path_factory):
    CONE.write(path := tmp_path_factory.mktemp("cone") / "cone.h5")
    return tq.ct.prepare(tq.ct.read_scan(path, **CONE.distances), check=False, align=False)


@pytest.fixture(scope="module")
def chosen(cone):
    stiffness = float(cone.operator.gram_diagonal(cone.weights).mean())
    return tq.ct.Strength(0.02 * stiffness**0.5, 0.022, stiffness)


def test_a_few_passes_give_the_image_of_the_minimum(cone, chosen):
    brief = tq.ct.reconstruct(cone, chosen=chosen)
    least = tq.ct.reconstruct(cone, chosen=chosen, stop=tq.stopping.Stationarity(1e-3), max_iter=40)
    assert brief.converged and brief.iterations <= 9 < least.iterations
    assert CONE.psnr(brief.x) > CONE.psnr(least.x) - 0.1


def test_few_views_get_more_passes(cone, chosen):
    A, data = cone.operator.cropped([], slice(None, None, 4)), (cone.sinogram, cone.weights)
    few = tq.ct.Prepared(A, *(each[::4] for each in data))
    chosen = tq.ct.Strength(chosen.weight / 2, chosen.noise, chosen.stiffness / 4)
    brief = tq.ct.reconstruct(few, chosen=chosen)
    least = tq.ct.reconstruct(few, chosen=chosen, stop=tq.stopping.Stationarity(1e-3), max_iter=80)
    assert brief.iterations > 10 and CONE.psnr(brief.x) > CONE.psnr(least.x) - 0.1


def test_the_end_slices_of_a_tall_object_have_no_bands(cone, chosen):
    truth, image = CONE.volume(), tq.ct.reconstruct(cone, chosen=chosen).x.numpy()
    middle = (slice(None), slice(18, 30), slice(18, 30))
    levels = (image - truth)[middle].mean((1, 2)) / np.median(truth[middle])
    assert np.abs(levels).max() < 0.04


def test_a_huge_volume_is_solved_with_few_copies(cone, chosen, monkeypatch):
    expected, steps = tq.ct.reconstruct(cone, chosen=chosen), []
    monkeypatch.setattr(blocks, "_HUGE", 1000)
    moved = LowMemoryPoint.moved
    monkeypatch.setattr(LowMemoryPoint, "moved", lambda *a: steps.append(1) or moved(*a))
    result = tq.ct.reconstruct(cone, chosen=chosen)
    assert steps and result.converged and CONE.psnr(result.x) > CONE.psnr(expected.x) - 0.15


def slowness(geometry, shape=(300, 300), skipped=slice(0), weight=0):
    A = tq.Projector(geometry, shape)
    (weights := torch.ones(A.out_shape))[skipped] = weight
    return slowness_of(A, weights)


def test_views_count_only_if_they_have_data():
    full = tq.ParallelBeam(turn(450) / 2, 300)
    assert slowness(full) == 1
    assert slowness(full, skipped=slice(None, None, 2)) == slowness(full[1::2]) > 2


def test_what_converges_by_creeping_keeps_the_strict_rule():
    full, shape = tq.ParallelBeam(turn(450) / 2, 300), (50, 50, 50)
    assert slowness(full[:380]) is None and slowness(full, skipped=slice(100, 160)) is None
    assert slowness(tq.ConeBeam(turn(90), (9, 60), 1, 200, 300, pitch=20), shape) is None
    assert slowness(tq.ConeBeam(turn(90), (9, 60), 1, 200, 300), shape) == 1
    assert slowness(full, skipped=(slice(None), slice(140, 150)), weight=0.01) is None  # Metal.
    assert slowness(full[:430]) is None
    assert slowness(tq.ParallelBeam(turn(450) / 2, 300, detector_offset=90)) is None
    assert slowness(tq.ParallelBeam(turn(450), 300, detector_offset=90)) == 1
    fans = tq.FanBeam(turn(900), 300, 1.5, 500, 750)  # Its fan is 33° wide.
    assert slowness(fans[:470]) is None and slowness(fans[:540]) == 1
    assert slowness(full, (200, 200)) is None  # It is too small for its iterations to matter.


@pytest.mark.parametrize("shape", [(64, 64), (24, 40, 40)])
def test_smoothing_keeps_the_edges_and_the_mean(shape):
    clean = ellipsoid(shape, 1.0, (0,) * len(shape), (14,) * len(shape)).float()
    noisy = clean + 0.2 * torch.randn(shape)
    free, bounded = (smoothed(noisy, math.inf, bounds) for bounds in (None, (0, None)))
    assert relative(free, clean) < 0.4 * relative(noisy, clean)
    assert float(free.mean()) == pytest.approx(float(noisy.mean()), rel=1e-5)
    assert (bounded[clean == 0] == 0).float().mean() > 0.7 and bounded.min() == 0
    assert torch.equal(smoothed(clean.round(), 1.0, None), clean.round())


def test_a_texture_is_smoothed_no_more_than_the_regularizer_would():
    stripes = (torch.arange(40.0) % 2).expand(40, 40)
    assert (smoothed(stripes, 0.01, None) - stripes).abs().max() < 0.03


@pytest.mark.parametrize("shuffled", [False, True])
def test_the_rough_diagonal_is_near_the_true_one(shuffled):
    angles = turn(200)[torch.randperm(200)] if shuffled else turn(200)
    A = tq.Projector(tq.ConeBeam(angles, (6, 16), 1.5, 40, 60), (4, 10, 10), model="separable")
    weights = torch.rand(2, *A.out_shape) + 0.5
    weights[:, ::2] = 0
    error = relative(A.rough_gram_diagonal(weights), A.gram_diagonal(weights))
    assert error == 0 if shuffled else 0 < error < 0.05


def test_a_dry_run_follows_this_machines_pace(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    CONE.write(Path("cone.h5"))
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in CONE.distances.items()]
    minutes = []
    for slower in (1, 3):
        pace = Pace(slower * 1e-4, slower * 1e-4, slower * 1e-8)
        monkeypatch.setattr(forecast, "pace_of", lambda *_, pace=pace: pace)
        assert main(["reconstruct", "cone.h5", *flags, "--dry-run"]) == 0
        whole, seconds = re.search(
            r"roughly (\d+):(\d+), for 5 it", capsys.readouterr().out
        ).groups()
        minutes.append(int(whole) + int(seconds) / 60)
    assert minutes[1] == pytest.approx(3 * minutes[0], rel=0.01)
