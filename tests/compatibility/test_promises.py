"""Programs keep working, and stored data keeps opening. A folder holds what one release made."""

import copy
import json
import runpy
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from commands import run
from compatibility import interface, stored
from helpers import never_rises, random_prior, relative

import torchqmm as tq

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/interface.json"))


@pytest.fixture(params=RELEASES)
def release(request, tmp_path, monkeypatch):
    """Work in a copy of a release's folder."""
    shutil.copytree(HERE / request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def only_of(name):
    """For a kind of file that the other releases did not write."""
    return pytest.mark.parametrize("release", [name], indirect=True)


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


@only_of("744b82a")
@pytest.mark.parametrize(
    ("name", "iterations", "bounds"), [("full-memory", 14, None), ("low-memory", 8, (0, None))]
)
def test_its_checkpoint_of_the_default_method_is_continued(release, name, iterations, bounds):
    f, options = stored.objective(torch.float32), {"bounds": bounds, "checkpoint": f"{name}.npz"}
    assert tq.solve(f, max_iter=0, **options).iterations == iterations
    resumed = tq.solve(f, **options)
    assert resumed.converged and relative(resumed.x, tq.solve(f, bounds=bounds).x) < 1e-3
    assert never_rises(resumed.history.objective[iterations:], 1e-6)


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


@only_of("744b82a")
def test_its_prior_loads(release):
    prior, expected = tq.Prior.load("prior.npz"), random_prior(4)
    assert torch.equal(prior.filters, expected.filters)
    assert torch.equal(prior.log_gains, expected.log_gains)


@only_of("744b82a")
def test_its_tiles_are_taken_up(release):
    def denoised(**options):
        return tq.restoration.denoise(stored.picture(), prior="learnt", **options)

    expected, finished = denoised(), denoised(checkpoint="finished-tile", max_iter=0)
    assert finished.converged and relative(finished.x, expected.x) < 1e-3
    assert denoised(checkpoint="unfinished-tile", max_iter=0).iterations == 2
    assert relative(denoised(checkpoint="unfinished-tile").x, expected.x) < 1e-3


def test_its_config_gives_its_result_in_the_same_files(release):
    volume, report = run("run", "config.toml")
    assert relative(volume, stored_volume()) < 0.02
    assert report.keys() >= json.loads(Path("report.json").read_text()).keys()
    with h5py.File("result.h5") as old, h5py.File("out/result.h5") as new:
        for name in ("/", "exchange/data"):
            assert dict(old[name].attrs).items() <= dict(new[name].attrs).items()
    if Path("result.tif").exists():
        with tifffile.TiffFile("result.tif") as old, tifffile.TiffFile("out/result.tif") as new:
            assert old.imagej_metadata.keys() <= new.imagej_metadata.keys()
            assert relative(torch.from_numpy(new.asarray()), torch.from_numpy(old.asarray())) < 0.02
    if Path("result.zarr.zip").exists():
        shutil.unpack_archive("result.zarr.zip", "result.zarr")
        for name in (".zattrs", "0/.zarray"):
            old, new = (
                json.loads(Path(top, "result.zarr", name).read_text()) for top in (".", "out")
            )
            assert old.items() <= new.items()


def keep_only_its_plan():
    """Set up a run in `afresh` that has done no work, but has made the release's choices."""
    Path("afresh/checkpoint").mkdir(parents=True)
    if Path("out/checkpoint/plan.json").exists():
        shutil.copy("out/checkpoint/plan.json", "afresh/checkpoint")


@pytest.mark.parametrize(
    ("folder", "command"), [("unfinished", stored.ONE_BLOCK), ("slabs", stored.SLABS)]
)
def test_its_unfinished_command_is_resumed(release, folder, command):
    if Path(folder).is_dir():
        shutil.copytree(folder, "out/checkpoint")
    else:
        shutil.unpack_archive(f"{folder}.zip", "out/checkpoint")
    keep_only_its_plan()
    volume, report = run(*command, "--resume")
    assert report["status"] == "converged" and not Path("out/checkpoint").exists()
    assert relative(volume, run(*command, "--resume", output="afresh")[0]) < 2e-3


def resumed_cone(name, command):
    """Finish a run that was killed after its second iteration, which it must not have lost."""
    shutil.unpack_archive(f"cone-{name}.zip")
    keep_only_its_plan()
    volume, report = run(*command, "--resume", "--set", "solver.max_iter=2")
    assert report["iterations"] == 2 and np.array_equal(volume, np.load("stopped.npy"))
    volume, report = run(*command, "--resume")
    assert report["status"] == "converged" and not Path("out/checkpoint").exists()
    return volume


def distance_from_its_end(volume):
    return relative(volume, torch.from_numpy(np.load("finished.npy")))


@only_of("744b82a")
@pytest.mark.parametrize("name", ["in-memory", "between-iterations", "within-a-pass", "region"])
def test_its_unfinished_cone_ends_as_it_would_have(release, name):
    command = stored.REGION if name == "region" else stored.CONE
    assert distance_from_its_end(resumed_cone(name, command)) < 5e-3


@only_of("744b82a")
def test_its_cone_that_was_killed_while_being_corrected_ends_as_it_would_have(release):
    shutil.unpack_archive("cone-within-its-correction.zip")
    volume, report = run(*stored.CONE, "--resume")
    assert report["status"] == "converged" and distance_from_its_end(volume) < 5e-3


@only_of("744b82a")
def test_its_unfinished_cone_of_few_photons_ends_at_a_minimum(release):
    """On disk it fitted least squares, and now it goes on with the Poisson likelihood."""
    volume = resumed_cone("of-few-photons", stored.CONE)
    assert relative(volume, run(*stored.CONE, "--resume", output="afresh")[0]) < 5e-3
