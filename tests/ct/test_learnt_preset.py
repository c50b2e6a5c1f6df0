"""The preset `learnt`."""

import math

import pytest
import skimage
import torch
from commands import refusal, run
from helpers import never_rises, random_prior, relative, turn

import torchqmm as tq
from scripts.benchmarks.simulation import Simulated

QUICK = {"check": False, "align": False, "preset": "learnt"}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_beats_total_variation_on_a_texture_in_any_units():
    truth = torch.from_numpy(
        skimage.data.immunohistochemistry()[100:228:2, 100:228:2, 2] / 255
    ).float()
    truth = tq.Convolution((64, 64), tq.restoration.gaussian_kernel(0.8))(truth)
    A = tq.Projector(tq.ParallelBeam(turn(24, math.pi), 92), (64, 64), model="linear")
    sinogram, weights = A(truth) + 0.1 * torch.randn(24, 92), torch.ones(24, 92)
    edges, learnt, small = (
        tq.ct.reconstruct(tq.ct.Prepared(A, unit * sinogram, weights), preset=preset)
        for preset, unit in (("edges", 1), ("learnt", 1), ("learnt", 2**-20))
    )
    assert learnt.converged and never_rises(learnt.history.objective)
    assert tq.metrics.psnr(learnt.x, truth) > tq.metrics.psnr(edges.x, truth) + 0.7
    assert relative(small.x * 2**20, learnt.x) < 1e-3


@pytest.mark.slow  # test_storages.py holds the first iterates against each other.
def test_a_cone_on_disk_gives_the_same_volume():
    (cone := Simulated(32, 20, 36, cone=True)).write("cone.h5")
    whole = tq.ct.reconstruct("cone.h5", **QUICK, **cone.distances)
    on_disk = tq.ct.reconstruct("cone.h5", storage="disk", **QUICK, **cone.distances)
    assert abs(cone.psnr(on_disk.x) - cone.psnr(whole.x)) < 0.3
    assert on_disk.objective == pytest.approx(float(whole.objective), rel=0.01)


def test_slabs_leave_no_seams():
    Simulated(64, 16, 60).write("stack.h5")
    whole, slabs = (tq.ct.reconstruct("stack.h5", **QUICK, slab=slab).x for slab in (16, 8))
    assert relative(slabs[7:9], whole[7:9]) < 0.01


def test_the_command_takes_a_prior_and_resumes_with_no_other(capsys):
    Simulated(32, 1, 30).write("scan.h5")
    random_prior().save("own.npz")
    words = ["reconstruct", "scan.h5", "--no-check", "--preset", "learnt"]
    brief = [*words, "--set", "solver.max_iter=2"]
    assert not torch.equal(run(*brief, output="shipped")[0], run(*brief, "--prior", "own.npz")[0])
    assert "different problem" in refusal(capsys, *words, "--resume")
    assert run(*words, "--prior", "own.npz", "--resume")[1]["iterations"] > 2
    assert "--preset learnt" in refusal(capsys, *words[:2], "--prior", "own.npz", "--overwrite")
