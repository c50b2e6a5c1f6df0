"""What a GPU is asked to do: launches, waits, uploads, memory and instructions."""

import gc

import pytest
import torch
from helpers import slow, slow_except, turn

import torchqmm as tq
from scripts.benchmarks import launches, pretend
from torchqmm.kernels.projection import engine
from torchqmm.kernels.runtime import memory
from torchqmm.solvers import footprint, scaling
from torchqmm.solvers.methods.quasi_newton import QuasiNewton

BUDGETS = {
    "CT, line": 60,
    "CT, fourier": 60,
    "CT, separable cone": 60,
    "deblurring, Gaussian": 80,
    "deblurring, any kernel": 80,
    "inpainting": 120,
}


@pytest.fixture(autouse=True)
def _as_at_real_sizes(monkeypatch):
    monkeypatch.setattr(scaling, "_HALVED_FROM", 4)


@pytest.mark.parametrize("name", slow_except(BUDGETS, "CT, fourier", "deblurring, Gaussian"))
def test_an_iteration(name):
    *usual, renewing = launches.iterations(name)
    assert usual[0] == usual[1] == usual[2]  # The same launches each time: fit for a CUDA graph.
    for events in (usual[0], renewing):
        counts = pretend.tally(events)
        assert (counts["wait"], counts["upload"]) == (1, 0)
    assert pretend.tally(usual[0])["launch"] <= BUDGETS[name]
    assert pretend.tally(renewing)["launch"] <= 2.4 * BUDGETS[name]
    assert "CT" not in name or not any("index_add" in name for _, name, _ in usual[0])


@pytest.mark.parametrize("bounds", [slow(None), (0, None)])
def test_an_inner_iteration_of_the_optimizer(bounds):
    inner, step = map(pretend.tally, launches.inner_iteration(bounds))
    assert inner["launch"] <= 15 and inner["wait"] == 1 and not step["upload"]


def test_fbp_takes_no_more_launches_for_more_views():
    counts = []
    for views in (3, 3, 12):
        A = tq.Projector(tq.ConeBeam(turn(views), (2, 7), 1.5, 20, 30), (2, 5, 5))
        y = torch.rand(A.out_shape).to(pretend.DEVICE)
        with pretend.counting() as events:
            tq.fbp(A, y)
        counts.append(pretend.tally(events)["launch"])
    assert counts[1] == counts[2]
    assert sum(name.startswith("triton_interpolation") for _, name, _ in events) == 1


def test_no_matrix_is_built_on_the_host_nor_a_table_twice(monkeypatch):
    monkeypatch.setattr(engine, "_compressed", None)
    monkeypatch.setattr(engine, "TiledProjector", None)
    geometry = tq.ParallelBeam(turn(2) + 0.123, 7)
    slabs = [tq.Projector(geometry, (n, 5, 5)).to(pretend.DEVICE) for n in (2, 3)]
    inputs = [torch.rand(A.in_shape).to(pretend.DEVICE) for A in slabs]
    slabs[0](inputs[0])
    with pretend.counting() as events:
        slabs[1](inputs[1])
    assert [name for kind, name, _ in events if "triton" in name] == ["triton_rays._project"]
    assert not pretend.tally(events)["upload"]


@pytest.mark.parametrize(
    ("model", "short"), [("fourier", False), slow("fourier", True), ("line", True)]
)
def test_the_memory_estimate_is_not_too_low(model, short, monkeypatch):
    monkeypatch.setattr(footprint, "_ALLOCATOR", 0)
    A = tq.Projector(tq.ParallelBeam(turn(1) + 0.3, 32), (32, 32), model=model).to(pretend.DEVICE)
    y = torch.rand(A.out_shape).to(pretend.DEVICE)
    f = tq.Term(A, y) + tq.Term(tq.Gradient(A.in_shape), None, tq.potentials.Huber(0.1))
    needed = footprint.needed(f, f.zero_start(), QuasiNewton(1 if short else 5), (0, None), short)
    monkeypatch.setattr(memory, "fits", lambda size, device: size <= needed)
    options = {"method": None if short else "quasi-newton", "bounds": (0, None)}
    options |= {"x0": f.zero_start(), "stop": launches.NEVER}
    # This makes what a process keeps in any case.
    tq.solve(launches.ct(y, model), max_iter=1, **options | {"x0": None})
    gc.collect()
    before = pretend.memory["peak"] = pretend.memory["now"]
    tq.solve(f, max_iter=2 if short else 6, **options)
    ratio = needed / (pretend.memory["peak"] - before)
    assert 1 <= ratio < 1.5
