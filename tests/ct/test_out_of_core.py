"""Scans that do not fit the memory, from the file on, against the same runs in memory."""

import errno
import json
import math
import os
import random
import subprocess
import sys
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from commands import refusal, run
from helpers import F64, chords, ellipsoid, never_rises, relative, slow, turn
from scans import AXIS, write_scan

import torchqmm as tq
from scripts.benchmarks.measuring import TWO_RANKS
from scripts.benchmarks.simulation import Simulated
from torchqmm.cli.main import main
from torchqmm.ct import blocks, corrected
from torchqmm.io.scans import hdf5
from torchqmm.kernels.runtime import memory
from torchqmm.spans import as_slice, cut
from torchqmm.storage.disk import Disk
from torchqmm.tomography.scan_geometry import ScanGeometry
from torchqmm.tomography.windows import Windows

CONE = Simulated(32, 28, 36, cone=True)
FLAGS = [f"--{key.replace('_', '-')}={value}" for key, value in CONE.distances.items()]
QUICK = {"check": False, "align": False, **CONE.distances}
CHOSEN = tq.ct.Strength(0.1, 0.02, 30.0)  # For tests in which the image plays no part.
ROOM = 1.5e6  # For blocks of about twelve slices.


@pytest.fixture(autouse=True)
def _a_cone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CONE.write(Path("cone.h5"))


@pytest.fixture
def run_short(monkeypatch):
    """From then on no cone fits the memory, and a pass has so much room."""

    def shorten(room=ROOM):
        monkeypatch.setattr(blocks, "_CODE", math.inf)
        monkeypatch.setattr(corrected, "_BAND", 500_000)
        monkeypatch.setattr(Disk, "room", lambda self: room)

    return shorten


