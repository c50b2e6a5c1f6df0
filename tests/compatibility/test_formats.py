"""`formats/` has a file of each format version that no release wrote."""

import shutil
from pathlib import Path

import pytest
import torch
from commands import run
from compatibility import stored
from helpers import relative

from torchqmm import archive


@pytest.fixture(autouse=True)
def _among_the_files(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("formats"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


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


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="upgrade"):
        archive.load("slab-2.npz", "slab", 1)
