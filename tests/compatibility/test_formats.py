"""`formats/` has a file of each format version that is newer than the last release."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import run
from compatibility import stored
from helpers import random_prior, relative

import torchqmm as tq
from torchqmm import archive


@pytest.fixture(autouse=True)
def _among_the_files(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("formats"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_a_checkpoint_of_format_2():
    f = stored.objective(torch.float32)
    assert tq.solve(f, max_iter=0, checkpoint="checkpoint-2.npz").iterations == 12
    assert relative(tq.solve(f, checkpoint="checkpoint-2.npz").x, tq.solve(f).x) < 1e-3


def test_an_optimizer_state_of_format_2():
    f, x = stored.objective(torch.float32), torch.zeros(8, 8)
    optimizer = tq.QMMOptimizer([x], f)
    optimizer.load_state_dict(torch.load("optimizer-2.pt", weights_only=True))
    assert len(optimizer.history) == 4 and optimizer.param_groups[0]["delay"] == 2
    while not optimizer.converged:
        optimizer.step()
    assert relative(x, tq.solve(f).x) < 1e-3


@pytest.mark.parametrize(("plan", "slab"), [(1, 2), (2, 3)])
def test_a_plan_and_its_slab_are_resumed(plan, slab):
    shutil.copy(Path(__file__).with_name("ce1cd30") / "scan.h5", ".")
    Path("out/checkpoint").mkdir(parents=True)
    shutil.copy(f"plan-{plan}.json", "out/checkpoint/plan.json")
    shutil.copy(f"slab-{slab}.npz", "out/checkpoint/slab-0.npz")
    volume, report = run(*stored.SLABS, "--resume")
    assert torch.equal(volume[:4], archive.load(f"slab-{slab}.npz", "slab", slab)["x"])
    assert report["warnings"] == []
    assert relative(volume, run(*stored.SLABS, output="afresh")[0]) < 0.02


def test_a_plan_of_format_3_and_its_passes_on_disk_are_resumed():
    shutil.unpack_archive("plan-3-passes-1.zip")
    words = "reconstruct cone.h5 --bin-size 1.5 --source-origin 48 --source-detector 72"
    words = [*words.split(), "--set", "solver.max_iter=3"]
    stopped = np.fromfile("out/checkpoint/passes/step-2-gradient/0-6.x", np.float32)
    volume, report = run(*words[:-1], "solver.max_iter=2", "--resume")
    assert np.array_equal(volume.flatten(), stopped)
    assert run(*words, "--resume")[1]["objective"] < report["objective"]


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="upgrade"):
        archive.load("slab-2.npz", "slab", 1)


def test_a_prior_of_format_1():
    prior, expected = tq.Prior.load("prior-1.npz"), random_prior(4)
    assert torch.equal(prior.filters, expected.filters)
    assert torch.equal(prior.log_gains, expected.log_gains)
