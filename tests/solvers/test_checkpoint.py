import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import small_ct

import torchqmm as tq
from torchqmm.potentials import SmoothedPower
from torchqmm.schedules import Geometric


def problem(**options):
    return small_ct(SmoothedPower(Geometric(1, 0.05, 3)), **options)


@pytest.mark.parametrize("method", ["quasi-newton", "3mg", "qmm"])
@pytest.mark.parametrize("options", [{"dtype": torch.float32}, {"size": 128}])
def test_a_resumed_run_is_the_unbroken_one(method, options, tmp_path):
    arguments = {"method": method, "bounds": (0, None)}
    for max_iter in (5, 13, 17):
        resumed = tq.solve(
            problem(**options), max_iter=max_iter, checkpoint=tmp_path / "run.npz", **arguments
        )
    unbroken = tq.solve(problem(**options), max_iter=17, **arguments)
    assert torch.equal(resumed.x, unbroken.x)
    assert torch.equal(resumed.history.objective, unbroken.history.objective)


def test_a_checkpoint_of_format_1_still_opens(tmp_path):
    f = tq.Term(tq.Identity((6,)), torch.arange(6.0) % 3) + tq.Term(
        tq.Gradient((6,)), None, tq.potentials.Huber(0.1)
    )
    path = tmp_path / "run.npz"
    path.write_bytes(Path(__file__).with_name("checkpoint_format_1.npz").read_bytes())
    assert tq.solve(f, max_iter=0, checkpoint=path).iterations == 3
    assert torch.allclose(tq.solve(f, checkpoint=path).x, tq.solve(f).x, atol=1e-4)


@pytest.mark.parametrize(
    ("other", "options", "difference"),
    [
        ({"views": 13}, {}, "data"),
        ({"weight": 0.021}, {}, "weights"),
        ({"size": 21}, {}, "shape"),
        ({}, {"bounds": (0, 1)}, "bounds"),
        ({}, {"method": "qmm"}, "method"),
    ],
)
def test_another_problems_checkpoint_is_refused_and_kept(other, options, difference, tmp_path):
    path = tmp_path / "run.npz"
    tq.solve(problem(), max_iter=3, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"different problem.*{difference}"):
        tq.solve(problem(**other), checkpoint=path, **options)
    assert path.read_bytes() == before


def test_a_damaged_checkpoint_is_named(tmp_path):
    path = tmp_path / "run.npz"
    tq.solve(problem(), max_iter=3, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(ValueError, match="damaged"):
        tq.solve(problem(), checkpoint=path)


def test_a_full_disk_costs_neither_the_run_nor_the_last_checkpoint(tmp_path, monkeypatch):
    def fill_up(file, **_):
        file.write(b"half a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "run.npz"
    tq.solve(problem(), max_iter=3, checkpoint=path)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="No space"):
        patch.setattr(np, "savez", fill_up)
        during = tq.solve(problem(), max_iter=9, checkpoint=path, checkpoint_seconds=0)
    assert os.listdir(tmp_path) == ["run.npz"]
    assert torch.equal(during.x, tq.solve(problem(), max_iter=9, checkpoint=path).x)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_current_image(number, tmp_path):
    def send(iterate):
        if iterate.iteration == 4:
            signal.raise_signal(number)

    usual = signal.getsignal(number)
    with pytest.warns(tq.ConvergenceWarning, match="signal"):
        stopped = tq.solve(problem(), callback=send, checkpoint=tmp_path / "run.npz")
    assert (stopped.status, stopped.iterations) == ("interrupted", 4)
    assert signal.getsignal(number) is usual
    assert torch.equal(
        tq.solve(problem(), max_iter=4, checkpoint=tmp_path / "run.npz").x, stopped.x
    )


def test_a_killed_process_leaves_a_checkpoint_that_ends_where_it_would_have(tmp_path):
    path = tmp_path / "run.npz"
    program = (
        "import sys, helpers, torchqmm as tq; "
        "tq.solve(helpers.small_ct(weight=1e-4), checkpoint=sys.argv[1], checkpoint_seconds=0)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program, path], cwd=Path(__file__).parents[1]
    ) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.05)
        time.sleep(0.1)
        child.kill()
    f = small_ct(weight=1e-4)
    saved = tq.solve(f, max_iter=0, checkpoint=path).iterations
    assert saved > 0
    assert torch.equal(
        tq.solve(f, max_iter=saved + 20, checkpoint=path).x, tq.solve(f, max_iter=saved + 20).x
    )
