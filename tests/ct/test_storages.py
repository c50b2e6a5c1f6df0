"""One loop in every storage: the iterates are those on the device, to rounding."""

import functools
import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

import cones
import pytest
import torch
from cones import CASES, cone, options_of
from helpers import relative, slow, slow_except

import torchqmm as tq
from scripts.benchmarks.measuring import TWO_RANKS
from torchqmm.ct.blocks import Sizes
from torchqmm.storage import products, vectors
from torchqmm.storage.disk import Disk

# Between them, these have every kind of data, every preset and every method.
SHARP = "poisson", "sharp", "3mg"
FEW = [CASES[0], SHARP, ("squares", "robust", "qmm"), ("squares", "learnt", "default")]


@pytest.fixture(autouse=True)
def _thin_slabs(monkeypatch):
    monkeypatch.setattr(vectors, "_THICKEST", cones.THICKEST)
    monkeypatch.setattr(products, "_THICKEST", cones.THICKEST)


def solved(case, output=None, **more):
    return tq.ct.reconstruct(cone(case[0])[0], output, **options_of(*case) | more)


@functools.cache
def on_the_device(case):
    return solved(case, storage="device")


def assert_the_same(x, objectives, expected):
    assert relative(objectives, expected.history.objective) < 1e-9
    assert relative(x, expected.x) < 1e-7


@pytest.mark.parametrize("storage", ["host", "disk"])
@pytest.mark.parametrize("case", slow_except(CASES, *FEW), ids="-".join)
def test_the_iterates_agree(case, storage):
    got = solved(case, storage=storage)
    assert ("host's memory" if storage == "host" else "on disk") in got.notes[-1]
    assert_the_same(got.x, got.history.objective, on_the_device(case))


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.slow
def test_they_agree_on_two_ranks(tmp_path):
    command = [sys.executable, *TWO_RANKS, cones.__file__, tmp_path, *map("-".join, CASES)]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    said = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert said.returncode == 0, said.stderr
    for case in CASES:
        assert_the_same(*torch.load(tmp_path / "-".join(case) / "found.pt"), on_the_device(case))


@pytest.mark.parametrize(
    "more",
    [
        {"bounds": None},
        {"bounds": (0, torch.linspace(0.02, 0.2, 20).view(-1, 1, 1).expand(20, 10, 10))},
        {"support": torch.ones(10, 10).tril(5), "x0": torch.full((20, 10, 10), 0.01).double()},
        {"method": tq.methods.QuasiNewton(2, "none"), "stop": tq.stopping.StepSize(1e-9)},
        {"method": tq.methods.QMM(memory=1, preconditioner="auto"), "max_iter": 2},
        {"regularizer": lambda shape: tq.Term(tq.Gradient(shape)), "bounds": None},
        {"region": (slice(1, 3), slice(2, 6), slice(None))},
    ],
    ids=lambda more: "-".join(more),
)
def test_they_agree_with_any_other_option(more):
    expected, got = (solved(CASES[0], storage=each, **more) for each in ("device", "host"))
    assert_the_same(got.x, got.history.objective, expected)


@pytest.mark.parametrize("data", [slow("squares"), "poisson"])
def test_they_converge_at_the_same_iteration(data):
    options = {"stop": tq.stopping.Stationarity(3e-3), "max_iter": None}
    case = data, "edges", "default"
    expected, got = (solved(case, storage=each, **options) for each in ("device", "host"))
    assert got.converged and got.iterations == expected.iterations > 8
    assert_the_same(got.x, got.history.objective, expected)


@pytest.mark.parametrize("storage", ["host", "disk"])
def test_a_callback_sees_the_image_and_can_stop_the_run(storage):
    seen = []
    got = solved(
        CASES[0], storage=storage, callback=lambda now: seen.append(now.x) or len(seen) > 1
    )
    assert got.status == "interrupted" and len(seen) == 2 and torch.equal(seen[1], got.x)
    assert relative(seen[0], solved(CASES[0], max_iter=1).x) < 1e-9


@pytest.mark.parametrize("storage", ["host", "disk"])
@pytest.mark.parametrize("case", [slow(CASES[0]), SHARP, slow(CASES[2])], ids="-".join)
def test_ctrl_c_leaves_an_image_and_the_run_goes_on_exactly(case, storage, tmp_path):
    def interrupt(now):
        if now.iteration == 2:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(tq.ConvergenceWarning, match="signal"):
        stopped = solved(case, tmp_path, storage=storage, callback=interrupt)
    assert stopped.status == "interrupted" and Path(tmp_path, "result.npy").exists()
    assert relative(stopped.x, solved(case, max_iter=2).x) < 1e-9
    got = solved(case, tmp_path, storage=storage, resume=True)
    assert_the_same(got.x, got.history.objective, on_the_device(case))


@pytest.mark.parametrize(
    "case", [CASES[0], *map(slow, [("poisson", "sharp", "default"), *CASES[-2:]])], ids="-".join
)
def test_the_disk_holds_no_more_than_was_forecast(case, tmp_path, monkeypatch):
    forecasts, peaks, in_storage, write = [], [], Sizes.in_storage, Disk._write

    def measuring(self, *arguments):
        write(self, *arguments)
        files = (path for path in self.folder.glob("*/*") if path.suffix != ".json")
        peaks.append(sum(path.stat().st_size for path in files))

    def forecasting(self, blocks):
        forecasts.append(in_storage(self, blocks) * 8 / self._bytes)
        return forecasts[-1]

    monkeypatch.setattr(Sizes, "in_storage", forecasting)
    monkeypatch.setattr(Disk, "_write", measuring)
    solved(case, tmp_path, storage="disk", max_iter=8)
    assert 0.7 * forecasts[-1] < max(peaks) <= forecasts[-1]


def test_no_vector_outlives_the_run_in_a_cycle(request):
    """It would hold a volume's memory, or its files, while the next channel is solved."""

    def alive():
        return sum(type(each) is vectors.SlabVector for each in gc.get_objects())

    gc.collect()
    gc.disable()
    request.addfinalizer(gc.enable)
    before = alive()
    solved(CASES[0], storage="host", max_iter=1, x0=torch.zeros(20, 10, 10).double())
    assert alive() == before


def test_what_a_storage_cannot_do_is_refused(tmp_path):
    with pytest.raises(ValueError, match="does not work with `checkpoint`"):
        solved(CASES[0], storage="disk", checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="this regularizer"):
        solved(CASES[0], storage="host", regularizer=lambda shape: tq.Term(tq.Fourier(shape)))
