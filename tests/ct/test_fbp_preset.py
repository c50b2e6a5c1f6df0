"""`--preset fbp`: the same way to the same files, with no solve."""

import math
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from commands import refusal, run
from helpers import relative, turn
from scans import AXIS, write_scan
from skimage.transform import iradon

import torchqmm as tq
from scripts.benchmarks.measuring import TWO_RANKS
from scripts.benchmarks.simulation import Simulated
from torchqmm.cli.main import main
from torchqmm.ct import channel, choosing
from torchqmm.storage import products, vectors

CONE = Simulated(32, 28, 36, cone=True)
FLAGS = [f"--{key.replace('_', '-')}={value}" for key, value in CONE.distances.items()]
QUICK = {"preset": "fbp", "check": False, "align": False}
FBP = "--preset", "fbp", "--no-check", "--no-align"


@pytest.fixture(autouse=True)
def _nothing_is_solved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(channel, "solve_block", None)
    monkeypatch.setattr(choosing, "choose_strength", None)


def cylinder(radius, bins=65, views=90):
    """The line integrals of a cylinder on the axis, whose attenuation is 0.01."""
    chords = 2 * (radius**2 - (torch.arange(bins) - bins // 2) ** 2).clamp(min=0).sqrt()
    return tq.ct.Scan(0.01 * chords.expand(views, -1), turn(views, math.pi), axis=bins // 2)


@pytest.mark.parametrize("window", ["ramp", "hamming"])
@pytest.mark.parametrize("model", ["line", "fourier"])
def test_padding_is_that_of_scikit_image_on_padded_views(window, model):
    scan = cylinder(70)
    views = scan.projections + 0.3 * scan.angles.float().cos()[:, None] * torch.linspace(-1, 1, 65)
    padded = np.pad(views.numpy(), [(0, 0), (33, 33)], "edge").T
    expected = iradon(padded, scan.angles.rad2deg().numpy(), 65, window, circle=False)
    A = tq.Projector(tq.ParallelBeam(scan.angles, 65), (65, 65), model=model)
    inside = (slice(12, -12),) * 2
    found = tq.fbp(A, views, window, pad=True)
    assert relative(found[inside], torch.from_numpy(expected)[inside].float()) < 0.01


@pytest.mark.parametrize("zoom", [0.8, 2, 4])
def test_a_cylinder_comes_out_level_however_wide(zoom):
    options = {"kind": "integrals", "air_bins": 0, "rings": False, **QUICK}
    result = tq.ct.reconstruct(cylinder(32 * zoom), **options)
    profile = result.x[32, 32 : 32 + (24 if zoom < 1 else 29)]
    assert profile.min() > 0.85 * profile.max() and result.converged and not result.iterations
    assert any("level is uncertain" in note for note in result.notes) == (zoom > 1)
    assert zoom > 1 or profile.mean() == pytest.approx(0.01, rel=0.01)


def test_the_command_writes_the_same_files_and_its_config_repeats_it(capsys):
    write_scan(rows=1)
    smooth, report = run("reconstruct", "scan.h5", *FBP, "--filter", "hann", "--strength", 2)
    assert "FBP makes no use of --strength" in report["notes"] and not report["warnings"]
    assert {"result.tif", "result.h5", "report.html", "preview.png"} < {*os.listdir("out")}
    assert torch.equal(run("run", "out/config.toml", output="again")[0], smooth)
    prepared = tq.ct.prepare(tq.ct.read_scan("scan.h5"), check=False, align=False)
    assert relative(smooth, tq.fbp(prepared.operator, prepared.sinogram, "hann")) < 0.02
    assert relative(tq.ct.reconstruct(prepared, preset="fbp").x, prepared.fbp()) < 0.02
    assert main(["reconstruct", "scan.h5", *FBP, "--dry-run"]) == 0
    assert "for FBP on" in capsys.readouterr().out


def test_slabs_and_regions_of_a_stack_are_parts_of_the_whole_and_resume(monkeypatch):
    write_scan(rows=12)
    options = {"axis": AXIS, "rings": False, **QUICK}
    whole, region = tq.ct.reconstruct("scan.h5", **options).x, np.s_[1:11, 20:40, 8:30]
    assert relative(tq.ct.reconstruct("scan.h5", region=region, **options).x, whole[region]) < 1e-3
    backproject, done = channel.backproject_block, []

    def interrupted(block, slab, *more):
        done.append(slab.kept.start)
        if len(done) == 2:
            raise KeyboardInterrupt
        return backproject(block, slab, *more)

    monkeypatch.setattr(channel, "backproject_block", interrupted)
    options |= {"slab": 4, "region": region}
    with pytest.raises(KeyboardInterrupt):
        tq.ct.reconstruct("scan.h5", "out", **options)
    with pytest.raises(ValueError, match="different problem"):
        tq.ct.reconstruct("scan.h5", "out", resume=True, filter="hann", **options)
    found = tq.ct.reconstruct("scan.h5", "out", resume=True, **options)
    assert done == [0, 4, 4, 8] and relative(found.x, whole[region]) < 1e-3


def test_a_cone_is_the_same_in_every_storage_and_region(monkeypatch):
    CONE.write(Path("cone.h5"))
    monkeypatch.setattr(vectors, "_THICKEST", 8)
    monkeypatch.setattr(products, "_THICKEST", 8)
    options = {"rings": False, **QUICK, **CONE.distances}
    whole, region = tq.ct.reconstruct("cone.h5", **options).x, np.s_[3:14, 4:20, 9:15]
    assert CONE.psnr(whole) > 18
    for storage, part in [("host", None), ("disk", region), ("device", region)]:
        found = tq.ct.reconstruct("cone.h5", storage, storage=storage, region=part, **options)
        assert relative(found.x, whole[part or ...]) < 1e-3


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.parametrize("scan", [["cone.h5", *FLAGS], ["scan.h5", "--set", "image.slab=3"]])
def test_two_ranks_give_the_image_of_one(scan):
    CONE.write(Path("cone.h5"))
    write_scan(rows=9)
    command = ["reconstruct", *scan, *FBP]
    launch = [sys.executable, *TWO_RANKS, "-m", "torchqmm", *command, "--output", "two"]
    subprocess.run(launch, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, timeout=300, check=True)
    assert relative(torch.from_numpy(np.load("two/result.npy")), run(*command)[0]) < 1e-3


def test_what_has_no_fbp_is_refused_at_once(capsys):
    CONE.write(Path("cone.h5"))
    for more in ([], ["--dry-run"]):
        said = refusal(capsys, "reconstruct", "cone.h5", *FLAGS, *FBP, "--pitch", 9, *more)
        assert "helix" in said and "drop --preset fbp" in said
    assert "is for --preset fbp" in refusal(capsys, "reconstruct", "cone.h5", "--filter", "hann")
    assert "hamming" in refusal(capsys, "reconstruct", "cone.h5", *FBP, "--filter", "sharp")
    matrix = tq.Projector(tq.ParallelBeam(turn(4, math.pi), 6), (4, 4)).to_scipy()
    with pytest.raises(ValueError, match="brings a matrix"):
        tq.ct.reconstruct(tq.ct.Scan(torch.ones(4, 6), matrix=matrix), preset="fbp")


def test_channels_are_backprojected_in_turn():
    views = cylinder(20, 49, 40).projections[:, None].expand(-1, 2, -1).numpy()
    with h5py.File("scan.nxs", "w") as file:
        file["entry1/tomo_entry/data/rotation_angle"] = np.arange(40) * 4.5
        data = file.create_dataset("entry1/tomo_entry/data/data", data=[views, 3 * views])
        labels = ("channel", "angle", "vertical", "horizontal")
        data.attrs.update({f"dim{k}": label for k, label in enumerate(labels)})
        data.attrs["data_type"] = "AcquisitionData"
    x = tq.ct.reconstruct("scan.nxs", "out", axis=24, rings=False, **QUICK).x
    assert x.shape == (2, 2, 49, 49)
    assert x[..., 20:29, 20:29].mean((1, 2, 3)).tolist() == pytest.approx([0.01, 0.03], rel=0.01)
