import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import run
from helpers import relative
from scans import AXIS, BINS, write_scan

import torchqmm as tq
from torchqmm.cli.main import main
from torchqmm.ct import channel, choosing
from torchqmm.kernels.projection.tiles import TiledProjector
from torchqmm.tomography import preparation
from torchqmm.tomography.step import Step

GIVEN = {"axis": AXIS, "rings": False}


@pytest.fixture(autouse=True)
def _a_stack(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_scan(rows=9)


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or original(*a, **k))
    return calls


def test_python_and_the_command_write_the_same():
    result = tq.ct.reconstruct("scan.h5", "python", slab=4, views=slice(0, None, 2), binning=2)
    flags = ["--set", "image.slab=4", "--views", "::2", "--binning", 2]
    volume, report = run("reconstruct", "scan.h5", *flags)
    assert torch.equal(result.x, volume) and np.array_equal(np.load("python/result.npy"), volume)
    assert result.axis == report["axis"] == pytest.approx(AXIS, abs=0.3)
    names = [{path.name for path in Path(folder).iterdir()} for folder in ("python", "out")]
    assert names[0] == names[1] - {"config.toml"}


def test_a_path_a_file_a_scan_and_a_prepared_one_give_one_image():
    expected = tq.ct.reconstruct("scan.h5", slices=slice(2, 5), **GIVEN).x
    file = tq.ct.ScanFile("scan.h5", axis=AXIS)
    for scan in (file, file.read()):
        assert torch.equal(tq.ct.reconstruct(scan, slices=slice(2, 5), rings=False).x, expected)
    prepared = tq.ct.prepare(file.read(slice(2, 5)), rings=False)
    assert torch.equal(tq.ct.reconstruct(prepared).x, expected) and "weight" in prepared.notes[-1]


def test_slabs_share_one_matrix_and_one_choice_and_take_their_part_of_a_support(monkeypatch):
    support = torch.ones(9, BINS, BINS, dtype=torch.bool)
    support[5, :32] = False
    built, chosen = (
        counted(monkeypatch, TiledProjector, "_store"),
        counted(monkeypatch, choosing, "choose_strength"),
    )
    in_slabs = tq.ct.reconstruct("scan.h5", slab=3, support=support, axis=AXIS + 1e-3, rings=False)
    assert len(built) == len(chosen) == 1 and "slabs of 3" in in_slabs.notes[-1]
    assert relative(in_slabs.x, tq.ct.reconstruct("scan.h5", support=support, **GIVEN).x) < 0.01


def test_a_resumed_run_keeps_its_plan_and_its_finished_slabs(monkeypatch):
    solves = counted(monkeypatch, channel, "solve_block")
    halted = tq.ct.reconstruct("scan.h5", "out", slab=3, callback=lambda _: len(solves) == 2)
    assert halted.status == "interrupted" and not halted.x[6:].any()
    with pytest.raises(ValueError, match="different problem"):
        tq.ct.reconstruct("scan.h5", "out", slab=3, resume=True, strength=2)
    chosen = counted(monkeypatch, choosing, "choose_strength")
    resumed = tq.ct.reconstruct("scan.h5", "out", slab=3, resume=True)
    assert len(solves) == 4 and not chosen and not Path("out/checkpoint").exists()
    assert torch.equal(resumed.x, tq.ct.reconstruct("scan.h5", slab=3).x)


def test_one_slabs_failure_does_not_cost_the_others_their_checkpoints(monkeypatch):
    def fail_first(block, slab, *arguments, **options):
        result = solve_block(block, slab, *arguments, **options)
        failed = dataclasses.replace(result, statuses=(tq.Status.NON_FINITE,))
        return failed if slab.kept.start == 0 else result

    solve_block = channel.solve_block
    monkeypatch.setattr(channel, "solve_block", fail_first)
    command = ["reconstruct", "scan.h5", "--set", "image.slab=4", "--output", "out"]
    assert main([*command, "--set", "solver.max_iter=3"]) == 1
    assert json.loads(Path("out/report.json").read_text())["status"] == "non_finite"
    assert {"run-4.npz", "run-8.npz"} <= {path.name for path in Path("out/checkpoint").iterdir()}


def test_a_new_step_needs_only_its_place_in_the_list(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Gain(Step):
        peak: float = 1.0

        def estimate(self, sample):
            return self.peak / float(sample.sinogram.max())

        def apply(self, block, found):
            block.sinogram = block.sinogram * found
            block.notes.append("set the peak")

    plain = tq.ct.reconstruct("scan.h5", slab=3, **GIVEN).x
    monkeypatch.setattr(preparation, "STEPS", [*preparation.STEPS, Gain])
    estimates = counted(monkeypatch, Gain, "estimate")
    result = tq.ct.reconstruct("scan.h5", slab=3, peak=7.0, **GIVEN)
    assert len(estimates) == 1 and "set the peak" in result.notes
    assert relative(result.x / result.x.sum(), plain / plain.sum()) < 0.01
    assert tq.ct.prepare(tq.ct.read_scan("scan.h5"), peak=7.0).sinogram.max() == pytest.approx(7)


@pytest.mark.parametrize(
    ("scan", "options", "message"),
    [
        (str, {"strenght": 2}, "takes no strenght"),
        (str, {"slices": slice(9, 12)}, "consecutive slices from 0:9"),
        (str, {"resume": True}, "`output`"),
        (str, {"slab": 2, "checkpoint": "run.npz"}, "`output`"),
        (tq.ct.read_scan, {"binning": 2}, "only with a path"),
        (lambda path: tq.ct.prepare(tq.ct.read_scan(path)), {"rings": False}, "already prepared"),
    ],
)
def test_no_option_is_ignored(scan, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tq.ct.reconstruct(scan("scan.h5"), **options)
