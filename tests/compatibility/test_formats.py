"""`formats/` has a file of each format version that is newer than the last release."""

import shutil
from pathlib import Path

import pytest
import torch
from compatibility import stored
from helpers import relative

import torchqmm as tq
from torchqmm import archive
from torchqmm.ct.plan import Plan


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


def test_a_plan_of_format_1_and_its_slab_of_format_2():
    plan = Plan.load(Path("plan-1.json"))
    assert [slab.kept for slab in plan.slabs()] == [range(4), range(4, 8), range(8, 9)]
    assert plan.strength.weight > 0 and plan.findings["Axis"]["bin"] == 11.5
    assert archive.load("slab-2.npz", "slab", 2)["x"].shape == (4, 24, 24)


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="upgrade"):
        archive.load("slab-2.npz", "slab", 1)
