"""A run that is short of memory."""

import pytest
import torch
from helpers import never_rises, relative, small_ct

import torchqmm as tq
from torchqmm.kernels.runtime import memory
from torchqmm.solvers import footprint
from torchqmm.solvers.methods.quasi_newton import QuasiNewton


@pytest.fixture
def run_short(monkeypatch):
    def shorten(f, bounds=None):
        room = footprint.needed(f, f.zero_start(), QuasiNewton(1), bounds, low_memory=True)
        monkeypatch.setattr(memory, "fits", lambda size, device: size <= room)

    return shorten


def denoising():
    noisy = torch.rand(2, 12, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    edges = tq.potentials.SmoothedIdentity(tq.schedules.Geometric(1, 0.05, 3))
    fit = tq.Term(tq.Identity((12, 12)), noisy, tq.potentials.Huber(0.3))
    return fit + tq.Term(tq.Framelet((12, 12)), None, edges, 0.05)


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("make", [small_ct, lambda: small_ct(dtype=torch.float32), denoising])
def test_it_ends_at_the_same_minimum(run_short, make, bounds):
    f, stop = make(), tq.stopping.Stationarity(1e-4)
    expected = tq.solve(f, bounds=bounds)
    run_short(f, bounds)
    got = tq.solve(f, bounds=bounds, stop=stop)
    assert got.converged and relative(got.x, expected.x) < 3e-3
    assert never_rises(got.history.objective[got.history.continuation :], 1e-6)
    torch.testing.assert_close(got.history.objective[-1], f(got.x).double(), rtol=1e-4, atol=0)
    with pytest.raises(MemoryError, match="the default method"):
        tq.solve(f, bounds=bounds, method="quasi-newton")


def test_a_checkpoint_serves_whatever_the_memory(run_short, monkeypatch, tmp_path):
    f, options = small_ct(), {"checkpoint": tmp_path / "run.npz"}
    expected = tq.solve(f)
    tq.solve(f, max_iter=4, **options)
    run_short(f)
    assert tq.solve(f, max_iter=8, **options).iterations == 8
    tq.solve(f, max_iter=12, **options)
    monkeypatch.undo()
    resumed = tq.solve(f, **options)
    assert never_rises(resumed.history.objective) and relative(resumed.x, expected.x) < 1e-3
