"""`formats/` has a file of each format version that no release wrote."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import run
from compatibility import stored
from helpers import relative

import torchqmm as tq
from torchqmm import archive
from torchqmm.ct.plan import Plan
from torchqmm.io.volumes.stored import open_result
from torchqmm.tomography.corrections import materials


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


def test_a_checkpoint_of_format_3_is_continued():
    f = stored.objective(torch.float32)
    resumed = tq.solve(f, max_iter=12, bounds=(0, None), checkpoint="checkpoint-3.npz")
    assert relative(resumed.x, tq.solve(f, max_iter=12, bounds=(0, None)).x) < 1e-4
    assert resumed.history.seconds[:9].tolist() == seconds_in("checkpoint-3.npz")[:9]


def seconds_in(name):
    saved = archive.load(Path(__file__).with_name("formats") / name, "checkpoint", 3)
    return saved["run"]["monitor"]["seconds"]


def test_an_optimizer_state_of_format_3_loads():
    optimizer = tq.QMMOptimizer([x := torch.zeros(8, 8)], stored.objective(torch.float32))
    optimizer.load_state_dict(state := torch.load("optimizer-3.pt", weights_only=True))
    assert len(optimizer.history) == 4 and torch.equal(x, state["run"]["x"][0])
    assert optimizer.step() < optimizer.history.objective[3]


def test_a_plan_of_format_4_and_its_passes_of_format_2_are_resumed():
    shutil.unpack_archive(Path(__file__).with_name("744b82a") / "cone-between-iterations.zip")
    shutil.rmtree("out")
    shutil.unpack_archive("plan-4-passes-2.zip")
    volume, _ = run(*stored.CONE, "--resume", "--set", "solver.max_iter=2")
    assert np.array_equal(volume, np.load("stopped.npy"))
    volume, report = run(*stored.CONE, "--resume")
    assert report["status"] == "converged"
    assert relative(volume, torch.from_numpy(np.load("finished.npy"))) < 5e-3


def test_a_plan_of_format_5_keeps_its_materials_and_its_blur(monkeypatch):
    shutil.unpack_archive("plan-5.zip")
    monkeypatch.delattr(materials, "fit")  # The plan has what it found.
    image, report = run(
        "reconstruct", "metal.h5", "--axis=19.5", "--materials=2", "--blur=1", "--resume"
    )
    assert len(report["materials"]) == 2
    assert relative(image, torch.from_numpy(np.load("finished.npy"))) < 0.01


def test_a_plan_of_format_7_has_the_recorded_shifts():
    assert Plan.load(Path("plan-7.json")).findings["RecordedShifts"] == {"factor": 1}
    assert Plan.load(Path("plan-6.json")).findings["RecordedShifts"] is None


def test_a_series_of_plan_8_keeps_its_piece_of_format_4():
    shutil.unpack_archive("plan-8-slab-4.zip")
    kept = archive.load("out/checkpoint/tile-0.npz", "slab", 4)
    flags = "--frames=2", "--axis=7.5", "--preset=fbp", "--uncertainty", "--set=image.slab=1"
    x, _ = run("reconstruct", "series.h5", *flags, "--resume")
    assert x.shape == (2, 2, 16, 16) and torch.equal(x[:, :1], kept["x"])
    assert np.array_equal(np.load("out/noise.npy")[:, :1], kept["noise"])


def test_choices_of_format_1_are_taken_over():
    shutil.unpack_archive("plan-8-slab-4.zip")
    Path("earlier").mkdir()
    earlier = json.loads(Path(shutil.copy("choices-1.json", "earlier/report.json")).read_bytes())
    x, report = run("reconstruct", "series.h5", "--axis=7.5", "--like=earlier", output="later")
    assert report["weight"] == earlier["weight"] and x.shape == (2, 8, 8)


def test_an_export_of_format_1_is_a_result():
    shutil.unpack_archive("export-1.zip")
    volume = open_result("export")[0]
    assert np.array_equal(volume.whole().ravel(), [10.5, 12.5, 18.5, 20.5])
    assert np.allclose(volume.affine(), [[1, 0, 0, -0.5], [0, -1, 0, 0.5], [0, 0, 1, 0]])


def test_a_plan_of_format_6_keeps_its_slabs_apart():
    shutil.copy(Path(__file__).with_name("ce1cd30") / "scan.h5", ".")
    Path("out/checkpoint").mkdir(parents=True)
    plan = Plan.load(Path(shutil.copy("plan-6.json", "out/checkpoint/plan.json")))
    assert all(slab.solved == slab.kept for slab in plan.slabs())
    assert plan.findings["Exterior"]["continued"]
    command = *stored.SLABS, "--preset", "fbp"
    assert relative(run(*command, "--resume")[0], run(*command, output="afresh")[0]) < 1e-4
