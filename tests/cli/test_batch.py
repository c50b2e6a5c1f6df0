"""Many scans in one command, and the parts of a tall sample."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.ndimage
import torch
import vendors
from commands import refusal
from scans import write_scan

import torchqmm as tq
from torchqmm.cli import batch, tasks, worker
from torchqmm.cli.main import main
from torchqmm.ct.joining import join
from torchqmm.io.volumes.stored import open_result

QUICK = ["--no-check", "--no-align", "--keep-rings", "--preset", "fbp", "--materials", "off"]


def scans(count):
    Path("scans").mkdir()
    for k in range(count):
        write_scan()
        Path("scan.h5").rename(f"scans/s{k}.h5")
    Path("scans/s1.h5").write_bytes(Path("scans/s1.h5").read_bytes()[:999])


def written():
    return {path.parent.name: path.stat().st_mtime_ns for path in Path("out").glob("*/report.json")}


def wait_for(path, process):
    while not Path(path).exists():
        assert process.poll() is None
        time.sleep(0.005)


@pytest.fixture
def _in_this_process(monkeypatch):
    """Starting a worker takes seconds, which one test spends."""

    def run(self, name, arguments):
        (arguments,) = worker._commands([json.dumps(arguments, default=str)])
        try:
            with tasks.performing(arguments):
                return worker.Answer(tasks.run(arguments))
        except (ValueError, OSError) as error:
            return worker.Answer(2, str(error))

    monkeypatch.setattr(batch.Worker, "run", run)


@pytest.mark.parametrize(
    ("count", "victim"), [(3, "worker"), pytest.param(10, "batch", marks=pytest.mark.slow)]
)
def test_a_broken_scan_and_a_kill_cost_one_result_and_one_message(count, victim):
    scans(count)
    command = [sys.executable, "-m", "torchqmm", "reconstruct", "scans", "--output", "out", *QUICK]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as first:
        wait_for("out/s2/.torchqmm.json", first)
        (child,) = psutil.Process(first.pid).children()
        before = written()
        os.kill(child.pid if victim == "worker" else first.pid, signal.SIGKILL)
        said = first.stderr.read()  # It ends only when the worker has ended too.
    if victim == "batch":
        said = (first := subprocess.run(command, capture_output=True, text=True)).stderr
    (error,) = (line for line in said.splitlines() if "error" in line)
    assert first.returncode == 2 and "s1: cannot read" in error and "truncated" in error
    assert len(written()) == count - 1 and written()["s0"] == before["s0"]
    assert np.array_equal(np.load("out/s0/result.npy"), np.load("out/s2/result.npy"))
    page = Path("out/index.html").read_text()
    assert page.count("<img") == count - 1 and "Failed: cannot read" in page


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["--alike"]])
def test_ranks_share_the_scans(more):
    scans(5)
    launch = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 -m torchqmm"
    words = [sys.executable, *launch.split(), "reconstruct", "scans", "--output", "out", *QUICK]
    done = subprocess.run(
        [*words, *more],
        capture_output=True,
        text=True,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
    )
    assert "4 results of 5 scans" in done.stdout and done.stdout.count("/5]") == 3
    assert done.stderr.count("torchqmm: error") == 1 and len(written()) == 4


@pytest.mark.usefixtures("_in_this_process")
def test_what_is_done_is_skipped_and_what_is_mended_is_done(capsys):
    scans(3)
    command = ["reconstruct", *map(str, sorted(Path("scans").iterdir())), "--output", "out", *QUICK]
    assert main(command) == 2 and Path("out/s1.error.txt").exists()
    before = written()
    Path("scans/s1.h5").write_bytes(Path("scans/s0.h5").read_bytes())
    assert main(command) == 0 and not Path("out/s1.error.txt").exists()
    assert written().items() > before.items() and "3 results of 3" in capsys.readouterr().out
    before = written()
    assert main([*command, "--filter", "hann"]) == 2 and written() == before
    assert capsys.readouterr().err.count("already holds a result: pass --overwrite") == 3
    assert "--window" in refusal(capsys, *command, "--window", "0:1")


@pytest.mark.usefixtures("_in_this_process")
def test_a_batch_shares_the_choices_of_its_first_sound_scan(capsys):
    scans(3)
    write_scan(rows=1)
    Path("scan.h5").rename("scans/s0.h5")
    order = ["scans/s1.h5", "scans/s2.h5", "scans/s0.h5"]
    command = ["reconstruct", *order, "--output", "out", "--alike", *QUICK[:3], "--no-quality"]
    assert main(command) == 2
    before = written()
    Path("scans/s1.h5").write_bytes(Path("scans/s2.h5").read_bytes())
    Path("scans/s0.h5").touch()
    assert main(command) == 0 and written().items() > before.items()
    assert "s0.h5 is newer than its result" in capsys.readouterr().err
    reports = [json.loads(Path(f"out/s{k}/report.json").read_bytes()) for k in range(3)]
    assert reports[0]["weight"] == reports[1]["weight"] == reports[2]["weight"] > 0
    assert ["like =" in Path(f"out/s{k}/config.toml").read_text() for k in range(3)] == [1, 1, 0]
    assert "drop --alike" in refusal(capsys, *command, "--like", "out/s2")


@pytest.mark.usefixtures("_in_this_process")
@pytest.mark.parametrize("strength", ["--strength=2", "--set=strength=2"])
def test_scans_that_are_alike_get_the_strength_once(strength):
    for name in ("first.h5", "second.h5"):
        write_scan(rows=1)
        Path("scan.h5").rename(name)
    command = ["reconstruct", "first.h5", "second.h5", "--output", "out", "--alike", *QUICK]
    assert main([*command, "--no-quality", strength]) == 0
    for name in ("first", "second"):
        report = json.loads(Path(f"out/{name}/report.json").read_bytes())
        assert report["choices"]["options"]["strength"] == 2 and not report["warnings"]


@pytest.mark.usefixtures("_in_this_process")
def test_skyscans_parts_become_one_volume():
    random = np.random.default_rng(0)
    balls = np.c_[random.uniform(-2.2, 2.2, (40, 2)), random.uniform(-5, 5, 40), np.full(40, 0.6)]
    bench = vendors.Bench(near=80, far=240)
    where = {"Object to Source (mm)": 80, "Camera to Source (mm)": 240}
    for k, rise in enumerate((1.9, -1.9)):
        frames = bench.counts(-vendors.STEPS, rise, balls)
        vendors.skyscan(Path("scan"), f"bone~0{k}", frames, **where)
    command = [
        "reconstruct",
        "scan",
        "--output",
        "out",
        "--formats",
        "nrrd",
        "--axis",
        "17.5",
        *QUICK,
    ]
    assert main(command) == 0
    report = json.loads(Path("out/report.json").read_text())
    assert report["parts"]["bone~01"] == pytest.approx([3.8 / 0.8 * 3, 0, 0], abs=0.15)
    assert report["grid"]["shape"] == [40, 36, 36]
    made = Path("out/result.nrrd").stat().st_mtime_ns
    assert main(command) == 0 and Path("out/result.nrrd").stat().st_mtime_ns == made


def parts_of(whole, starts, height, noise=0.0):
    """Results that each hold a part of the volume, with faded ends and rings of their own."""
    random = np.random.default_rng(1)
    radii = np.hypot(*(np.indices(whole.shape[1:]) - 15.5)).astype(int)
    rings = noise * random.normal(size=(height, 30))[:, radii]
    for k, start in enumerate(starts):
        part = scipy.ndimage.shift(whole, np.negative(start), mode="nearest")[:height] + rings
        part[[0, -1]] *= 0.7
        Path(f"p{k}").mkdir()
        tq.ct.write_volume(f"p{k}/result.h5", part + random.normal(0, noise, part.shape))
        report = {"format_version": 1, "pixel_size": 1, "status": "converged", "warnings": []}
        Path(f"p{k}/report.json").write_text(json.dumps(report | {"iterations": 1, "seconds": 1}))
    return [Path(f"p{k}") for k in range(len(starts))]


def core(detail=1.0):
    grains = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(80, 32, 32)), 1.5)
    disc = scipy.ndimage.gaussian_filter(1.0 * (np.hypot(*(np.indices((32, 32)) - 15.5)) < 12), 1)
    return disc * (1 + 2 * detail * grains)


def test_parts_in_any_order_are_found_and_joined_without_a_seam():
    starts = [(0, 0, 0), (47.6, -1, 0), (23.3, 0.5, 1.4)]
    join(parts_of(whole := core(), starts, 32, 0.01), Path("out"), ["npy"])
    volume, report, _ = open_result("out")
    assert np.abs(np.subtract([*report["parts"].values()], starts)).max() < 0.12
    errors = (volume.whole() - torch.from_numpy(whole)).square().mean((1, 2)).sqrt()[2:-3]
    own = (open_result("p0")[0].whole() - torch.from_numpy(whole[:32]))[1:-1]
    assert errors.max() < 1.02 * own.square().mean((1, 2)).sqrt().max() and not report["warnings"]


@pytest.mark.parametrize(("detail", "start"), [(0, 20), (1, 40)])
@pytest.mark.filterwarnings("ignore:the grey values")
def test_an_overlap_that_the_parts_do_not_show_is_asked_for(detail, start):
    parts = parts_of(core(detail), [(0, 0, 0), (start, 0, 0)], 32, 0.01)
    with pytest.raises(ValueError, match="no clear overlap was found for p1"):
        join(parts, Path("out"))
    for overlap in (-1, 32):
        with pytest.raises(ValueError, match="from 0 to 31 slices"):
            join(parts, Path("out"), overlap=overlap)
    join(parts, Path("out"), overlap=12)
    assert np.load("out/result.npy").shape == (52, 32, 32)


def test_parts_of_another_grey_level_get_a_warning():
    whole = core()
    parts = parts_of(whole, [(0, 0, 0), (16, 0, 0)], 32)
    tq.ct.write_volume("p1/result.h5", 1.1 * whole[16:48])
    with pytest.warns(UserWarning, match=r"p1 differ by \+10%"):
        join(parts, Path("out"), ["npy"])