@pytest.mark.parametrize("model", ["line", "linear", "separable"])
@pytest.mark.parametrize(
    ("more", "axis"),
    [({"tilt": 0.05}, 1), ({"row_offset": 6}, 1), ({"pitch": -9}, 0), ({"laminography": 0.4}, 1)],
)
def test_the_windows_make_up_the_matrix(model, more, axis):
    angles = turn(15, 6 * math.pi if "pitch" in more else 2 * math.pi).numpy()
    geometry = ScanGeometry(angles, 14, 6.2, 1.5, 1.4, 30, 45, **more)
    A = tq.Projector(geometry.beam(30 if axis else 7), (26, 10, 11), (0.9, 1.0, 1.1), model)
    x = torch.rand(A.in_shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    windows, y = Windows(A), A(x)
    assert windows.axis == axis
    forward, back = torch.zeros_like(y), torch.zeros_like(x)
    for slices in cut(range(26), 7):
        for lines in cut(windows.lines_of(slices), 4):
            part, place = windows.window(slices, lines), (slice(None),) * axis + (as_slice(lines),)
            assert set(slices) & set(windows.slices_of(lines))
            forward[place] += part(x[as_slice(slices)])
            back[as_slice(slices)] += part.adjoint(y[place])
    torch.testing.assert_close(forward, y)
    torch.testing.assert_close(back, A.adjoint(y))


def framelet(shape):
    return tq.Term(tq.Framelet(shape, 1), None, tq.potentials.SmoothedIdentity(1e-3), 0.02)


@pytest.mark.parametrize(
    ("options", "room"),
    [
        ({}, ROOM),
        slow({"preset": "robust", "tilt": 0.02, "support": torch.ones(32, 32).tril(20)}, ROOM),
        slow({"preset": "sharp", "max_iter": 7, "exterior": False}, ROOM),
        slow({"regularizer": framelet, "max_iter": 4, "bounds": None, "dtype": F64}, 3e7),
        slow({"curved": True, "delta_beta": 1e4, "energy": 1, "unit": "mm", "max_iter": 3}, ROOM),
    ],
)
def test_the_iterates_are_those_in_memory(run_short, options, room):
    expected = tq.ct.reconstruct("cone.h5", **QUICK, **options)
    run_short(room)
    got = tq.ct.reconstruct("cone.h5", **QUICK, **options)
    assert "on disk" in got.notes[-1] and got.notes[:-2] == expected.notes[:-1]
    assert (got.status, got.iterations) == (expected.status, expected.iterations)
    assert relative(got.history.objective[1:], expected.history.objective[1:]) < 1e-3
    assert (got.x - expected.x).abs().max() < 5e-3 * expected.x.max()
    assert never_rises(got.history.objective[got.history.continuation :], 1e-6)


def test_a_helix_from_exact_chords(run_short):
    geometry = tq.ConeBeam(turn(120, 6 * math.pi), (12, 28), 1.5, 60, 90, 1.2, pitch=8)
    source, shapes = (
        geometry.view_vectors()[:, None, None, 0],
        [((0, 0, 0), (9, 8, 14)), ((3, 2, 4), (3, 3, 3))],
    )
    integrals = sum(0.04 * chords(source, geometry.ray_directions(), *each) for each in shapes)
    np.save("helix.npy", np.random.default_rng(0).poisson(2e4 * np.exp(-integrals.numpy())))
    command = ["reconstruct", "helix.npy", "--angles", "0:1080", "--pitch", 8, "--bin-size", 1.5]
    command += ["--source-origin", 60, "--source-detector", 90]
    expected, report = run(*command)
    truth = sum(0.04 * ellipsoid(expected.shape, 1.0, *each) for each in shapes)
    assert expected.shape == (36, 28, 28) and relative(expected, truth) < 0.12
    assert report["axis"] == pytest.approx(12.7, abs=0.15) and not report["warnings"]
    run_short()
    assert relative(run(*command, output="split")[0], expected) < 2e-3


def test_a_run_that_is_cut_off_anywhere_does_no_block_twice(run_short, monkeypatch, capsys):
    run_short()
    command = ["reconstruct", "cone.h5", *FLAGS, "--no-check", "--no-align"]
    command += ["--set", "solver.max_iter=7"]
    expected, chance, keep, done = (
        run(*command, output="whole")[0],
        random.Random(0),
        Disk._write,
        [],
    )

    def until_the_disk_is_full(self, name, span, *arguments):
        if self.folder.name == "passes" and chance.random() < 0.12:
            keep(self, name, span, *arguments)
            self._file(name, span, "json").unlink()
            raise OSError(errno.ENOSPC, "No space left on device")
        keep(self, name, span, *arguments)
        done.extend((name, layer) for layer in span if self.folder.name == "passes")

    monkeypatch.setattr(Disk, "_write", until_the_disk_is_full)
    stops = 0
    while main([*command, "--output", "out", "--resume"]) == 2:
        assert "is full: free some, and --resume goes on" in capsys.readouterr().err
        run_short(chance.uniform(1, 2) * ROOM)
        stops += 1
    assert stops > 5 and max(Counter(done).values()) == 1
    assert relative(torch.from_numpy(np.load("out/result.npy")), expected) < 1e-4
    monkeypatch.setattr(Disk, "_write", keep)
    assert "different problem" in refusal(capsys, *command, "--resume", "--strength", 2)
    assert run(*command[:-2], "--resume")[1]["status"] == "converged"
    assert not Path("out/checkpoint").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.parametrize("scan", [["cone.h5", *FLAGS], slow(["scan.h5", "--set", "image.slab=3"])])
def test_two_ranks_go_on_from_one_and_give_its_image(scan):
    write_scan(rows=9)
    command = ["reconstruct", *scan, "--no-check", "--no-align"]
    command += ["--set", "solver.max_iter=3"] * (scan[0] == "cone.h5")
    expected = run(*command, output="alone")[0]
    if scan[0] == "scan.h5":
        run(*command, "--set", "solver.max_iter=3")
    launch = [sys.executable, *TWO_RANKS]
    said = subprocess.run(
        [*launch, "-m", "torchqmm", *command, "--output", "out", "--resume"],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert said.returncode == 0 and said.stdout.count("wrote") == 1, said.stderr
    assert ("on disk" in said.stdout) == (scan[0] == "cone.h5")
    assert relative(torch.from_numpy(np.load("out/result.npy")), expected) < 1e-3


def test_a_file_that_is_compressed_by_view_is_unpacked_once(run_short, monkeypatch):
    with h5py.File("cone.h5", "a") as file:
        counts = file["exchange"].pop("data")[()]
        file.create_dataset("exchange/data", data=counts, chunks=(1, 28, 32), compression="gzip")
    unpacked, read_frames = Counter(), hdf5.read_frames

    def counting(path, file, name, *more):
        frames = read_frames(path, file, name, *more)

        def load(chosen, *window):
            unpacked.update(chosen.tolist() if name.endswith("/data") else ())
            return frames.load(chosen, *window)

        return frames._replace(load=load)

    monkeypatch.setattr(hdf5, "read_frames", counting)
    for options in ({"slab": 14}, QUICK):
        unpacked.clear()
        tq.ct.reconstruct("cone.h5", **options, chosen=CHOSEN, max_iter=1, transpose=False)
        assert len(unpacked) == 36 and unpacked.total() < 1.1 * 36
        run_short()


@pytest.mark.parametrize("cone", [False, slow(True)])
def test_a_region_is_that_part_of_the_whole(cone):
    (scan := Simulated(80, 40 if cone else 6, 120, cone=cone)).write(Path("s.h5"))
    options = {"check": False, "align": False, **scan.distances}
    region = slice(2, 5), slice(24, 44), slice(40, 56)
    whole = tq.ct.reconstruct("s.h5", **options)
    part = tq.ct.reconstruct("s.h5", "out", region=region, formats=["zarr"], **options)
    assert relative(part.x, whole.x[region]) < 0.02 and not part.warnings
    (described,) = json.loads(Path("out/result.zarr/.zattrs").read_text())["multiscales"]
    assert described["datasets"][0]["coordinateTransformations"][1]["translation"] == [2, 24, 40]


def test_a_region_that_fits_is_taken_off_the_disk_and_can_be_resumed(monkeypatch):
    options = QUICK | {"region": (slice(2, 5), slice(4, 9), slice(20, 30)), "chosen": CHOSEN}
    expected = tq.ct.reconstruct("cone.h5", **options, max_iter=4)
    monkeypatch.setattr(blocks.Sizes, "in_memory", lambda *_, **__: math.inf)
    tq.ct.reconstruct("cone.h5", "out", **options, max_iter=2)
    plan = json.loads(Path("out/checkpoint/plan.json").read_text())
    assert plan["storage"] == "disk" and plan["region_fits"]
    got = tq.ct.reconstruct("cone.h5", "out", **options, max_iter=4, resume=True)
    assert got.iterations == 4 and "on disk" not in got.notes[-1]
    assert relative(got.x, expected.x) < 1e-3


def test_a_stack_is_cut_thinner_to_fit_and_ends_the_same(monkeypatch):
    write_scan(rows=40)
    expected = tq.ct.reconstruct("scan.h5", axis=AXIS)
    monkeypatch.setattr(blocks, "_SMALL", 0)
    monkeypatch.setattr(blocks, "_CODE", 0)
    monkeypatch.setattr(memory, "room", lambda device="cpu": 1e7)
    got = tq.ct.reconstruct("scan.h5", axis=AXIS)
    assert "in slabs of" in got.notes[-1] and relative(got.x, expected.x) < 0.01


def test_a_dry_run_reads_and_writes_nothing(capsys):
    with h5py.File("huge.h5", "w") as file:  # A sparse file of 13 GB.
        file.create_dataset("exchange/data", (1500, 2048, 2048), "u2", fill_time="never")[
            -1, -1
        ] = 1
        file["exchange/theta"] = np.arange(1500) * 0.24
    command = ["reconstruct", "huge.h5", "--bin-size=1.5", "--source-origin=8e3", "--no-transpose"]
    main([*command, "--source-detector=12e3", "--dry-run", "--memory", "16GB", "--output", "out"])
    said = "".join(capsys.readouterr())
    assert "2048 × 2048 × 2048, 34.4 GB, as zarr" in said and "plan: on disk" in said
    assert "of 16.0 GB allowed" in said and not Path("out").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--memory", "8"], "give its unit"),
        (["--memory", "lots"], "such as 8GB"),
        (["--memory", "50MB"], r"allow at least"),
        (["--formats", "png"], "'zarr'"),
        (["--region", "1:2"], "slices, rows and columns"),
        (["--region", "0:4,30:40,:", "--no-check", "--no-align"], "from 0:32, not 30:40"),
        (["--pitch", "1e6"], "--pitch"),
        (["--row-offset", "1e7"], "check --row-offset"),
        (["--source-origin", "1e-9"], "check --source-origin"),
        (["--pixel-size", "1e9"], "check --pixel-size"),
        (["--pixel-size", "1e-9"], "check --pixel-size"),
    ],
)
def test_what_cannot_be_is_refused(capsys, flags, message):
    assert message in refusal(capsys, "reconstruct", "cone.h5", *FLAGS, "--quiet", *flags)


def test_a_disk_that_is_too_small_is_refused_at_once(capsys, monkeypatch):
    monkeypatch.setattr("torchqmm.io.reports.job.Job.free_disk", lambda self: 1e5)
    assert "fewer --formats" in refusal(capsys, "reconstruct", "cone.h5", *FLAGS)
    assert not Path("out").exists()
