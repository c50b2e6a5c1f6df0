"""Programs keep working, and stored data keeps opening. A folder holds what one release made."""

import copy
import json
import runpy
import shutil
from pathlib import Path

import h5py
import pytest
import torch
from commands import run
from compatibility import interface, stored
from helpers import relative

import torchqmm as tq

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path, monkeypatch):
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def stored_volume():
    with h5py.File("result.h5") as file:
        return torch.from_numpy(file["exchange/data"][()])


def test_every_name_argument_flag_and_key_is_still_there(release):
    released = json.loads(Path("interface.json").read_text())
    assert interface.breaks(released, interface.describe()) == []


@pytest.mark.parametrize(
    ("part", "name", "change", "complaint"),
    [
        ("names", "torchqmm.solve", lambda v: v.remove("bounds="), "lost bounds"),
        ("names", "torchqmm.fbp", lambda v: v.insert(1, "out="), "by position"),
        ("names", "torchqmm.ct.prepare", lambda v: v.append("flats"), "now requires flats"),
        ("names", "torchqmm.Result.seconds", None, "is gone"),
        ("flags", "reconstruct --axis", None, "is gone"),
        ("keys", "CTConfig image slab", None, "is gone"),
        ("keys", "CTConfig preset", lambda v: v["choices"].remove("sharp"), "no longer takes"),
    ],
)
def test_a_break_would_be_noticed(part, name, change, complaint):
    released = interface.describe()
    current = copy.deepcopy(released)
    current[part].pop(name) if change is None else change(current[part][name])
    (found,) = interface.breaks(released, current)
    assert found.startswith(name) and complaint in found


def test_its_program_runs(release):
    assert runpy.run_path("program.py")["best"].converged


@pytest.mark.parametrize("name", stored.RUNS)
def test_its_checkpoint_is_continued_to_the_minimum(release, name):
    dtype, options = stored.RUNS[name]
    f, path = stored.objective(dtype), f"{name}.npz"
    assert tq.solve(f, max_iter=0, checkpoint=path, **options).iterations == 8
    resumed = tq.solve(f, checkpoint=path, **options)
    assert resumed.converged and relative(resumed.x, tq.solve(f, **options).x) < 1e-3


def test_its_optimizer_state_is_continued_to_the_minimum(release):
    f, x = stored.objective(torch.float32), torch.zeros(8, 8)
    optimizer = tq.QMMOptimizer([x], f, memory=1)
    optimizer.load_state_dict(torch.load("optimizer.pt", weights_only=True))
    assert len(optimizer.history) == 4 and x.any()
    while not optimizer.converged:
        optimizer.step()
    assert relative(x, tq.solve(f).x) < 1e-3


def test_its_layer_loads(release):
    layer, data = stored.layer(), stored.objective(torch.float32).terms[0].data
    layer.load_state_dict(torch.load("layer.pt", weights_only=True))
    assert torch.equal(layer(data), stored.layer(0.25)(data))


def test_its_transform_loads(release):
    expected = torch.arange(16.0).view(4, 4) / 16
    assert torch.equal(tq.restoration.load_transform("transform.npz"), expected)


def test_its_config_gives_its_result_in_the_same_files(release):
    volume, report = run("run", "config.toml")
    assert relative(volume, stored_volume()) < 0.02
    assert report.keys() >= json.loads(Path("report.json").read_text()).keys()
    with h5py.File("result.h5") as old, h5py.File("out/result.h5") as new:
        for name in ("/", "exchange/data"):
            assert dict(old[name].attrs).items() <= dict(new[name].attrs).items()


@pytest.mark.parametrize(
    ("folder", "command"), [("unfinished", stored.ONE_BLOCK), ("slabs", stored.SLABS)]
)
def test_its_unfinished_command_is_resumed(release, folder, command):
    shutil.copytree(folder, "out/checkpoint")
    volume, report = run(*command, "--resume")
    assert report["status"] == "converged" and not Path("out/checkpoint").exists()
    assert relative(volume, run(*command, output="afresh")[0]) < 2e-3
